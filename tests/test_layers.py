"""No part of the package imports from one above it."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ehdg_codegen

PACKAGE = Path(ehdg_codegen.__file__).parent
# Each folder's parts, from the bottom up.
ORDER = {
    "": "arrays errors inputs formulas mesh symbolic compiler problem data solver study output api cli",
    "solver": "threads space measure time trace newton coupling time_loop flow system plan executor checks",
    "output": "atomic progress listing terminal convergence checkpoints files figures report folder studies",
}
PARTS = [(folder, part) for folder, parts in ORDER.items() for part in parts.split()]


def imported_parts(path, folder):
    """The parts of a folder that a module imports from."""
    package, prefix = ".".join(path.relative_to(PACKAGE.parent).parent.parts), f"ehdg_codegen.{folder}".rstrip(".")
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = "." * node.level + (node.module or "") if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                name = f"{resolve_name(base, package)}.{alias.name}" if base else alias.name
                if name.startswith(f"{prefix}.") and not name.endswith("__version__"):
                    yield name.removeprefix(f"{prefix}.").split(".")[0]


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
