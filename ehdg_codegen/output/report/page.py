"""The report of a run, as one HTML file that needs no other file and no network."""

from pathlib import Path
from typing import Any

import jinja2

from ...compiler.render import TEMPLATES
from ...study.solution import Solution
from ..atomic import writing
from ..figures.panels import FEW_MEMBERS
from ..files.record import as_json, provenance
from ..listing import listing
from ..terminal import budget_rows, budget_text, cell_text, printable, unreached
from . import tables as report_tables
from .figures import draw_figures


def write_report(solution: Solution, path: Path) -> None:
    """Write a run's HTML report, with its pictures, its statistics and its provenance."""
    problem, record = solution.problem, as_json(provenance(solution.problem, solution.asked))
    write_page(
        path,
        "report.html.j2",
        unreached=unreached(solution),
        warnings=map(printable, solution.warnings),
        title=printable(Path(problem.origin).stem) or "Ensemble",
        problem=problem,
        count=len(solution.group),
        matrices=int(solution.group.max()) + 1,
        few_members=FEW_MEMBERS,
        figures=draw_figures(solution),
        outputs=report_tables.outputs(solution),
        members=report_tables.members(solution),
        errors=report_tables.spread("error", solution.errors or {}),
        parameters=report_tables.spread("parameter", report_tables.parameters(solution)),
        flows=report_tables.spread("boundary", solution.flows),
        balance=report_tables.balance(solution),
        imbalance=report_tables.relative_imbalance(solution),
        groups=report_tables.groups(solution),
        seconds=solution.seconds,
        listing=listing(record["problem"]),
        budget=budget_rows(solution) if solution.budget else [],
        budget_text=budget_text(solution),
        chosen=listing(solution.budget.chosen or {}) if solution.budget else [],
        record=record,
    )


def write_page(path: Path, template: str, **content: Any) -> None:
    """Fill in one of the HTML templates, and write it to a file."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES / "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": cell_text}
    with writing(path) as file:
        file.write(environment.get_template(template).render(**content).encode(errors="replace"))
