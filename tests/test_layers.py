"""No part of the package imports from one above it."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ehdg_codegen

PACKAGE = Path(ehdg_codegen.__file__).parent
# Each folder's parts, from the bottom up.
ORDER = {
    "": "arrays errors inputs formulas mesh symbolic compiler problem data solver study output api cli",
    "problem": "document geometry timeline ensemble fields equations requests setting carrying jumps subproblem "
    "reader definition measurements",
    "solver": "threads libraries moments outcome space operator linear measure march policy flow discrete plan "
    "executor adjoint checks repeated assembly",
    "output": "atomic progress listing terminal convergence checkpoints files figures report folder studies",
}
PARTS = [(folder, part) for folder, parts in ORDER.items() for part in parts.split()]


def imported_names(path):
    """The whole dotted name of everything that a module imports."""
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = "." * node.level + (node.module or "") if isinstance(node, ast.ImportFrom) else ""
            yield from (f"{resolve_name(base, package)}.{alias.name}" if base else alias.name for alias in node.names)


def imported_parts(path, folder):
    """The parts of a folder that a module imports from."""
    prefix = f"ehdg_codegen.{folder}".rstrip(".") + "."
    names = (name for name in imported_names(path) if name.startswith(prefix) and not name.endswith("__version__"))
    return [name.removeprefix(prefix).split(".")[0] for name in names]


@pytest.mark.parametrize(("folder", "part"), PARTS)
def test_imports_run_downwards(folder, part):
    files, parts = (
        [*(PACKAGE / folder).glob(f"{part}.py"), *(PACKAGE / folder).glob(f"{part}/**/*.py")],
        ORDER[folder].split(),
    )
    assert files
    for path in files:
        assert set(imported_parts(path, folder)) <= set(parts[: parts.index(part) + 1]), path


@pytest.mark.parametrize("folder", ORDER)
def test_every_module_lies_in_a_layer(folder):
    found = {
        path.relative_to(PACKAGE / folder).parts[0].removesuffix(".py") for path in (PACKAGE / folder).rglob("*.py")
    }
    assert found - {"__init__", "__main__"} == set(ORDER[folder].split())


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "ehdg_codegen", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "argparse" in done.stderr
    assert not any(name in done.stderr for name in ("sympy", "scipy", "numpy"))


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


def import_graph():
    """For each module, those of the package that it imports anywhere, even inside a function or only for types."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    return {
        name: {found if found in paths else found.rpartition(".")[0] for found in imported_names(path)} & paths.keys()
        for name, path in paths.items()
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    del graph["ehdg_codegen"]  # which has the version, and names the public interface without importing it
    assert len(list(TopologicalSorter({name: own - {name} for name, own in graph.items()}).static_order())) > 200


def test_studies_know_no_stepper_and_no_linear_solver():
    hidden = tuple(
        f"ehdg_codegen.solver.{name}" for name in ("linear", "march.stepper", "march.track", "policy.steppers")
    )
    for name, imported in import_graph().items():
        assert ".study" not in name or not any(other.startswith(hidden) for other in imported), name


def test_only_the_policy_knows_which_linear_solver_is_in_use():
    solvers = {f"ehdg_codegen.solver.linear.{name}" for name in ("shared_solver", "lane_solver", "krylov")}
    assert {name for name, imported in import_graph().items() if imported & solvers} == {
        "ehdg_codegen.solver.policy.steppers"
    }
    assert {path.parent.name for path in PACKAGE.rglob("*.py") if "uses_krylov" in path.read_text("utf-8")} == {
        "policy"
    }
