"""generated/ holds what the compiler emits today. Run this file as a script to refresh it."""

from pathlib import Path

import pytest

from ehdg_codegen.compiler.cache import write_sources
from ehdg_codegen.compiler.cell_source import cell_sources
from ehdg_codegen.compiler.render import trace_sources

FOLDER = Path(__file__).parents[2] / "generated"
DEGREES = (0, 1, 2)


def sample(degree):
    """The same for every vector width. common/ is left out, being a copy of the headers in templates/."""
    sources = cell_sources(degree, 2) | trace_sources()
    return {name: text for name, text in sources.items() if not name.startswith("common/")}


@pytest.mark.parametrize("degree", DEGREES)
def test_the_sample_is_up_to_date(degree):
    committed = {path.name: path.read_text("utf-8") for path in FOLDER.glob("*.[ch]")}
    stale = [name for name, text in sample(degree).items() if committed.get(name) != text]
    assert not stale, f"generated/ is stale in {', '.join(stale)}. Run: python tests/compiler/test_sample.py"


if __name__ == "__main__":
    for degree in DEGREES:
        write_sources(sample(degree), FOLDER)
