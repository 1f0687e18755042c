"""The reports of a sensitivity study and of a calibration."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np

from ...problem.definition import Definition
from ...study.calibration import Calibrated
from ...study.sensitivity import Indices
from ...study.solution import Snapshots
from ...symbolic.basis import lattice
from ..figures.maps import WIDTH, FieldMaps
from ..figures.studies import fit_figure, indices_figure, posterior_figure
from ..figures.style import new_figure
from ..terminal import fit_budget_text, fit_text, indices_heading, indices_rows, posterior_rows, printable
from .figures import data_url
from .page import write_page


class _Section(NamedTuple):
    """One part of a study's report: a heading and a text, perhaps with a picture, a table or a link."""

    heading: str
    text: str
    picture: str = ""
    rows: list[list[object]] | None = None
    link: str = ""


def _write_study_page(
    path: Path, problem: Definition, kind: str, lead: list[str], sections: list[_Section], warnings: Sequence[str] = ()
) -> None:
    title = f"{printable(Path(problem.origin).stem) or 'Ensemble'}: {kind}"
    write_page(path, "study.html.j2", title=title, lead=lead, sections=sections, warnings=map(printable, warnings))


def _png_url(figure: Any) -> str:
    return data_url(figure, "png", "image/png")


def write_indices_report(indices: Indices, problem: Definition, path: Path) -> None:
    """Write the HTML report of a sensitivity study."""
    text = (
        "The first-order index is the share of an output's variance that a factor makes alone, and the total one is "
        "the share in which it has any part. The lines on the bars are 95% intervals."
    )
    with matplotlib.style.context("default"):
        sections = [_Section("What matters", text, _png_url(indices_figure(indices, problem)))]
    sections.append(_Section("All indices", "Of each output and flow.", rows=indices_rows(indices)))
    _write_study_page(path, problem, "sensitivity", [f"{indices_heading(indices)}."], sections)


def write_calibration_report(found: Calibrated, path: Path, forecast: str) -> None:
    """Write the HTML report of a calibration, with a link to that of its forecast."""
    with matplotlib.style.context("default"):
        sections = [_Section("The fit", "Each band holds the central 90% of the members.", _png_url(fit_figure(found)))]
        if found.posterior:
            text = "Each histogram is scaled to the same height. posterior.csv holds the members."
            sections.append(_Section("Parameters", text, _png_url(posterior_figure(found)), posterior_rows(found)))
        for name in found.fields:
            sections.append(
                _Section(f"The field {name}", f"{name}.npy holds the members.", _png_url(_field_figure(found, name)))
            )
    sections.append(_Section("The forecast", "The posterior members have a run of their own:", link=forecast))
    _write_study_page(
        path, found.problem, "calibration", [fit_text(found), fit_budget_text(found)], sections, found.warnings
    )


def _field_figure(found: Calibrated, name: str) -> Any:
    """Return a figure with maps of a random field's posterior mean and deviation."""
    problem = found.fitted
    field = next(field for symbol, field in problem.fields.items() if symbol.name == name)
    values, nodes = field.rows(np.arange(found.count)), lattice(problem.method.degree + 1, problem.dim)
    mean, std = (
        {"u": (part[problem.mesh.cells] @ nodes.T if field.on_points else np.outer(part, np.ones(len(nodes))))[None]}
        for part in (values.mean(axis=0), values.std(axis=0, ddof=1))
    )
    maps = FieldMaps(problem, Snapshots(np.zeros(1), nodes, mean, std, None, {}), name)
    figure = new_figure(WIDTH, maps.height)
    maps.draw(figure)
    return figure
