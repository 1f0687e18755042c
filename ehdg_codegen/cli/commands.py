"""One function for each command. Each imports what it needs, so that the quick ones stay quick."""

import json
import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion, warn
from .arguments import OVERRIDES
from .console import Console


def _overrides(options: Namespace) -> dict[str, Any]:
    """Return the flags that override the problem file's settings, by name."""
    return {name: getattr(options, name) for name in OVERRIDES if name in options}


def _show(result: Any, options: Namespace, console: Console) -> None:
    """Print a result as text or as JSON, after the warnings of all ranks."""
    console.collect_warnings()
    if console.speaks:
        console.print(json.dumps(result.as_dict(), allow_nan=False) if options.json else str(result))


def run(options: Namespace, console: Console) -> int:
    """Solve an ensemble."""
    from ..api.run import RunOptions, run_ensemble
    from ..api.solve import Result
    from ..study.accuracy.budget import enforce
    from ..study.ranks import launcher_communicator

    console.join(launcher_communicator())
    folder = options.out, options.resume, options.overwrite
    chosen = RunOptions(options.threads, False, *folder, console.comm, True, options.estimate, keeps_fields=False)
    solution, fields = run_ensemble(options.problem, _overrides(options), chosen)
    _show(Result(solution, fields), options, console)
    if options.out and not options.json:
        console.print(f"report: {Path(options.out, 'report.html')}")
    if solution.budget:
        enforce(solution.budget)
    return 0


def verify(options: Namespace, console: Console) -> int:
    """Compare a problem's rates with the theory's."""
    from ..api.verify import verify
    from ..output.convergence import check_table_path

    if options.table is not None:
        check_table_path(Path(options.table))
    if options.plot:
        from ..output.figures.plots import check_figure_path, save_figure

        check_figure_path(Path(options.plot))
    chosen = {name: getattr(options, name) for name in ("study", "levels", "finest", "threads", "rates")}
    verification = verify(options.problem, **chosen, **_overrides(options))
    _show(verification, options, console)
    if options.table is not None:
        verification.write_table(options.table)
    if options.plot:
        save_figure(verification.plot(), Path(options.plot))
    if not verification.passed:
        console.complain("the verification failed: a rate falls short of the expected one")
    return 0 if verification.passed else 1


def sensitivity(options: Namespace, console: Console) -> int:
    """Find the Sobol indices."""
    from ..api.sensitivity import sensitivity

    return _run_study(sensitivity, "the indices", options, console)


def calibrate(options: Namespace, console: Console) -> int:
    """Fit a problem to measurements."""
    from ..api.calibrate import calibrate

    return _run_study(partial(calibrate, data=options.data), "the posterior", options, console)


def _run_study(study: Callable[..., Any], result: str, options: Namespace, console: Console) -> int:
    """Run a sensitivity study or a calibration, and print it. `result` names what it finds, for a warning."""
    from ..api.problem import load
    from ..study.ranks import Ranks, launcher_communicator

    console.join(launcher_communicator())
    if options.coupling in ("lagged", "auto"):
        warn(f"--coupling {options.coupling} would bias {result}, so converged is used")
    with Ranks(console.comm).together():
        problem = load(options.problem, **_overrides(options))
    chosen = {name: getattr(options, name) for name in ("threads", "out", "overwrite")}
    _show(study(problem, **chosen, comm=console.comm, progress=True), options, console)
    if options.out and not options.json:
        console.print(f"report: {Path(options.out, 'report.html')}")
    return 0


def codegen(options: Namespace, console: Console) -> int:
    """Write and compile the kernels of a degree."""
    from ..output.files.sources import generate

    written = generate(options.degree, options.dim, Path(options.out))
    console.print("\n".join([*map(str, written), "compiled, and cached for later runs"]))
    return 0


def example(options: Namespace, console: Console) -> int:
    """List the bundled problems, or print one."""
    from ..problem.document.files import bundled_problems

    problems = bundled_problems()
    if options.name is None:
        summaries = {name: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, path in problems.items()}
        console.print("\n".join(f"{name:{max(map(len, problems))}}  {summary}" for name, summary in summaries.items()))
        return 0
    if options.name not in problems:
        raise InputError(f"there is no bundled problem '{options.name}'. {suggestion(options.name, problems)}")
    path = problems[options.name]

    def absolute(match: re.Match[str]) -> str:  # so that a copy finds the data files from anywhere
        return f"{match[1]} = {json.dumps(str(path.parent / match[2]), ensure_ascii=False)}"

    console.print(re.sub(r'(?m)^(file|table) = "(.*?)"', absolute, path.read_text("utf-8")).rstrip())
    return 0


def mesh(options: Namespace, console: Console) -> int:
    """Describe a mesh."""
    from ..output.terminal import mesh_text
    from ..problem.geometry.inspection import mesh_of_file

    console.print(mesh_text(mesh_of_file(options.file, options.groups)))
    return 0
