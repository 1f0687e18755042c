"""Figures: what they show, and how they are saved."""

import io
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import ehdg_codegen as ehdg
from ehdg_codegen.mesh.box import box_mesh
from ehdg_codegen.mesh.topology import build_mesh
from ehdg_codegen.output.figures.plots import convergence_figure, save_figure
from ehdg_codegen.output.figures.raster import Raster, along_line, plane_to_draw, whole_plane
from ehdg_codegen.study.convergence import RATED, Convergence, Level
from ehdg_codegen.symbolic.basis import lattice


def problem(box, exact, **tables):
    usual = {
        "mesh": {"box": box, "cells": 3},
        "equation": {"diffusion": 1, "exact": exact},
        "members": {"a": [1, 2, 3]},  # the mean is 2 and the deviation 1
        "time": {"steady": True},
    }
    return ehdg.Problem(**usual | tables)


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def centres(window, shape):
    """The coordinates of an image's pixels."""
    lines = (np.linspace(*ends, 2 * count + 1)[1::2] for ends, count in zip(window, shape[::-1], strict=True))
    return np.meshgrid(*lines)


def at_nodes(mesh, degree, function):
    return function(*np.moveaxis(lattice(degree, mesh.dim) @ mesh.corners, -1, 0))


@pytest.mark.parametrize("degree", [1, 3, 7])
def test_pixels_hold_the_polynomial_and_holes_stay_empty(degree, monkeypatch):
    monkeypatch.setattr("ehdg_codegen.output.figures.raster._PAIRS", 100)
    whole = box_mesh(np.array([[0, 3], [1, 4.0]]), [3, 3])
    mesh = build_mesh(whole.points, whole.cells[abs(whole.midpoints - [1.5, 2.5]).max(axis=1) > 0.5])
    field = at_nodes(mesh, degree, lambda x, y: ((x - 2 * y) / 8) ** degree)
    image = Raster(mesh, degree, whole_plane(mesh), (30, 21)).image(field)
    x, y = centres([(0, 3), (1, 4)], image.shape)
    hole = (abs(x - 1.5) < 0.5) & (abs(y - 2.5) < 0.5)
    np.testing.assert_allclose(image, np.where(hole, np.nan, ((x - 2 * y) / 8) ** degree), atol=1e-11)


def test_the_slice_goes_through_what_there_is_to_see():
    mesh = box_mesh(np.array([[0, 1.0]] * 3), [8] * 3)
    blob = at_nodes(mesh, 2, lambda x, y, z: np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2 + (z - 0.8) ** 2) / 0.01))
    plane = plane_to_draw(mesh, 2, blob)
    assert (plane.normal, plane.level) == (2, pytest.approx(0.8, abs=0.06))
    assert 2 in plane_to_draw(mesh, 2, at_nodes(mesh, 2, lambda x, y, z: z)).axes


def test_a_line_is_sorted_and_broken_at_gaps():
    mesh = build_mesh([3, 4, 0, 1, 2], [[0, 1], [3, 4], [3, 2]])
    x, values = along_line(mesh, 3, at_nodes(mesh, 3, lambda x: x**3))
    np.testing.assert_allclose(values, x**3, atol=1e-12)
    (gap,) = np.flatnonzero(np.isnan(x))
    assert (x[gap - 1], x[gap + 1]) == (2, 3)
    assert (np.diff(np.delete(x, gap)) >= 0).all()


@pytest.mark.parametrize("box", [[[0, 2], [0, 1]], [[5e5, 5e5 + 2000], [6e6, 6e6 + 1]]])
def test_maps_show_the_mean_and_the_deviation(box):
    (left, right), (bottom, _) = box
    exact = f"a*(1 + (x - {left})/{right - left} + 3*(y - {bottom}))"
    shown = panels(ehdg.solve(problem(box, exact), threads=1).plot())
    for title, factor in (("Mean of u", 2), ("Standard deviation of u", 1)):
        (image,) = shown[title].images
        assert (image.origin, list(image.get_extent())) == ("lower", [*box[0], *box[1]])
        x, y = centres(box, image.get_array().shape)
        expected = factor * (1 + (x - left) / (right - left) + 3 * (y - bottom))
        np.testing.assert_allclose(image.get_array().filled(np.nan), expected, rtol=1e-6)
        assert ("y is stretched 250" in shown[title].get_xlabel()) == (left > 0)


def test_a_point_source_does_not_use_up_the_colours():
    tables = {
        "mesh": {"box": [[0, 1], [0, 1]], "cells": 16},
        "equation": {"diffusion": 1},
        "boundary": {"default": {"value": 0}},
        "point_sources": {"well": {"at": [0.54, 0.51], "rate": 1}},
    }
    (image,) = ehdg.solve(ehdg.Problem(**tables, time={"steady": True}), threads=1).plot().axes[0].images
    one_cell_away = np.log(0.54 * 16) / (2 * np.pi)  # the square's Green's function
    assert one_cell_away < image.get_clim()[1] < 2 * one_cell_away
    assert image.colorbar.extend in ("max", "both")


def test_a_slice_says_where_it_lies():
    shown = panels(ehdg.solve(problem([[0, 3], [0, 1], [0, 2]], "a*(x + 2*y + 4*z)"), threads=1).plot())
    title, axes = next(iter(shown.items()))
    assert title.startswith("Mean of u at y = ") and (axes.get_xlabel(), axes.get_ylabel()) == ("x", "z")
    image = axes.images[0].get_array().filled(np.nan)
    x, z = centres([(0, 3), (0, 2)], image.shape)
    np.testing.assert_allclose(image, 2 * (x + 2 * float(title.split("=")[1]) + 4 * z), atol=3e-3)


def test_curves_and_histories():
    tables = {"time": {"end": 2, "steps": 4}, "probes": {"well": [0.25]}, "members": {"a": np.arange(101)}}
    shown = panels(ehdg.solve(problem([[0, 1]], "a*t*x", **tables), history=True, threads=1).plot())
    x, mean = shown["Mean of u at t = 2"].lines[0].get_data()
    np.testing.assert_allclose(mean, 100 * x, atol=1e-9)
    times, mean = shown["well"].lines[0].get_data()
    np.testing.assert_allclose(mean, 50 * times / 4)
    for band, quantiles in zip(shown["well"].collections, [(5, 95), (25, 75)], strict=True):
        times, edge = band.get_paths()[0].vertices.T
        assert set(np.round(4 * edge / times, 6)) == set(quantiles)


def test_histograms_count_every_member():
    tables = {"members": {"a": np.arange(50)}, "output": {"fields": "none"}}
    shown = panels(ehdg.solve(problem([[0, 1]], "a*x", **tables), threads=1).plot())
    counts, edges, _ = shown["integral"].patches[0].get_data()
    assert (counts.sum(), edges[0], edges[-1]) == pytest.approx((50, 0, 24.5))


def test_a_few_members_are_drawn_one_by_one():
    shown = panels(ehdg.solve(problem([[0, 1]], "a*x"), threads=1).plot())
    np.testing.assert_allclose(shown["integral"].collections[0].get_offsets(), [[0.5, 1], [1, 2], [1.5, 3]])


def test_names_are_not_read_as_markup():
    names = [r"$\nonsense{$", "_a_b", "<b>&"]
    result = ehdg.solve(problem([[0, 1], [0, 1]], "a*x", probes=dict.fromkeys(names, (0.5, 0.4))), threads=1)
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        result.plot().savefig(file, format="svg")
    assert set(names) <= {element.text for element in ElementTree.fromstring(file.getvalue()).iter()}


@pytest.mark.parametrize("count", [2, 20])
def test_errors_are_drawn_beside_the_theory(count):
    def level(cells):
        errors = {"u": np.arange(1, count + 1) / cells**2, "q": np.arange(count) / cells, "u_star": np.zeros(count)}
        return Level(cells, 1, 1 / cells, None, cells + 1, errors, errors)

    study = Convergence("space", 1, "euler", "separate", "", dict.fromkeys(RATED, 2), tuple(map(level, (2, 4, 8))))
    figure = convergence_figure([study])
    *_, greatest, theory = panels(figure)["Error of u, degree 1"].lines
    np.testing.assert_allclose(greatest.get_xydata(), [[n, count / n**2] for n in (2, 4, 8)])
    np.testing.assert_allclose(np.diff(np.log2(theory.get_ydata())), -2)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("new/a.PDF", b"%PDF"), ("a.svg", b"<?xml")])
def test_formats(tmp_path, name, start):
    save_figure(Figure(), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("name", "says"), [("a.docx", ".png"), ("folder.png", "is a folder"), ("file/a.png", "is not a folder")]
)
def test_a_bad_path_is_refused_before_the_study(cli, tmp_path, name, says):
    (tmp_path / "folder.png").mkdir()
    (tmp_path / "file").touch()
    done = cli("verify", "--plot", tmp_path / name)
    assert (done.status, done.out) == (2, "")
    assert says in done.err


def test_matplotlib_waits_until_it_is_needed_and_pyplot_never_is(tmp_path):
    script = """if True:
        import sys
        from ehdg_codegen.cli import main
        study = ["verify", "--degree", "1", "--levels", "2", "--cells", "8", "--threads", "1"]
        main(study)
        assert "matplotlib" not in sys.modules
        main([*study, "--plot", "errors.png"])
        assert "matplotlib.pyplot" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")
