"""The commands and their flags."""

import argparse
from fractions import Fraction

from .. import __version__
from ..symbolic.schemes import SCHEMES

OVERRIDES = ("degree", "cells", "steps", "scheme", "coupling", "accuracy", "solver", "time_limit")

_PROBLEM = "a TOML file, or the name of a bundled problem"


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line. Flags cannot be abbreviated, so adding one breaks no script."""
    parser = argparse.ArgumentParser(
        prog="ehdg",
        description="Solve ensembles of convection-diffusion problems by the ensemble HDG method.",
        epilog="Start with: ehdg run plume --out results",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ehdg-codegen {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False)

    run = command("run", "solve an ensemble and print its outputs")
    run.add_argument("problem", help=_PROBLEM)
    _add_common(run)
    run.add_argument("--estimate", action="store_true", help="estimate the errors of the mesh, steps and coupling")
    run.add_argument("--out", metavar="DIR", help="write the results, the fields, a report and checkpoints there")
    run.add_argument("--resume", action="store_true", help="go on from the checkpoints in DIR")
    run.add_argument("--overwrite", action="store_true", help="replace the result that DIR holds")

    verify = command("verify", "refine a problem that has `exact`, and compare the rates with the theory's")
    verify.add_argument("problem", nargs="?", help=f"{_PROBLEM}; by default the paper's Example 1")
    _add_common(verify, with_accuracy=False)
    verify.add_argument(
        "--study", choices=("space", "time"), default="space", help="halve the cells (default) or the steps"
    )
    verify.add_argument("--levels", type=int, metavar="N", help="the number of runs; by default until the rates settle")
    verify.add_argument("--finest", action="store_true", help="take the paper's study to its finest mesh")
    verify.add_argument("--plot", metavar="FILE", help="draw the errors in a PNG, PDF or SVG file")
    verify.add_argument("--table", metavar="FILE", help="write the errors and rates to a .tex, .csv or .md file")
    text = "the rates to expect of a singular solution: of u, q and u*, as in 4/3,2/3,4/3, or some, as in q=2/3"
    verify.add_argument("--rates", type=_rates, metavar="LIST", help=text)

    sensitivity = command("sensitivity", "find the Sobol indices of each output")
    sensitivity.add_argument("problem", help=_PROBLEM)
    _add_common(sensitivity)

    calibrate = command("calibrate", "fit the distributions and random fields to measurements")
    calibrate.add_argument("problem", help=_PROBLEM)
    calibrate.add_argument(
        "--data", required=True, metavar="FILE", help="a table with the columns output, t, value, sd"
    )
    _add_common(calibrate)
    for study in (sensitivity, calibrate):
        study.add_argument("--out", metavar="DIR", help="write the results and a report there")
        study.add_argument("--overwrite", action="store_true", help="replace the result that DIR holds")

    codegen = command("codegen", "derive, write and compile the C kernels of a degree")
    codegen.add_argument("--degree", type=int, required=True, metavar="K", help="0 to 6, or to 4 in 3D")
    codegen.add_argument("--dim", type=int, default=2, metavar="D", help="1, 2 (default) or 3")
    codegen.add_argument("--out", default="generated", metavar="DIR", help="where the C goes (default: generated)")

    example = command("example", "list the bundled problems, or print one to start from")
    example.add_argument("name", nargs="?", help="the problem to print")

    mesh = command("mesh", "show a mesh's size, groups and arrays")
    mesh.add_argument("file", help="a mesh file, or a problem")
    mesh.add_argument("--groups", metavar="ARRAY", help="the integer cell array that holds the groups")
    return parser


def _rates(text: str) -> list[float] | dict[str, float]:
    """Read numbers or fractions between commas, either all with a name or all without."""
    entries = [entry.rpartition("=") for entry in text.split(",")]
    names = [name.strip().replace("u*", "u_star") for name, _, _ in entries]
    try:
        rates = [float(Fraction(rate)) for _, _, rate in entries]
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(f"'{text}' is not a list such as 4/3,2/3,4/3 or u=1.33,q=0.67") from None
    if any(names) and (not all(names) or len(set(names)) < len(names)):
        raise argparse.ArgumentTypeError(f"in '{text}', give each rate a name of its own, or name none")
    return dict(zip(names, rates, strict=True)) if any(names) else rates


def _add_common(parser: argparse.ArgumentParser, with_accuracy: bool = True) -> None:
    """Add the flags that all commands which solve have: --json, --threads and the overrides."""
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of a table")
    parser.add_argument("--threads", type=int, metavar="N", help="by default, every core")
    overrides = parser.add_argument_group("overrides of the problem file")
    if with_accuracy:
        text = "the relative error to reach, by choosing all that is left open"
        overrides.add_argument("--accuracy", type=float, metavar="E", help=text)
        text = "seconds, after which the search for the accuracy ends with the best result so far"
        overrides.add_argument("--time-limit", type=float, metavar="S", help=text)
    overrides.add_argument("--degree", type=int, metavar="K", help="the polynomials' degree")
    overrides.add_argument(
        "--cells", type=int, metavar="N", help="along each axis of a box, or each edge of a mesh file"
    )
    overrides.add_argument("--steps", type=int, metavar="M", help="the number of time steps")
    overrides.add_argument("--scheme", choices=tuple(SCHEMES), help="the time scheme")
    overrides.add_argument(
        "--coupling", choices=("auto", "lagged", "converged", "separate"), help="how members share matrices"
    )
    overrides.add_argument("--solver", choices=("auto", "direct", "iterative"), help="of the system for the trace")
