"""Cells that are not simplices, other formats, and meshes that are periodic, axisymmetric or parted."""

import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import vtk
from vtk.util.numpy_support import numpy_to_vtk

import ehdg_codegen as ehdg
from ehdg_codegen.mesh.formats import read_mesh
from ehdg_codegen.solver.operator import readings

HEX = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
PARTS = {"hexahedron": [range(8)], "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]}


def grid(kind, count, jitter=0.0, seed=0):
    """The unit square or cube, with its inner points moved and all numbered at random."""
    dim, random = 2 if kind == "quad" else 3, np.random.default_rng(seed)
    index = np.stack(np.meshgrid(*[np.arange(count + 1)] * dim, indexing="ij"), -1).reshape(-1, dim)
    points = (index + jitter * random.uniform(-1, 1, index.shape) * (index % count > 0)) / count
    lowest = index[(index < count).all(axis=1)]
    cells = np.ravel_multi_index(np.moveaxis(lowest[:, None] + HEX[: 2**dim, :dim], -1, 0), [count + 1] * dim)
    cells = cells if dim == 2 else cells[:, PARTS[kind]].reshape(-1, len(PARTS[kind][0]))
    order = random.permutation(len(points))
    return np.pad(points[order], ((0, 0), (0, 3 - dim))), np.argsort(order)[cells]


def saved(path, points, blocks, **keywords):
    meshio.write_points_cells(path, points, blocks, **keywords)
    return path


def area(mesh, sides=None):
    corners = mesh.points[mesh.side_vertices(mesh.boundary if sides is None else sides)]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum() / (mesh.dim - 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("kind", "jitter"), [("quad", 0.45), ("hexahedron", 0.3), ("wedge", 0.15)])
def test_warped_cells_are_split_into_simplices_that_fit(tmp_path, kind, jitter, seed):
    points, cells = grid(kind, 5, jitter, seed)
    mesh = read_mesh(saved(tmp_path / "m.vtu", points, [(kind, cells)], point_data={"p": points[:, 0]}))
    assert (mesh.volumes.sum(), area(mesh)) == pytest.approx((1, 2 * mesh.dim))
    np.testing.assert_allclose(mesh.point_data["p"], mesh.points[:, 0])


def test_a_mixture_with_collapsed_cells(tmp_path):
    """A cube, a pyramid on its top, and at its side a cube with one face pinched to an edge by doubled points."""
    points = np.vstack([HEX, [[0.5, 0.5, 2], [2, 0, 0], [2, 1, 0], [2, 0, 0], [2, 1, 0]]]).astype(float)
    blocks = [("hexahedron", [list(range(8)), [1, 9, 10, 2, 5, 11, 12, 6]]), ("pyramid", [[4, 5, 6, 7, 8]])]
    mesh = read_mesh(saved(tmp_path / "m.vtu", points, blocks, cell_data={"MaterialIDs": [[1, 2], [3]]}))
    assert [mesh.volumes[mesh.cell_groups[name]].sum() for name in "123"] == pytest.approx([1, 1 / 2, 1 / 3])
    assert area(mesh) == pytest.approx(6 + 2**0.5 + 5**0.5)


def test_a_twisted_cell_is_refused(tmp_path):
    with pytest.raises(ehdg.InputError, match="twisted"):
        read_mesh(saved(tmp_path / "m.vtu", HEX[:4] * 1.0, [("quad", [[0, 1, 3, 2]])]))


def test_arrays_follow_the_cells_of_the_file(tmp_path):
    points, cells = grid("quad", 4)
    made = ehdg.Problem(
        mesh={"file": saved(tmp_path / "m.vtu", points, [("quad", cells)]), "refine": 1},
        fields={"f": {"values": (points[cells].mean(axis=1)[:, 0] < 0.25) * 8.0}},
        equation={"diffusion": 1, "source": "f*x"},
        boundary={"default": {"flux": 0}},
        time={"end": 1, "steps": 1},
    )
    assert ehdg.solve(made).outputs["integral"] == pytest.approx(0.25)


@pytest.mark.parametrize(("kind", "count"), [("quad", 8), ("wedge", 4)])
def test_the_rates_hold_on_split_cells(tmp_path, kind, count):
    def errors(count):
        points, cells = grid(kind, count)
        made = ehdg.Problem(
            mesh={"file": saved(tmp_path / "m.vtu", points + 0.1 * np.sin(2 * points[:, [1, 0, 2]]), [(kind, cells)])},
            equation={"diffusion": 1, "exact": "sin(2*x + y)" + "*exp(z)" * (kind != "quad")},
            time={"steady": True},
        )
        return np.array([ehdg.solve(made).errors[name][0] for name in ("u", "q", "u_star")])

    assert (np.log2(errors(count) / errors(2 * count)) > [1.85, 1.85, 2.8]).all()


def test_a_section_says_which_axes_it_keeps(tmp_path):
    points, cells = grid("quad", 2)
    with pytest.warns(ehdg.EhdgWarning, match="its y is the problem's x and its z is the problem's y"):
        mesh = read_mesh(saved(tmp_path / "m.vtu", points[:, [2, 0, 1]] * [1, 2, 3], [("quad", cells)]))
    assert mesh.extent.tolist() == [2, 3]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [42, 51])
def test_legacy_files_with_every_kind_of_array(tmp_path, version, binary):
    reader = vtk.vtkXMLUnstructuredGridReader()
    points, cells = grid("hexahedron", 2)
    reader.SetFileName(str(saved(tmp_path / "m.vtu", points, [("hexahedron", cells)])))
    reader.Update()
    data, names, bits = reader.GetOutput(), vtk.vtkStringArray(), vtk.vtkBitArray()
    for cell in range(8):
        names.InsertNextValue("soft clay" if cell < 3 else "sand"), bits.InsertNextValue(cell % 2)
    arrays = {"rock": names, "bits": bits, "2nd": numpy_to_vtk(np.arange(200, 208, dtype=np.uint8), deep=True)}
    arrays |= {"stress": numpy_to_vtk(np.arange(48.0).reshape(8, 6), deep=True)}
    for name, array in arrays.items():
        array.SetName(name), data.GetCellData().AddArray(array)
    data.GetCellData().SetActiveTensors("stress")
    writer = vtk.vtkUnstructuredGridWriter()
    writer.SetFileName(str(tmp_path / "m.vtk")), writer.SetInputData(data), writer.SetFileVersion(version)
    writer.SetFileType(2 if binary else 1), writer.Write()
    mesh = read_mesh(tmp_path / "m.vtk")
    assert mesh.volumes[mesh.cell_groups["soft clay"]].sum() == pytest.approx(3 / 8)
    origin = mesh.split.origin
    assert np.array_equal([mesh.cell_data["bits"], mesh.cell_data["2nd"]], [origin % 2, origin + 200])
    assert np.array_equal(mesh.cell_data["stress"][:, 5], 6 * origin + 5)


@pytest.mark.parametrize("ending", ["xdmf", "nas", "su2", "avs", "vol", "f3grid", "mdpa", "tec", "exo", "med"])
def test_what_meshio_writes_is_read(tmp_path, ending):
    points, cells = grid("hexahedron", 2)
    mesh = read_mesh(saved(tmp_path / f"m.{ending}", points, [("hexahedron", cells)]))
    assert (mesh.volumes.sum(), area(mesh)) == pytest.approx((1, 6))


def test_the_groups_of_med(tmp_path):
    written = meshio.Mesh(HEX[:4, :2] * 1.0, [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[0, 1]])])
    written.cell_data["cell_tags"] = [np.array([-1, -2]), np.array([-3])]
    written.cell_tags = {-1: ["clay", "all"], -2: ["all"], -3: ["base"]}
    written.write(tmp_path / "m.med")
    mesh = read_mesh(tmp_path / "m.med")
    assert (mesh.cell_groups["clay"].tolist(), mesh.cell_groups["all"].tolist()) == ([0], [0, 1])
    assert mesh.side_midpoints(mesh.facet_groups["base"]).tolist() == [[0.5, 0]]


def test_the_groups_of_exodus(tmp_path):
    with netCDF4.Dataset(tmp_path / "m.e", "w", format="NETCDF3_64BIT") as file:

        def add(name, values, kind="i4"):
            axes = [file.createDimension(f"{name}{axis}", size).name for axis, size in enumerate(np.shape(values))]
            file.createVariable(name, kind, axes)[:] = values

        add("coord", HEX.T, "f8"), add("connect1", [np.arange(1, 9)]), add("eb_prop1", [7])
        add("ss_prop1", [4]), add("elem_ss1", [1]), add("side_ss1", [2]), add("ss_names", [list(b"east")], "i1")
        file["connect1"].elem_type = "HEX8"
    mesh = read_mesh(tmp_path / "m.e")
    assert len(mesh.cell_groups["7"]) == len(mesh.cells)
    assert (mesh.side_midpoints(mesh.facet_groups["east"])[:, 0] == 1).all()
    assert area(mesh, mesh.facet_groups["4"]) == pytest.approx(1)


def test_the_markers_of_xdmf_and_a_missing_extra(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["points"] = HEX[:4, :2] * 1.0
    (tmp_path / "m.xdmf").write_text("""<Xdmf><Domain><Grid>
      <Topology TopologyType="Quadrilateral"><DataItem Dimensions="1 4" NumberType="Int">0 1 2 3</DataItem></Topology>
      <Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="HDF">m.h5:/points</DataItem></Geometry>
      </Grid><Grid>
      <Topology TopologyType="PolyLine"><DataItem Dimensions="1 2" NumberType="Int">1 2</DataItem></Topology>
      <Attribute Name="tags" Center="Cell"><DataItem Dimensions="1 1" NumberType="Int">5</DataItem></Attribute>
      </Grid></Domain></Xdmf>""")
    mesh = read_mesh(tmp_path / "m.xdmf")
    assert mesh.side_midpoints(mesh.facet_groups["5"]).tolist() == [[1, 0.5]]
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ehdg.InputError, match="the extra `formats`"):
        read_mesh(tmp_path / "m.xdmf")


def test_the_fields_of_nastran(tmp_path):
    large = f"{'GRID*':8}{3:<16}{'':16}{'1.':16}{'20.-1':16}\n{'*':8}0."
    (tmp_path / "m.bdf").write_text(f"GRID,1,,0.,0.,0.\nGRID    2               1.\n{large}\nCTRIA3,1,9,1,2,3\n")
    assert read_mesh(tmp_path / "m.bdf").volumes[read_mesh(tmp_path / "m.bdf").cell_groups["9"]] == pytest.approx([1])
    (tmp_path / "m.bdf").write_text("GRID,1,5,0.,0.,0.\n")
    with pytest.raises(ehdg.InputError, match="local system"):
        read_mesh(tmp_path / "m.bdf")


STRIP = """*Part, name=P
*Node
1,0,0\n2,1,0\n3,2,0\n4,0,1\n5,1,1\n6,2,1
*Element, type=DC2D4
1,1,2,5,4\n2,2,3,6,5
*Elset, elset=A\n1
*End Part
*Assembly
*Instance, name=I, part=P
*End Instance
*Elset, elset=A, instance=I,
 gen
2,2
*Nset, nset=N, elset=I.A
*Surface, name=FREE\nA,
*Surface, name=BASE\nA, S1\nI.A, S1
*Surface, name=NODES, type=NODE\nN,
*Surface, name=REST, combine=difference\nFREE, BASE
*End Assembly
"""


def test_the_sets_and_surfaces_of_abaqus(tmp_path):
    (tmp_path / "m.inp").write_text(STRIP)
    mesh = read_mesh(tmp_path / "m.inp")
    assert [mesh.midpoints[mesh.cell_groups[name], 0].mean() for name in ("I.A", "A")] == pytest.approx([0.5, 1.5])
    lengths = {name: area(mesh, sides) for name, sides in mesh.facet_groups.items()}
    assert lengths == pytest.approx({"N": 3, "NODES": 3, "FREE": 3, "BASE": 2, "REST": 2})
    for old, new, words in (
        ("gen\n", "crop=1\n", "CROP"),
        ("type=NODE", "type=SEGMENTS", "NODES"),
        (", S1", ", X", "BASE"),
    ):
        (tmp_path / "m.inp").write_text(STRIP.replace(old, new))
        with pytest.raises(ehdg.InputError, match=words):
            read_mesh(tmp_path / "m.inp")


def test_reading_leaves_the_process_alone(tmp_path, monkeypatch):
    points, cells = grid("quad", 3)
    path, before = saved(tmp_path / "m.meshb", points, [("quad", cells)]), (sys.stdout, sys.stderr, warnings.filters)

    def read(_):
        read_mesh(path)
        return all(now is then for now, then in zip((sys.stdout, sys.stderr, warnings.filters), before, strict=True))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(read, range(40)))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(ehdg.InputError, match="TMPDIR"):
        read_mesh(path)


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 2)])
def test_the_rates_hold_around_an_axis(dim, degree):
    made = ehdg.Problem(
        mesh={"box": [[0, 1]] * dim, "cells": 4, "axisymmetric": True},
        equation={"diffusion": "2 + x^2", "reaction": 1, "exact": "cos(2*x)" + "*exp(y)" * (dim - 1)},
        time={"steady": True},
    )
    assert ehdg.verify(made, degree=degree, levels=4).passed


@pytest.mark.parametrize("coupling", ["converged", "separate"])
@pytest.mark.parametrize("tau", ["auto", 3])
def test_amounts_are_those_of_the_solid(sharing, coupling, tau):
    """A heated pipe's wall, from the radius 1 to 2, in kelvin."""
    k = np.array([1, 1.1, 1.2, 1.3])
    made = ehdg.Problem(
        mesh={"box": [[1, 2], [0, 3]], "cells": [16, 2], "axisymmetric": True},
        equation={"diffusion": "k", "initial": "steady"},
        boundary={"xmin": {"flux": -1}, "xmax": {"value": 300}, "default": {"flux": 0}},
        members={"k": k},
        time={"end": 1, "steps": 2},
        method={"degree": 2, "coupling": coupling, "tau": tau},
    )
    result = ehdg.solve(made, history=True)
    np.testing.assert_allclose(result.flows["xmax"], 6 * np.pi, 1e-7)
    np.testing.assert_allclose(result.outputs["integral"] - 2700 * np.pi, 6 * np.pi * (0.75 - np.log(2) / 2) / k, 1e-5)
    np.testing.assert_allclose(result.evaluate([[1.6, 1]]).q, [[1 / 1.6, 0]], atol=1e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("coupling", ["auto", "separate"])
def test_a_periodic_box_has_no_seam(dim, coupling):
    def solved(shift):
        made = ehdg.Problem(
            mesh={"box": [[shift, shift + 1]] * dim, "cells": 4},
            equation={"diffusion": "0.1*k", "velocity": [1, 0.3, 0.2][:dim], "initial": "1 + sin(2*pi*x)"},
            boundary={f"{axis}min": {"periodic": f"{axis}max"} for axis in "xyz"[:dim]},
            members={"k": [1, 1.1, 1.2, 1.3]},
            time={"end": 0.3, "steps": 10},
            method={"coupling": coupling},
            probes={"p": [0.6, 0.7, 0.9][:dim]},
        )
        return ehdg.solve(made, history=True).outputs

    np.testing.assert_allclose(solved(0)["p"], solved(0.25)["p"], 1e-9)
    np.testing.assert_allclose(solved(0)["integral"], 1, 1e-9)


def test_sides_that_differ_cannot_be_periodic():
    with pytest.raises(ehdg.InputError, match="not a shifted copy"):
        ehdg.Problem(
            mesh={"box": [[0, 1]] * 2, "cells": 3},
            equation={"diffusion": 1},
            boundary={"xmin": {"periodic": "ymax"}, "default": {"value": 0}},
            time={"steady": True},
        )


def test_a_field_on_a_grid_for_each_member():
    values = np.random.default_rng(0).random((3, 4, 2))
    made = ehdg.Problem(
        mesh={"box": [[1, 3], [0, 1]], "cells": [4, 2], "refine": 1},
        fields={"f": {"values": values, "on": "grid"}},
        equation={"diffusion": 1, "source": "f*(x > 2.5)*(y < 0.5)"},
        boundary={"default": {"flux": 0}},
        time={"end": 4, "steps": 1},
    )
    np.testing.assert_allclose(ehdg.solve(made).outputs["integral"], values[:, 3, 0])


def test_batches_that_start_side_by_side_all_weigh_the_integral_by_the_radius(monkeypatch):
    ring = readings._reader_record
    monkeypatch.setattr(readings, "_reader_record", lambda *given: time.sleep(0.2) or ring(*given))
    hollow = ehdg.Problem(
        mesh={"box": [[1, 2]], "cells": 4, "axisymmetric": True},
        equation={"diffusion": "k", "source": 1},
        boundary={"default": {"flux": 0}},
        members={"k": np.linspace(1, 2, 32)},
        time={"end": 1, "steps": 2},
        method={"coupling": "separate"},
    )
    np.testing.assert_allclose(ehdg.solve(hollow, threads=2).outputs["integral"], 3 * np.pi)
