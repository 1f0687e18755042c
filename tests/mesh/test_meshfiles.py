"""Mesh files give the right cells, groups and arrays, or an error with its cause."""

import struct
import zlib
from pathlib import Path

import meshio
import numpy as np
import pytest

from ehdg_codegen.errors import EhdgWarning, InputError
from ehdg_codegen.mesh.formats import read_mesh

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parent / "data"
POINTS = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


@pytest.fixture
def read(tmp_path):
    def read(content, name="site.msh", groups=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(tmp_path / name, groups)

    return read


def volumes(mesh):
    return {name: round(mesh.volumes[cells].sum(), 9) for name, cells in mesh.cell_groups.items()}


def areas(mesh):
    def area(sides):
        corners = mesh.points[mesh.side_vertices(sides)]
        edges = corners[:, 1:] - corners[:, :1]
        return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum() / max(mesh.dim - 1, 1)

    return {name: round(area(sides), 9) for name, sides in mesh.facet_groups.items()}


def gmsh_text(elements, points=POINTS, extra=""):
    """Format 2.2, with nodes numbered 10, 20, ...; an element is its type, its group and its points from 0."""
    nodes = "".join(f"{10 * n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(points, 1))
    rows = "".join(
        f"{n} {kind} 2 {group} {n} {' '.join(str(10 * point + 10) for point in corners)}\n"
        for n, (kind, group, *corners) in enumerate(elements, 1)
    )
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{nodes}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{rows}$EndElements\n{extra}"
    )


TWO_TRIANGLES = [(2, 1, 0, 1, 2), (2, 2, 0, 2, 3)]


@pytest.mark.parametrize("name", ["bar_v2_binary", "bar_v4_binary", "bar_v40", "bar_partitioned", "rod_parametric"])
def test_gmsh_versions_agree(name):
    mesh = read_mesh(DATA / f"{name}.msh")
    assert volumes(mesh) == {"soft clay": 1, "1": 1, "2": 2, "7": 3}
    assert areas(mesh) == {"left": 1, "1": 1, "5": 1}
    assert mesh.volumes.sum() == pytest.approx(3)


def test_gmsh_save_all_and_overlapping_groups():
    saved_all, overlap = read_mesh(DATA / "plate_save_all.msh"), read_mesh(DATA / "plate_overlap.msh")
    assert (volumes(saved_all)["clay"], areas(saved_all)["floor"]) == (1.5, 2)
    assert (volumes(overlap)["sand"], volumes(overlap)["all"], areas(overlap)["corner"]) == (0.5, 2, 2.5)


@pytest.mark.parametrize("order", "<>")
def test_gmsh_byte_orders(read, order):
    nodes = b"".join(struct.pack(order + "i3d", number, *point) for number, point in enumerate(POINTS, 1))
    elements = struct.pack(order + "15i", 2, 2, 2, *(1, 5, 1, 1, 2, 3), *(2, 6, 1, 1, 3, 4))
    head = b"$MeshFormat\n2.2 1 8\n" + struct.pack(order + "i", 1) + b"\n$EndMeshFormat\n"
    mesh = read(head + b"$Nodes\n4\n" + nodes + b"\n$EndNodes\n$Elements\n2\n" + elements + b"\n$EndElements\n")
    assert volumes(mesh) == {"5": 1, "6": 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_gmsh_text_as_windows_saves_it(read, encoding):
    text = gmsh_text(TWO_TRIANGLES, extra='$PhysicalNames\n1\n2 2 "grès"\n$EndPhysicalNames\n')
    assert volumes(read(text.replace("\n", "\r\n").encode(encoding))) == {"1": 1, "grès": 1, "2": 1}


def test_a_name_that_is_a_number_wins(read):
    mesh = read(gmsh_text(TWO_TRIANGLES, extra='$PhysicalNames\n1\n2 2 "1"\n$EndPhysicalNames\n'))
    assert mesh.cell_groups["1"].tolist() == [1]


def test_gmsh_arrays_follow_the_file_without_repeats(read):
    views = (
        '$ElementData\n1\n"k"\n1\n0\n3\n0\n1\n3\n4 0.5\n2 7\n3 7\n$EndElementData\n'
        '$NodeData\n1\n"v"\n0\n3\n0\n3\n2\n20 1 2 3\n50 4 5 6\n$EndNodeData\n'
    )
    elements = [(1, 1, 0, 1), (2, 1, 0, 2, 3), (2, 2, 3, 2, 0), (2, 2, 0, 1, 2)]
    mesh = read(gmsh_text(elements, [*POINTS, (9, 9, 9)], views))
    assert mesh.cell_data["k"].tolist() == [7, 0.5]
    assert mesh.point_data["v"][[1, 4]].tolist() == [[1, 2, 3], [4, 5, 6]]
    assert np.isnan(mesh.point_data["v"][0]).all()
    assert (volumes(mesh), areas(mesh)) == ({"1": 1, "2": 2}, {"1": 2})


def test_second_order_cells_warn_only_when_curved(read):
    def triangle(bulge):
        points = [*POINTS[:3], (0.8, -bulge, 0), (2, 0.5, 0), (1, 0.5, 0)]
        return read(gmsh_text([(9, 1, 0, 1, 2, 3, 4, 5)], points))

    assert triangle(0).volumes.tolist() == [1]
    with pytest.warns(EhdgWarning, match="curved.* 5%"):
        assert triangle(0.1).volumes.tolist() == [1]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (gmsh_text(TWO_TRIANGLES, extra="$Periodic\n1\n1 2 4\n1\n20 10\n$EndPeriodic\n"), "periodicity is ignored"),
        (gmsh_text([*TWO_TRIANGLES, (1, 8, 1, 3)]), "groups '8' are not sides"),
        (gmsh_text([(2, 1, 0, 1, 2), (2, 1, 4, 6, 3)], [*POINTS, *POINTS]), "without sharing their points"),
        (gmsh_text([(2, 0, 0, 1, 2)], extra='$PhysicalNames\n1\n2 1 "a"\n$EndPhysicalNames\n'), "SaveAll"),
    ],
)
def test_warnings(read, text, warning):
    with pytest.warns(EhdgWarning, match=rf"site\.msh: .*{warning}"):
        read(text)


def write_with_meshio(path, array="MaterialIDs", **options):
    cell_data = {array: [np.array([4]), np.array([0, 3])], "zone": [np.array([1]), np.array([8, 8])]}
    cell_data["k"] = [np.zeros(1), np.array([0.5, 0.25])]
    cells = [("line", [[0, 1]]), ("triangle", HALVES)]
    meshio.Mesh(POINTS.astype("f4"), cells, {"v": POINTS + 1}, cell_data).write(path, **options)
    return path


@pytest.mark.parametrize("array", ["MaterialIDs", "mat_id", "CellEntityIds"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("file_format", ["vtk", "vtk42", "vtu"])
def test_vtk_groups_and_arrays(tmp_path, file_format, binary, array):
    path = write_with_meshio(tmp_path / "site", array, file_format=file_format, binary=binary)
    mesh = read_mesh(path)
    assert (volumes(mesh), areas(mesh)) == ({"0": 1, "3": 1}, {"4": 2})
    assert mesh.cell_data["k"].tolist() == [0.5, 0.25]
    assert np.array_equal(mesh.point_data["v"], POINTS + 1)
    assert volumes(read_mesh(path, "zone")) == {"8": 2}


@pytest.mark.parametrize(("groups", "cause"), [("zones", "Did you mean 'zone'"), ("k", "whole"), ("v", "on points")])
def test_a_wrong_group_array(tmp_path, groups, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(write_with_meshio(tmp_path / "site.vtu"), groups)


def raw_vtu(compressed=False):
    """Big-endian appended data, with arrays of a size at which meshio confuses their offsets."""
    fields = [(f"f{n}", "Float64", np.full(4, n, ">f8")) for n in range(6)]
    cells = [("connectivity", "Int32", HALVES.astype(">i4")), ("offsets", "Int32", np.array([3, 6], ">i4"))]
    sections = {
        "PointData": fields,
        "Points": [('xyz" NumberOfComponents="3', "Float32", POINTS.astype(">f4"))],
        "Cells": [*cells, ("types", "UInt8", np.array([5, 5], "u1"))],
    }
    xml, payload = "", b""
    for section, arrays in sections.items():
        xml += f"<{section}>"
        for name, kind, values in arrays:
            xml += f'<DataArray Name="{name}" type="{kind}" format="appended" offset="{len(payload)}"/>'
            body = zlib.compress(values.tobytes()) if compressed else values.tobytes()
            header = [1, values.nbytes, values.nbytes, len(body)] if compressed else [len(body)]
            payload += np.array(header, ">u4").tobytes() + body
        xml += f"</{section}>"
    compressor = 'compressor="vtkZLibDataCompressor"' if compressed else ""
    head = (
        f'<VTKFile type="UnstructuredGrid" version="2.2" byte_order="BigEndian" {compressor}><UnstructuredGrid>'
        f'<Piece NumberOfPoints="4" NumberOfCells="2">{xml}</Piece></UnstructuredGrid><AppendedData encoding="raw">_'
    )
    return head.encode() + payload + b"\n</AppendedData></VTKFile>"


@pytest.mark.parametrize("compressed", [False, True])
def test_raw_appended_vtu(read, compressed):
    mesh = read(raw_vtu(compressed), "site.vtu")
    assert mesh.volumes.tolist() == [1, 1]
    assert [mesh.point_data[f"f{n}"][0] for n in range(6)] == list(range(6))


VTK = """# vtk DataFile Version 3.0
two triangles
ASCII
DATASET UNSTRUCTURED_GRID
FIELD FieldData 1
author 1 1 string
nobody
POINTS 4 float
0 0 0 2 0 0 2 1 0 0 1 0
CELLS 2 8
3 0 1 2
3 0 2 3
CELL_TYPES 2
5
5
CELL_DATA 2
NORMALS up%20side float
0 0 1 0 0 1
SCALARS material vtkIdType
1 2"""


def test_legacy_vtk_beyond_meshio(read):
    mesh = read(VTK, "site.vtk")
    assert volumes(mesh) == {"1": 1, "2": 1}
    assert mesh.cell_data["up side"].tolist() == [[0, 0, 1]] * 2


MEDIT = """MeshVersionFormatted 1
# Vertices in metres
Dimension
2
Vertices 4
5000000.25 0 0  5000002.25 0 0  5000002.25 1.0D0 0  5000000.25 1 0
Edges 1
1 2 1
RequiredEdges 1
1
Triangles
2
1 2 3 1
1 3 4 2
End
"""


def test_medit_keeps_every_digit(read):
    mesh = read(MEDIT, "site.mesh")
    assert mesh.points[0, 0] == 5000000.25
    assert (volumes(mesh), areas(mesh)) == ({"1": 1, "2": 1}, {"1": 2})


def test_binary_medit(tmp_path):
    meshio.Mesh(POINTS, [("triangle", HALVES)], cell_data={"medit:ref": [[3, 4]]}).write(tmp_path / "site.meshb")
    assert volumes(read_mesh(tmp_path / "site.meshb")) == {"3": 1, "4": 1}


ABAQUS = """*Heading
** A plate
*Part, name=Plate
*Node
 1, 0., 0.
 2, 2., 0.
*NODE, nset=Top
** more nodes
 7, 2., 1.
 9, , 1.
*Element, type=DC2D3
 10, 1, 2, 7
*Element, type=CPE3,
  elset=Upper
 20, 1, 7,
 9
*Elset, elset=Both, generate
 10, 20, 10
*Elset, elset=Nested
 UPPER,
*End Part
*Assembly, name=A
*Instance, name=Plate-1, part=Plate
 1., 0., 0.
 0., 0., 0., 0., 0., 1., 90.
*End Instance
*Node
 1, 5., 5., 5.
*Nset, nset=Reference
 1, 2
*Elset, elset=_Floor, internal, instance=Plate-1
 10,
*Surface, type=ELEMENT, name=Walls
 _Floor, S2
 Plate-1.20, S3
*End Assembly
"""


def test_abaqus_sets_surfaces_and_instance(read):
    mesh = read(ABAQUS, "site.inp")
    assert volumes(mesh) == {"Upper": 1, "Both": 2, "Nested": 1, "_Floor": 1}
    assert areas(mesh) == {"Top": 2, "Walls": 2}
    assert mesh.points == pytest.approx(np.array([[0, 1], [0, 3], [-1, 3], [-1, 1]]))


def test_abaqus_faces_of_a_tetrahedron_with_included_nodes(read, tmp_path):
    (tmp_path / "nodes.inp").write_text("1, 0, 0, 0\n2, 2, 0, 0\n3, 0, 3, 0\n4, 0, 0, 4\n")
    surfaces = "".join(f"*SURFACE, NAME=F{face}\n1, S{face}\n" for face in (1, 2, 4))
    mesh = read("*NODE\n*INCLUDE, INPUT=nodes.inp\n*ELEMENT, TYPE=DC3D4\n1, 1, 2, 3, 4\n" + surfaces, "site.inp")
    assert areas(mesh) == {"F1": 3, "F2": 4, "F4": 6}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("hello\n", "not a mesh"),
        ("", "empty"),
        ("MFEM mesh v1.0\n", "MFEM"),
        (gmsh_text(TWO_TRIANGLES, [*POINTS[:3], (0, 1, 1)]), "surface"),
        (gmsh_text([(1, 1, 0, 1), (1, 1, 1, 2)]), "curve.*physical group"),
        (gmsh_text([(15, 1, 0)]), "no cells"),
        (gmsh_text([(2, 1, 0, 1, 7)]), "node 80 is used but not defined"),
        (gmsh_text(TWO_TRIANGLES).replace("$Nodes\n4", "$Nodes\n4000000000000"), "less than it declares"),
        (gmsh_text(TWO_TRIANGLES).replace("2.2 0", "3 0"), "version 3"),
        (VTK.replace("UNSTRUCTURED_GRID", "POLYDATA"), "PolyData"),
        (VTK.replace("5\n5\n", "5\n36\n"), "type 36"),
        (VTK[: VTK.index("5\nCELL_DATA")], "cut short"),
        (raw_vtu().replace(b"</Piece>", b"</Piece><Piece/>"), "several pieces"),
        (MEDIT.replace("1 3 4 2", "1 3 5 2"), "outside 1 to 4"),
        (ABAQUS + "*Instance, name=Plate-2, part=Plate\n", "several parts"),
        (ABAQUS.replace("CPE3", "U7"), "type U7"),
        ("*INCLUDE, INPUT=site.msh\n", "loop"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "file",
)
def test_refusals_name_the_file_and_the_cause_and_print_nothing(read, capfd, content, cause):
    with pytest.raises(InputError, match=rf"site\.msh: .*{cause}"):
        read(content)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["plate_overlap.msh", "plate_save_all.msh", "bar_v2_binary.msh", "bar_v4_binary.msh"])
def test_a_file_cut_short_is_refused(read, name):
    data = (DATA / name).read_bytes()
    for length in range(0, len(data) - 2, 97):
        with pytest.raises(InputError):
            read(data[:length])


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"nowhere\.msh: there is no such file"):
        read_mesh(tmp_path / "nowhere.msh")
