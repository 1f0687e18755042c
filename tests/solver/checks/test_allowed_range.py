"""Results that the maximum principle forbids get a warning with the cure, and those that it allows get none."""

import tomllib

import pytest

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("error::ehdg_codegen.EhdgWarning")

ROD = "mesh = { box = [[0, 1]], cells = 10 }\n"
CLOSED = ROD + "boundary.default.flux = 0\n"
SQUARE = "mesh = { box = [[0, 1], [0, 1]], cells = 10 }\n"
PLATE = """
mesh = {{ box = [[0, 0.02]], cells = 10 }}
equation = {{ diffusion = 15, capacity = 3.6e6, initial = {initial} }}
boundary = {{ xmin.flux = 0, xmax.flux = "0.8*5.67e-8*({kelvin}^4 - 4^4)" }}
time = {{ end = 4e5, steps = 10, scheme = "{scheme}" }}
"""
STEPS, MESH = r'\. Take more steps, or scheme = "euler"', r"\. Refine the mesh"

FORBIDDEN = {
    "radiation": (PLATE.format(initial=1500, kelvin="u", scheme="bdf2"), "below 4" + STEPS),
    "radiation in Celsius": (PLATE.format(initial=1227, kelvin="(u + 273)", scheme="bdf2"), "below -269" + STEPS),
    "a reaction of second order": (
        CLOSED + 'equation = { diffusion = 1, reaction = "30*abs(u)", initial = 1 }\n'
        'time = { end = 2, steps = 2, scheme = "bdf2" }',
        "below 0" + STEPS,
    ),
    "growth to a limit": (
        CLOSED
        + 'equation = { diffusion = 1, source = "3*(8 - u^3)" }\ntime = { end = 0.6, steps = 2, scheme = "bdf2" }',
        "above 2" + STEPS,
    ),
    "a front": (
        SQUARE + "equation = { diffusion = 1e-6, velocity = [1, 0.35] }\ntime.steady = true\n"
        'boundary = { xmin.value = "y < 0.4", ymin.value = 1, default.flux = 0 }',
        "below 0" + MESH + ".*smooth the jump",
    ),
    "a layer with a nonlinear decay": (
        ROD + 'equation = { diffusion = 1e-4, reaction = "1 + u^2" }\ntime.steady = true\n'
        "boundary = { xmin.value = 1, xmax.flux = 0 }",
        "below 0" + MESH + " where u is steep$",
    ),
    "a front from a total flux": (
        ROD + "equation = { diffusion = 1e-6, velocity = 2 }\ntime = { end = 0.03, steps = 30 }\n"
        "boundary = { xmin.total_flux = -6, xmax.flux = 0 }",
        "(below 0|above 3)" + MESH,
    ),
    "a daughter": (
        CLOSED + 'equation.diffusion = 1e-6\nspecies.a.initial = "x < 0.52"\nspecies.b.source = "a"\n'
        "time = { end = 1, steps = 2 }",
        "^[ab] of member 1 .* (below 0|above 1)" + MESH,
    ),
}
ALLOWED = {
    "radiation by Euler": (PLATE.format(initial=1500, kelvin="u", scheme="euler"), 4, 1500),
    "growth": (
        CLOSED + 'equation = { diffusion = 1, source = "u*(3 - u)", initial = 1 }\ntime = { end = 9, steps = 40 }',
        2.9,
        3,
    ),
    "a sink": (CLOSED + 'equation = { diffusion = 1, source = "-1 - u^2" }\ntime = { end = 1, steps = 40 }', -2, -1.5),
    "a heater that has stopped": (
        CLOSED + 'equation = { diffusion = 1, source = "(t < 0.5)*(9 - u)" }\ntime = { end = 1, steps = 40 }',
        3,
        4,
    ),
    "a hot surrounding": (
        ROD + 'equation = { diffusion = 1, initial = 1 }\nboundary.default.flux = "u^4 - 16"\n'
        "time = { end = 9, steps = 20 }",
        1.99,
        2.01,
    ),
    "a steady state that is not the nearest level": (
        CLOSED + 'equation = { diffusion = 1, source = "-u*(u - 1)*(u - 2)", initial = 3 }\ntime.steady = true',
        1.99,
        2.01,
    ),
    "a species that another one eats": (
        CLOSED + 'equation.diffusion = 1\nspecies.a.initial = 1\nspecies.b.source = "-a"\nspecies.c.source = "b"\n'
        "time = { end = 1, steps = 40 }",
        -0.52,
        -0.5,
    ),
    "the ripple at a point source in 3D": (
        "mesh = { box = [[0, 2], [0, 1], [0, 1]], cells = 4 }\nequation.diffusion = 0.1\nboundary.default.value = 0\n"
        "time.steady = true\npoint_sources.a = { at = [0.5, 0.5, 0.5], rate = 1 }",
        -3,
        -2,
    ),
    "a pulse that has decayed": (
        CLOSED + 'equation = { diffusion = 1, reaction = 3, source = "t < 1" }\n'
        'time = { end = 6, steps = 12, scheme = "bdf2" }',
        -1e-3,
        1e-3,
    ),
}


def solve(text):
    return ehdg.solve(ehdg.Problem(**tomllib.loads(text)))


@pytest.mark.parametrize("name", FORBIDDEN)
def test_a_result_out_of_bounds_has_a_warning_with_its_cure(name):
    text, words = FORBIDDEN[name]
    with pytest.warns(ehdg.EhdgWarning, match=words):
        solve(text)


@pytest.mark.parametrize("name", ALLOWED)
def test_what_the_data_do_allow_has_no_warning(name):
    text, low, high = ALLOWED[name]
    outputs = solve(text).outputs
    assert low <= outputs.get("u_min", outputs.get("c.u_min"))[0] <= high
