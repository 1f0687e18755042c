"""The templates, and the C that does not depend on a degree or a problem."""

import math
from functools import cache
from pathlib import Path
from typing import Any

import mpmath

from .printer import BY_LANE, literal

Sources = dict[str, str]  # the text of each file, by its relative path

_PACKAGED = Path(__file__).parent / "templates"
TEMPLATES = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "templates"

TRACE_NAME = "ehdg_trace"


def render(template: str, **context: Any) -> str:
    """Fill in one template."""
    return str(_environment().get_template(template).render(**context))


@cache
def _environment() -> Any:
    import jinja2  # a warm cache renders nothing

    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def common_sources() -> Sources:
    """The headers that every library includes."""
    return {f"common/{path.name}": path.read_text("utf-8") for path in sorted(TEMPLATES.glob("common/*.h"))}


def trace_sources() -> Sources:
    """The direct solver."""
    return {f"{TRACE_NAME}.c": render("trace.c.j2", name=TRACE_NAME)} | common_sources()


def vector_functions() -> str:
    """vecmath.h, with its series and its constants of range reduction."""
    exact = mpmath.mp.clone()
    exact.dps = 60

    def pieces(value: Any, count: int) -> list[str]:
        """A sum of doubles, all but the last of 32 bits."""
        if count == 1:
            return [literal(float(value))]
        mantissa, exponent = math.frexp(float(value))
        head = math.ldexp(math.floor(mantissa * 2**32), exponent - 32)
        return [literal(head), *pieces(value - head, count - 1)]

    def tangent(sixteenths: int) -> str:
        return literal(float(exact.tan(exact.pi * sixteenths / 16)))

    return render(
        "vecmath.h.j2",
        by_lane=(*BY_LANE, "sin", "cos"),
        exp=[literal(1 / math.factorial(n)) for n in range(14)],
        sin=[literal((-1) ** n / math.factorial(2 * n + 1)) for n in range(9)],
        cos=[literal((-1) ** n / math.factorial(2 * n)) for n in range(9)],
        atan=[literal((-1) ** n / (2 * n + 1)) for n in range(12)],
        sectors=[(tangent(2 * n - 1), literal(n * math.pi / 8), tangent(2 * n % 8)) for n in range(1, 5)],
        over_ln2=literal(float(1 / exact.ln2)),
        ln2=pieces(+exact.ln2, 2),
        over_half_pi=literal(2 / math.pi),
        half_pi=pieces(exact.pi / 2, 3),
    )
