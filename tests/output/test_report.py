"""The HTML report."""

import base64
import tomllib
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*(layout|identical|Glyph):UserWarning")


class Page(HTMLParser):
    """A page's tags, its text, its pictures by their descriptions, and its rows by their first cells."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures, self.listing, self._rows, self._open = [], "", {}, [], [], None
        self.source = path.read_text("utf-8")
        self.feed(self.source)
        self.rows = {row[0]: row[1:] for row in reversed(self._rows)}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._open = tag
        if tag == "tr":
            self._rows.append([])
        if tag == "img":
            self.pictures[dict(attributes)["alt"]] = base64.b64decode(dict(attributes)["src"].partition(",")[2])

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self.text += data if self._open != "style" else ""
        if self._open in ("th", "td"):
            self._rows[-1].append(data)
        if self._open == "pre":
            self.listing.append(data)

    def numbers(self, name):
        return [float(entry) for entry in self.rows[name]]


TABLES = {
    "mesh": {"box": [[0, 1]], "cells": 4},
    "equation": {"diffusion": 2, "exact": "a*x"},
    "boundary": {"xmin": {"value": "exact"}},
    "members": {"a": [1, 2, 6]},
    "time": {"steady": True},
}


def report(folder, **tables):
    ehdg.solve(ehdg.Problem(**TABLES | tables), out=folder, threads=1)
    return Page(folder / "report.html")


def test_a_transient_ensemble(tmp_path):
    tables = {
        "mesh": {"box": [[0, 1], [0, 1]], "cells": 2},
        "equation": {"diffusion": 2, "exact": "a*t*x"},
        "time": {"end": 2, "steps": 4},
        "probes": {"a": [0.25, 0.4]},
    }
    page = report(tmp_path, **tables)
    assert page.rows["output"] == ["mean", "std. dev.", "min", "5%", "median", "95%", "max"]
    assert page.numbers("a") == pytest.approx([1.5, 7**0.5 / 2, 0.5, 0.55, 1, 2.8, 3], rel=3e-3)
    assert page.numbers("xmin") == pytest.approx([12, 4 * 7**0.5, 4, 8, 24], rel=3e-3)
    assert page.numbers("stored")[0] == page.numbers("source")[0] == 3
    assert page.numbers("3")[:2] == [6, 6]
    assert page.rows["0"] == ["3", "0", "0%"]
    assert tomllib.loads("\n".join(page.listing)) == TABLES | tables
    assert f"numpy {np.__version__}" in page.text and "solve" in page.rows

    assert page.pictures["The mean and the standard deviation of u at t = 2"].startswith(b"\x89PNG")
    for picture in ("The history of a", "The distribution of a", "The flow through xmin"):
        assert ElementTree.fromstring(page.pictures[picture]).tag.endswith("svg")
    links = [attributes[key] for _, attributes in page.tags for key in ("src", "href") if key in attributes]
    assert all(link.startswith("data:") for link in links)
    assert not any(word in page.source for word in ("url(", "@import", "<script", str(tmp_path)))


def test_names_stay_text(tmp_path):
    probe, side, label = '<script>"$\\x$"</script>', "<i>北&amp;", "<u>wet</u>"
    (tmp_path / "members.csv").write_text(f"site,a\n{label},1\ndry,2\n")
    page = report(
        tmp_path / "out",
        probes={probe: [0.5]},
        boundary={side: {"value": "exact", "where": "x < 0.5"}},
        members={"table": tmp_path / "members.csv"},
    )
    assert not {"script", "i", "u"} & {tag for tag, _ in page.tags}
    assert (page.numbers(probe)[0], page.numbers(side)[0], page.rows["1"][0]) == (0.75, 3, label)
    assert f"The distribution of {probe}" in page.pictures


def test_one_steady_member_without_fields(tmp_path):
    page = report(tmp_path, members={"a": [3]}, output={"fields": "none"})
    assert page.numbers("integral") == [1.5]
    assert not page.pictures
    assert "steady" in page.text


def test_ten_thousand_members_make_a_small_page(tmp_path):
    page = report(tmp_path, members={"a": {"uniform": [1, 3]}}, sampling={"count": 10_000, "method": "lhs", "seed": 7})
    mean, error, deviation, *_ = page.numbers("integral")
    assert (mean, deviation) == pytest.approx((1, 12**-0.5), rel=1e-2)
    assert 0 < error < 1e-2
    assert "10,000" in page.text and "seed 7" in page.text
    assert len(page.source) < 500_000


@pytest.mark.parametrize(("dim", "value"), [(1, 0), (2, 293.15)])
def test_constant_outputs(tmp_path, dim, value):
    mesh = {"box": [[4e6, 4e6 + 1000], [0, 1]][:dim], "cells": 2}
    page = report(tmp_path, mesh=mesh, equation={"diffusion": "a", "exact": value})
    assert page.numbers("u_max")[0] == value
    assert b"for every member" in page.pictures["The distribution of u_max"]


def test_small_differences_keep_their_digits(tmp_path):
    page = report(tmp_path, members={"a": [300.001, 300.002, 300.003]}, output={"fields": "none"})
    assert page.numbers("a") == [300.002, 0.001, 300.001, 300.002, 300.003]


def test_long_lists_are_cut_short_and_say_so(tmp_path, monkeypatch):
    monkeypatch.setattr("ehdg_codegen.output.report.figures._MOST_PANELS", 1)
    tables = {"equation": {"diffusion": "a", "exact": "x"}, "method": {"coupling": "separate"}}
    page = report(tmp_path, members={"a": np.arange(1, 31)}, output={"fields": "none"}, **tables)
    assert page.rows["18 more"][0] == "18"
    assert "Not drawn: 3 more" in page.text and "a = [1, 2, 3, 4, … 26 more]" in page.text
