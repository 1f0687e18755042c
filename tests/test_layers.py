"""No part of the package imports from one above it."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ehdg_codegen

PACKAGE = Path(ehdg_codegen.__file__).parent
LAYERS = ["arrays", "errors", "problem", "symbolic", "compiler", "solver", "study", "output", "api", "cli"]


def imported_layers(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = "." * node.level + (node.module or "") if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                name = f"{resolve_name(base, package)}.{alias.name}" if base else alias.name
                top, layer, *_ = [*name.split("."), ""]
                if top == "ehdg_codegen" and layer != "__version__":
                    yield layer


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downwards(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert files
    for path in files:
        assert set(imported_layers(path)) <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def test_every_module_lies_in_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__", "__main__"} == set(LAYERS)


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "ehdg_codegen", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "argparse" in done.stderr
    assert not any(name in done.stderr for name in ("sympy", "scipy", "numpy"))
