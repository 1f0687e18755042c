"""Files are read as the programs that write them mean them."""

import struct
from pathlib import Path

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import vtk
from vtk.util.numpy_support import numpy_to_vtk

from ehdg_codegen.errors import EhdgWarning, InputError
from ehdg_codegen.mesh.formats import read_mesh

pytestmark = pytest.mark.filterwarnings("error::ehdg_codegen.errors.EhdgWarning")

DATA = Path(__file__).parent / "data"
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


@pytest.fixture
def read(tmp_path):
    def read(name, content, groups=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(tmp_path / name, groups)

    return read


def text_of(name):
    return (DATA / "ordinary" / name).read_text()


def centres(mesh):
    """The mean of the midpoints of each group of facets."""
    return {
        name: mesh.side_midpoints(sides).mean(axis=0).round(9).tolist() for name, sides in mesh.facet_groups.items()
    }


def volumes(mesh):
    return {name: round(mesh.volumes[cells].sum(), 9) for name, cells in mesh.cell_groups.items()}


def surface(mesh, sides=None):
    return np.linalg.norm(mesh.side_normals(mesh.boundary if sides is None else sides), axis=1).sum()


@pytest.mark.parametrize(
    ("name", "volume", "area"),
    [
        *((name, 1, 4) for name in ("bulk_super.bdf", "include.bdf", "ogs.xdmf", "tri6_flat.xdmf", "shell_spos.inp")),
        ("appended_image.vtu", 8, 24),
        ("type26.vtu", 8, 24),
        ("rounded.vtk", 2, 6),
        ("../plate_quadratic.bdf", 2, 6),
        ("../bar_prisms.cgns", 2, 10),
    ],
)
def test_the_whole_domain_is_read_in_one_piece(name, volume, area):
    mesh = read_mesh(DATA / "ordinary" / name)
    assert (mesh.volumes.sum(), surface(mesh)) == pytest.approx((volume, area))


# XDMF


def item(values, more=""):
    values = np.array(values)
    kind, shape = "Int" if values.dtype.kind == "i" else "Float", " ".join(map(str, values.shape))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}" {more}>{" ".join(map(str, values.ravel()))}</DataItem>'


def xdmf(body):
    return f'<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'


def topology(cells, kind="Triangle"):
    return f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'


def on_cells(name, data):
    return f'<Attribute Name="{name}" Center="Cell">{data}</Attribute>'


GEOMETRY = f'<Geometry GeometryType="XYZ">{item(SQUARE)}</Geometry>'
MESH = f'<Grid Name="a/b[1]" GridType="Uniform">{topology([[0, 1, 2], [0, 2, 3]])}{GEOMETRY}</Grid>'
REVERSED = topology([[0, 2, 3], [0, 1, 2]])
BOTH = "/*[self::Topology or self::Geometry]"


@pytest.mark.parametrize("name", ["dolfinx_tags_then_dg0.xdmf", "dolfinx_celltags_then_dg0.xdmf"])
def test_a_dolfinx_field_after_tags(name):
    mesh = read_mesh(DATA / "ordinary" / name)
    assert mesh.cell_data["k"][mesh.midpoints[:, 1] < 0.5].tolist() == list(range(1, 9))
    if "celltags" in name:
        assert (mesh.midpoints[mesh.cell_groups["1"], 1] > 0.5).tolist() == [True] * 8
    else:
        assert centres(mesh) == {"7": [0.375, 0]}


@pytest.mark.parametrize(
    "link",
    [
        f"<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]{BOTH})\"/>",
        f'<xi:include xpointer="xpointer(//Grid[@Name=&quot;a/b[1]&quot;]{BOTH})"/>',
        '<xi:include xpointer="element(/1/1/2/1)"/>',
        '<xi:include href="other.xdmf" xpointer="xpointer(/Xdmf/Domain/Grid[last()]/Topology)"/>',
        '<Topology Reference="XML">/Xdmf/Domain/Grid[2]/Topology</Topology>',
        '<Topology Reference="/Xdmf/Domain/Grid/Topology"/>',
    ],
)
def test_xdmf_links_lead_to_the_right_cells(read, tmp_path, link):
    (tmp_path / "other.xdmf").write_text(xdmf(MESH))
    steps = "".join(f"<Grid>{link}{on_cells('k', item([step, 9.0]))}</Grid>" for step in (1, 2))
    tags = f"<Grid>{REVERSED}{on_cells('tags', item([5, 6]))}</Grid>"
    mesh = read("m.xdmf", xdmf(f'<Grid GridType="Collection"/>{MESH}{tags}<Grid>{steps}</Grid>'))
    assert (mesh.cell_data["k"].tolist(), mesh.cell_groups["6"].tolist()) == ([2, 9], [0])


STEPS = '<DataItem Dimensions="3 2" Format="HDF">m.h5:/k</DataItem>'


@pytest.mark.parametrize(
    ("data", "values"),
    [
        ('<DataItem Dimensions="2" Format="HDF">m.h5:/k|1 0:1 1:1 2:3 2</DataItem>', [2, 3]),
        (f'<DataItem ItemType="HyperSlab" Dimensions="2">{item([[0, 1], [2, 1], [2, 1]])}{STEPS}</DataItem>', [1, 5]),
        (f'<DataItem Type="HyperSlab">{item([1, 2, 2])}{item([0.5, 1, 2, 3])}</DataItem>', [1, 3]),
        ('<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="c"]</DataItem>', [7, 8]),
        (
            f'<DataItem ItemType="Function" Function="JOIN($1, $0)">{item([1.0, 2])}{item([3.0, 4])}</DataItem>',
            [[3, 1], [4, 2]],
        ),
    ],
)
def test_xdmf_slices_slabs_and_references(read, tmp_path, data, values):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["k"] = np.arange(6.0).reshape(3, 2)
    body = item([7.0, 8], 'Name="c"') + MESH.replace("</Grid>", on_cells("k", data) + "</Grid>")
    assert read("m.xdmf", xdmf(body)).cell_data["k"].tolist() == values


def test_xdmf_mixed_cells_with_a_polyline(read):
    cells = topology([4, 0, 1, 2, 3, 3, 0, 2, 3, 2, 3, 0, 1, 2, 1, 1, 0], "Mixed")
    mesh = read("m.xdmf", xdmf(f"<Grid>{cells}{GEOMETRY}{on_cells('tags', item([1, 2, 3, 4]))}</Grid>"))
    assert (volumes(mesh), centres(mesh)) == ({"1": 0.5, "2": 0.5}, {"3": [0.75, 0.25]})


def test_xdmf_tags_with_the_same_numbers_are_not_merged(read):
    first = MESH.replace("</Grid>", on_cells("rock", item([1, 2])) + "</Grid>")
    text = xdmf(f"{first}<Grid>{REVERSED}{on_cells('zone', item([1, 2]))}</Grid>")
    with pytest.warns(EhdgWarning, match="rock and zone use the same numbers"):
        assert read("m.xdmf", text).cell_groups["1"].tolist() == [0]
    assert read("m.xdmf", text, "zone").cell_groups["1"].tolist() == [1]


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        (f"<Grid>{REVERSED}</Grid><Grid>{on_cells('k', item([1.0, 2]))}</Grid>", "k has no topology"),
        ('<Grid><xi:include xpointer="xpointer(//Grid[position() > 1])"/></Grid>', "pointer .* not supported"),
        ('<Grid><xi:include xpointer="element(/1/1/2)"/></Grid>', "loop"),
        ('<xi:include href="gone.xdmf"/>', "gone.xdmf: there is no such file"),
    ],
)
def test_xdmf_refusals(read, grid, cause):
    with pytest.raises(InputError, match=cause):
        read("m.xdmf", xdmf(MESH + grid))


# Abaqus and CalculiX


@pytest.mark.parametrize(
    ("kind", "labels"), [("S4", "S3 S4"), ("S4R", "E1 E2"), ("M3D4", "S3 S4"), ("CPS4", "S1 S2"), ("DC2D4", "S1 S2")]
)
def test_the_edges_of_shells_and_plane_elements(read, kind, labels):
    bottom, right = labels.split()
    text = text_of("ccx_shell.inp").replace("1,S4", f"1,{right}").replace("1,S3", f"1,{bottom}")
    assert centres(read("m.inp", text.replace("=S4", f"={kind}"))) == {"bottom": [0.5, 0], "right": [1, 0.5]}


@pytest.mark.parametrize("label", ["S1", "S2", "SPOS", "SNEG", ""])
def test_the_top_of_a_shell_is_no_boundary(read, label):
    assert centres(read("m.inp", text_of("ccx_shell.inp").replace("1,S3", f"1,{label}"))) == {"right": [1, 0.5]}


def test_a_shell_on_a_solid_is_a_facet(read):
    nodes = "*NODE\n1,0,0,0\n2,3,0,0\n3,0,3,0\n4,0,0,3\n"
    text = nodes + "*ELEMENT,TYPE=C3D4\n1,1,2,3,4\n*ELEMENT,TYPE=S3\n2,1,2,4\n*SURFACE,NAME=skin\n2,S2\n"
    assert centres(read("m.inp", text)) == {"skin": [1, 0, 1]}


@pytest.mark.parametrize(
    ("cards", "cells"),
    [
        ("", {}),
        ("*Elset, elset=all, generate\n1, 2\n", {}),
        ("*Elset, elset=both\n1, lump, P-1.2\n", {"both": [1]}),
        ("*Elset, elset=own, instance=P-1\n1\n", {"own": [0]}),
        ("*Element, type=MASS, elset=more\n2, 1\n*Elset, elset=both\nmore\n", {}),
        ("*Nset, nset=N\n1, 2, P-1.3\n*Surface, name=S, type=NODE\n1\n2\n", {}),
    ],
)
def test_an_assembly_numbers_its_own_elements_apart(read, cards, cells):
    mesh = read("m.inp", text_of("assembly_elset.inp").replace("*End Assembly", cards + "*End Assembly"))
    assert ({name: group.tolist() for name, group in mesh.cell_groups.items()}, mesh.facet_groups) == (cells, {})


# Exodus


def exodus(path, kind, sets, axes=3):
    """Write 3 by 3 squares, whole or halved. A set lists pairs of an element and a side."""
    points = np.array([[x, y, 0.0] for y in range(4) for x in range(4)])
    cells = np.array([[1, 2, 6, 5]]) + np.array([x + 4 * y for y in range(3) for x in range(3)])[:, None]
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT") as file:

        def add(name, values, kind="i4"):
            axes = [file.createDimension(f"{name}{axis}", size).name for axis, size in enumerate(np.shape(values))]
            file.createVariable(name, kind, axes)[:] = values

        add("coord", points.T[:axes], "f8"), add("eb_prop1", [1]), add("ss_prop1", np.arange(len(sets)) + 1)
        add("connect1", cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3) if "TRI" in kind else cells)
        file["connect1"].elem_type = kind
        for number, pairs in enumerate(sets, 1):
            add(f"elem_ss{number}", [pair[0] for pair in pairs]), add(f"side_ss{number}", [pair[1] for pair in pairs])
    return path


@pytest.mark.parametrize(
    ("kind", "axes", "first"),
    [("QUAD4", 2, 1), ("TRI3", 2, 1), ("QUAD4", 3, 1), ("QUAD", 3, 3), ("TRI3", 3, 1), ("TRI3", 3, 3), ("SHELL4", 3, 3),
     ("TRISHELL3", 3, 3), ("SHELL4", 2, 3)],
)  # fmt: skip
def test_exodus_edges_count_from_1_or_from_3(tmp_path, kind, axes, first):
    bottom, left = ([(3, 0)], [(8, 2)]) if "TRI" in kind else ([(2, 0)], [(4, 3)])
    sets = [[(element, first + edge) for element, edge in pairs] for pairs in (bottom, left)]
    assert centres(read_mesh(exodus(tmp_path / "m.e", kind, sets, axes))) == {"1": [1.5, 0], "2": [0, 1.5]}


def test_exodus_edges_that_leave_the_count_open(tmp_path):
    assert centres(read_mesh(exodus(tmp_path / "m.e", "QUAD4", [[(8, 3)]]))) == {"1": [1.5, 3]}
    with pytest.warns(EhdgWarning, match="side sets do not settle.* counted from 3"):
        assert centres(read_mesh(exodus(tmp_path / "m.e", "QUAD4", [[(2, 3)]]))) == {"1": [1.5, 0]}
    with pytest.warns(EhdgWarning, match="side sets do not settle.* counted from 1"):
        assert centres(read_mesh(DATA / "ordinary/quad_3d.e")) == {"1": [0.5, 1], "2": [0, 0.5]}


def test_exodus_faces_of_triangles_are_left_out(tmp_path):
    sets = [[(element, 1) for element in range(1, 19)], [(3, 3)]]
    with pytest.warns(EhdgWarning, match="side set 1 holds the top or bottom"):
        assert centres(read_mesh(exodus(tmp_path / "m.e", "TRI3", sets))) == {"2": [1.5, 0]}


# Nastran

GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\n"
LOWER = f"BEGIN BULK\n{GRIDS}CTRIA3,1,1,1,2,3\n"
UPPER = "GRID,4,,0.,1.,0.\nCTRIA3,2,2,1,3,4\n"


@pytest.mark.parametrize(
    "deck",
    [
        f"{LOWER}BEGIN BULK\n{UPPER}",
        f"{LOWER}ENDDATA\nCEND\nBEGIN BULK\n{UPPER}ENDDATA\nGRID,1,,9.,9.,9.\n",
        f"{LOWER}BEGIN SUPER = 7\n{GRIDS.replace('2,,1.,0.', '2,,0.,1.')}CTRIA3,1,2,1,2,3\n",
        f"{LOWER}include 'Parts/\n   Upper.blk' $ in two lines\n",
        f"INCLUDE 'solver.alt'\nCEND\n{LOWER}INCLUDE Parts\\Outer.blk\n",
        f"SOL 153\nCEND\nINCLUDE 'Parts/Lower.bdf'\n{UPPER}",
    ],
)
def test_nastran_sections_and_includes(read, tmp_path, deck):
    (tmp_path / "Parts").mkdir()
    for name, text in {"Upper.blk": UPPER, "Outer.blk": 'INCLUDE "Upper.blk"', "Lower.bdf": LOWER + "ENDDATA"}.items():
        (tmp_path / "Parts" / name).write_text(text)
    mesh = read("m.bdf", deck)
    assert (volumes(mesh), surface(mesh)) == ({"1": 0.5, "2": 0.5}, 4)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("SELOC,1,1,2,3,1,2,3\n", "SELOC places"),
        (f"BEGIN BULK AUXMODEL=1\n{GRIDS}{UPPER}", "another model"),
        ("=,*1,=,*1,*1,*1\n", "replicated"),
        ("INCLUDE 'm.bdf'\n", "loop"),
        ("INCLUDE 'gone.blk'\n", "gone.blk: there is no such file"),
        ("CQUAD16,2,1\n", "CQUAD16 is not supported"),
    ],
)
def test_nastran_refusals(read, rest, cause):
    with pytest.raises(InputError, match=cause):
        read("m.bdf", LOWER + rest)


@pytest.mark.parametrize(
    ("card", "area"),
    [
        ("CTRIA6,1,1,1,2,3,5,6,7", 0.5),
        ("CTRIA6,1,1,1,2,3,5,,", 0.5),
        ("CQUAD8,1,1,1,2,3,4,5,6\n,,,0.1", 1),
        ("CQUAD9,1,1,1,2,3,4,5,6,+\n+,0,0,7", 1),
    ],
)
def test_nastran_warns_of_curved_cells_only(read, card, area):
    text = text_of("tria6_curved.bdf").replace("CTRIA6,1,1,1,2,3,5,6,7", card)
    with pytest.warns(EhdgWarning, match="curved.* 20%"):
        assert read("m.bdf", text).volumes.sum() == area
    assert read("m.bdf", text.replace("-.2", "0.")).volumes.sum() == area


def test_nastran_triangles_that_list_their_nodes_around_the_rim(read):
    text = text_of("tria6_curved.bdf").replace("-.2", "0.").replace("CTRIA6,1,1,1,2,3,5,6", "CTRIAX6,1,1,1,5,2,6,3")
    with pytest.warns(EhdgWarning, match="axisymmetric"):
        assert read("m.bdf", text).volumes.tolist() == [0.5]


# VTK


def write_vtk(path, grid, *settings):
    writer = vtk.vtkXMLUnstructuredGridWriter() if path.suffix == ".vtu" else vtk.vtkUnstructuredGridWriter()
    writer.SetFileName(str(path)), writer.SetInputData(grid)
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    return path


@pytest.mark.parametrize("ending", ["vtu", "vtk"])
@pytest.mark.parametrize("kind", [3, 5, 9, 10, 12, 13, 14, *range(21, 28), 29, 35, 37, *range(68, 74), *range(75, 81)])
def test_the_cell_types_of_vtk(tmp_path, kind, ending):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(kind), source.SetBlocksDimensions(2, 2, 2), source.SetCellOrder(3), source.Update()
    mesh = read_mesh(write_vtk(tmp_path / f"m.{ending}", source.GetOutput()))
    assert mesh.dim == source.GetCellDimension()
    assert (mesh.volumes.sum(), surface(mesh)) == pytest.approx((2**mesh.dim, mesh.dim * 2**mesh.dim))


@pytest.mark.parametrize(
    "settings",
    [
        "SetDataModeToAscii",
        "SetDataModeToBinary",
        "SetDataModeToBinary SetCompressorTypeToNone SetHeaderTypeToUInt64",
        "SetCompressorTypeToLZMA SetByteOrderToBigEndian",
        "EncodeAppendedDataOff SetHeaderTypeToUInt64",
        "EncodeAppendedDataOff SetCompressorTypeToNone",
        "SetCompressorTypeToNone",
    ],
)
def test_pixels_with_every_encoding_and_kind_of_array(tmp_path, settings):
    image, names, bits = vtk.vtkImageData(), vtk.vtkStringArray(), vtk.vtkBitArray()
    image.SetDimensions(4, 4, 1)
    for cell in range(9):
        names.InsertNextValue("soft clay" if cell < 3 else "sand"), bits.InsertNextValue(cell % 2)
    for name, array in {"rock": names, "bits": bits, "k": numpy_to_vtk(np.arange(18.0).reshape(9, 2), True)}.items():
        array.SetName(name), image.GetCellData().AddArray(array)
    append = vtk.vtkAppendFilter()
    append.AddInputData(image), append.Update()
    mesh = read_mesh(write_vtk(tmp_path / "m.vtu", append.GetOutput(), *settings.split()))
    cell = np.floor(mesh.midpoints) @ [1, 3]
    assert volumes(mesh) == {"soft clay": 3, "sand": 6}
    assert np.array_equal([mesh.cell_data["k"][:, 1], mesh.cell_data["bits"]], [2 * cell + 1, cell % 2])


@pytest.mark.parametrize("ending", ["vtu", "vtk"])
def test_strips_polylines_and_empty_cells(tmp_path, ending):
    grid, points, tags = vtk.vtkUnstructuredGrid(), vtk.vtkPoints(), numpy_to_vtk(np.arange(4), True)
    points.SetData(numpy_to_vtk(SQUARE, True)), grid.SetPoints(points)
    for kind, nodes in ((0, []), (2, [0, 1]), (6, [0, 1, 3, 2]), (4, [0, 1, 2])):
        grid.InsertNextCell(kind, len(nodes), nodes)
    tags.SetName("MaterialIDs"), grid.GetCellData().AddArray(tags)
    mesh = read_mesh(write_vtk(tmp_path / f"m.{ending}", grid))
    assert (volumes(mesh), centres(mesh)) == ({"2": 1}, {"3": [0.75, 0.25]})


def test_a_damaged_vtu_file_is_refused(read):
    data = (DATA / "ordinary/type26.vtu").read_bytes()
    for damaged in (
        data.replace(b"Float32", b"Real"),
        data[:-200],
        data[:-200] + data[-40:],
        data[:-400] + b"AAAA" * 20 + data[-320:],
    ):
        with pytest.raises(InputError, match="damaged"):
            read("m.vtu", damaged)


# AVS-UCD, CGNS and Fluent


def test_avs_is_known_by_its_content(read):
    text = "# by LaGriT\n 4 2 0 0 0\n1 0 0 0\n2 1.0E+00 0 0\n3 1 1 0\n4 0 1 0\n1 7 tri 1 2 3\n2 8 tri 1 3 4\n"
    assert volumes(read("m.inp", text)) == volumes(read("m.ucd", text.replace("\n", "\r\n"))) == {"7": 0.5, "8": 0.5}


def test_the_physical_groups_of_cgns_from_gmsh():
    mesh = read_mesh(DATA / "bar_prisms.cgns")
    assert (volumes(mesh)["body"], centres(mesh)["left"][0], surface(mesh, mesh.facet_groups["left"])) == pytest.approx(
        (2, 0, 1)
    )


def test_cgns_with_mixed_elements_and_a_condition_on_points(tmp_path):
    def node(parent, name, label, data=None):
        child = parent.create_group(name)
        child.attrs["label"] = np.bytes_(label)
        if data is not None:
            child[" data"] = np.frombuffer(data, "i1") if isinstance(data, bytes) else data
        return child

    with h5py.File(tmp_path / "m.cgns", "w") as file:
        base = node(file, "Base", "CGNSBase_t")
        zone = node(base, "Zone", "Zone_t")
        node(zone, "ZoneType", "ZoneType_t", b"Unstructured")
        axes, cells = node(zone, "GridCoordinates", "GridCoordinates_t"), node(zone, "all", "Elements_t", [20, 0])
        (
            node(axes, "CoordinateX", "DataArray_t", [0.0, 1, 1, 0, 2]),
            node(axes, "CoordinateY", "DataArray_t", [0.0, 0, 1, 1, 0]),
        )
        node(cells, "ElementRange", "IndexRange_t", [1, 2])
        node(cells, "ElementConnectivity", "DataArray_t", [7, 1, 2, 3, 4, 5, 2, 5, 3])
        node(node(node(zone, "ZoneBC", "ZoneBC_t"), "floor", "BC_t"), "PointList", "IndexArray_t", [[1], [2], [5]])
    mesh = read_mesh(tmp_path / "m.cgns")
    assert (volumes(mesh), centres(mesh)) == ({"all": 1.5}, {"floor": [1, 0]})
    with h5py.File(tmp_path / "m.cgns", "a") as file:
        file["Base"].copy("Zone", "Other")
    with pytest.raises(InputError, match=r"2 zones.*ParaView"):
        read_mesh(tmp_path / "m.cgns")


@pytest.mark.parametrize(
    ("name", "options"), [("m.cgns", {}), ("m.msh", {"binary": False}), ("m.msh", {"binary": True})]
)
def test_the_cgns_and_fluent_that_meshio_writes(tmp_path, name, options):
    written = meshio.Mesh(np.vstack([np.zeros(3), 6 * np.eye(3)]), [("tetra", [[0, 1, 2, 3]])])
    written.write(tmp_path / name, "ansys" if options else None, **options)
    assert read_mesh(tmp_path / name).volumes == pytest.approx([36])


def fluent(kind, is_binary):
    """The faces of VTK's cells of one type in a box of side 2, with a zone for the side x = 0."""
    source = vtk.vtkCellTypeSource()
    source.SetCellType(kind), source.SetBlocksDimensions(2, 2, 2), source.Update()
    grid, dim, faces = source.GetOutput(), source.GetCellDimension(), {}
    points = np.array([grid.GetPoint(n)[:dim] for n in range(grid.GetNumberOfPoints())])
    for number in range(count := grid.GetNumberOfCells()):
        cell = grid.GetCell(number)
        for side in range(cell.GetNumberOfFaces() or cell.GetNumberOfEdges()):
            ids = (cell.GetFace if dim == 3 else cell.GetEdge)(side).GetPointIds()
            nodes = [ids.GetId(n) + 1 for n in range(ids.GetNumberOfIds())]
            faces.setdefault(frozenset(nodes), [len(nodes), *nodes[::-1]]).append(number + 1)

    def section(index, header, rows, code):
        head, flat = " ".join(f"{value:x}" for value in header), [value for row in rows for value in row]
        if is_binary:
            body = struct.pack(f"<{len(flat)}{code}", *flat)
            return f"(30{index} ({head})(".encode() + body + f")\nEnd of Binary Section 30{index})\n".encode()
        lines = (" ".join(f"{value:x}" if code == "i" else str(value) for value in row) for row in rows)
        return (f"({index} ({head})(\n" + "\n".join(lines) + "\n))\n").encode()

    data = f'(0 "A box")\n(2 {dim})\n(10 (0 1 {len(points):x} 0 {dim}))\n(12 (0 1 {count:x} 0))\n'.encode()
    data += f"(13 (0 1 {len(faces):x} 0))\n".encode() + section(10, [1, 1, len(points), 1, dim], points.tolist(), "d")
    first = 1
    for zone in (3, 26):
        rows = [
            [*row, 0][: row[0] + 3] for key, row in faces.items() if any(points[n - 1, 0] for n in key) == (zone == 3)
        ]
        data += section(13, [zone, first, first + len(rows) - 1, 3, 0], rows, "i")
        first += len(rows)
    code = {5: 1, 10: 2, 9: 3, 12: 4, 14: 5, 13: 6}[kind]
    return data + f"(12 (2 1 {count:x} 1 {code}))\n(45 (2 fluid water)())\n(39 (26 wall left)())\n".encode()


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("kind", [5, 9, 10, 12, 13, 14])
def test_fluent_cells_are_built_from_their_faces(read, kind, is_binary):
    mesh = read("m.msh", fluent(kind, is_binary))
    assert volumes(mesh) == {"2": 2**mesh.dim, "water": 2**mesh.dim}
    assert (surface(mesh), centres(mesh)["left"][0]) == pytest.approx((mesh.dim * 2**mesh.dim, 0))
    assert surface(mesh, mesh.facet_groups["left"]) == pytest.approx(2 ** (mesh.dim - 1))
