"""The fields, as VTK itself reads them."""

from xml.etree import ElementTree

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.output.files.lagrange import node_order

pytest.importorskip("vtkmodules")
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

SCALES = np.array([1.0, 2.0, 6.0])


@pytest.fixture(autouse=True)
def without_the_report(monkeypatch):
    monkeypatch.setattr("ehdg_codegen.output.report.page.write_report", lambda *_: None)


def solve(folder, dim, degree, exact, cells=3, time=None, **output):
    problem = ehdg.Problem(
        mesh={"box": [[0, 2], [0, 1], [0, 1]][:dim], "cells": cells},
        equation={"diffusion": 1, "exact": exact},
        members={"a": SCALES},
        time=time or {"steady": True},
        method={"degree": degree},
        output=output,
    )
    return ehdg.solve(problem, out=folder, threads=1)


def read(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    assert reader.GetOutput().GetNumberOfCells()
    return reader.GetOutput()


def arrays(data):
    return {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy() for i in range(data.GetNumberOfArrays())}


def probe(grid, places):
    points, cloud, prober = vtkPoints(), model.vtkPolyData(), vtkProbeFilter()
    points.SetData(numpy_to_vtk(np.pad(places, [(0, 0), (0, 3 - places.shape[1])]), deep=True))
    cloud.SetPoints(points)
    prober.SetInputData(cloud)
    prober.SetSourceData(grid)
    prober.SetComputeTolerance(False)  # VTK's own is wide enough to take a point for the next cell's
    prober.SetTolerance(1e-12)
    prober.Update()
    found = arrays(prober.GetOutput().GetPointData())
    assert found["vtkValidPointMask"].all()
    return found


def scattered(dim):
    return np.random.default_rng(1).random((40, dim)) * [2, 1, 1][:dim]


@pytest.mark.parametrize(("dim", "degree"), [(d, k) for d in (2, 3) for k in range(1, 8 if d == 2 else 6)])
def test_nodes_are_where_vtk_expects_them(dim, degree):
    ours = node_order(degree, dim)
    cell = model.vtkLagrangeTriangle() if dim == 2 else model.vtkLagrangeTetra()
    cell.GetPointIds().SetNumberOfIds(len(ours))
    cell.GetPoints().SetNumberOfPoints(len(ours))
    cell.Initialize()
    theirs = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dim]
    np.testing.assert_allclose(ours[:, 1:] / degree, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("dim", "degree", "shape"),
    [
        (1, 1, "1 + x"),
        (1, 2, "1 + x - x**2"),
        (2, 1, "x - 2*y"),
        (2, 2, "x*y + x**2 - 3*y**2"),
        (3, 1, "x - 2*y + 4*z"),
    ],
)
def test_polynomials_are_exact_between_the_nodes(tmp_path, dim, degree, shape):
    solve(tmp_path, dim, degree, f"a*({shape})", fields="members")
    places = scattered(dim)
    found, exact = probe(read(tmp_path / "fields_0000.vtu"), places), eval(shape, dict(zip("xyz", places.T)))  # noqa: B905
    for field in ("u", "u_star"):
        np.testing.assert_allclose(found[f"{field}_mean"], SCALES.mean() * exact, atol=1e-9)
        for member, scale in enumerate(SCALES, 1):
            np.testing.assert_allclose(found[f"{field}_{member}"], scale * exact, atol=1e-9)


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 0), (2, 1), (2, 2), (3, 1)])
def test_jumps_and_the_higher_degree_of_u_star_survive(tmp_path, dim, degree):
    solve(tmp_path, dim, degree, f"a*sin({' + '.join(['3*x', '2*y', 'z'][:dim])})", fields="members")
    places = scattered(dim)
    found = probe(read(tmp_path / "fields_0000.vtu"), places)
    own = solve(None, dim, degree, f"a*sin({' + '.join(['3*x', '2*y', 'z'][:dim])})").evaluate(places, member=2)
    assert abs(own.u - own.u_star).max() > 1e-2
    np.testing.assert_allclose(found["u_3"], own.u, atol=1e-9)
    np.testing.assert_allclose(found["u_star_3"], own.u_star, atol=1e-9)


@pytest.mark.parametrize(("dim", "measure"), [(1, "Length"), (2, "Area"), (3, "Volume")])
def test_cells_are_right_handed_and_fill_the_domain(tmp_path, dim, measure):
    solve(tmp_path, dim, 1, "a*(1 + x)")
    grid, sizes = read(tmp_path / "fields_0000.vtu"), vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    assert arrays(sizes.GetOutput().GetCellData())[measure].sum() == pytest.approx(2)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)
    corners = vtk_to_numpy(grid.GetPoints().GetData())[nodes[:, : dim + 1], :dim]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


def test_the_collection_lists_each_snapshot_at_its_time(tmp_path):
    solve(tmp_path, 2, 1, "a*(1 + t)*(1 + x)", time={"end": 1 / 3, "steps": 5}, every=2)
    entries = list(ElementTree.parse(tmp_path / "fields.pvd").iter("DataSet"))
    times = [float(entry.get("timestep")) for entry in entries]
    assert times == pytest.approx(np.array([0, 2, 4, 5]) / 15, abs=1e-16)
    for entry, time in zip(entries, times, strict=True):
        grid = read(tmp_path / entry.get("file"))
        found, x = arrays(grid.GetPointData()), vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
        assert set(found) == {"u_mean", "u_std", "u_star_mean", "u_star_std"}
        assert arrays(grid.GetFieldData())["TimeValue"] == [time]
        np.testing.assert_allclose(found["u_mean"], SCALES.mean() * (1 + time) * (1 + x), rtol=1e-9)
        np.testing.assert_allclose(found["u_star_std"], SCALES.std(ddof=1) * (1 + time) * (1 + x), rtol=1e-9)


@pytest.mark.parametrize("block", [72, 100])  # 18 cells of 6 nodes fill the first exactly
def test_arrays_of_several_blocks(tmp_path, monkeypatch, block):
    monkeypatch.setattr("ehdg_codegen.output.files.vtu._BLOCK", block)
    solve(tmp_path, 2, 1, "a*x")
    grid = read(tmp_path / "fields_0000.vtu")
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    np.testing.assert_allclose(arrays(grid.GetPointData())["u_mean"], SCALES.mean() * x, atol=1e-10)


def test_no_fields_on_request(tmp_path):
    solve(tmp_path, 1, 1, "a*x", fields="none")
    assert (tmp_path / "outputs.csv").exists()
    assert not list(tmp_path.glob("fields*"))
