"""Solves published benchmarks and closed forms to a given accuracy, and rewrites the table of docs/validation.md.

    python benchmarks/validation.py

The exit status is 1 if a value is farther off than the accuracy and the source's own digits allow.
"""

import sys
import tomllib
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.integrate import quad
from scipy.special import erfc, exp1

import ehdg_codegen as ehdg

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"
NAFEMS = "The Standard NAFEMS Benchmarks, 1990"


@dataclass(frozen=True)
class Case:
    name: str
    source: str
    text: str  # of the problem, which has one member
    right: dict[str, float]  # by output
    doubt: float = 0  # of the right values
    accuracy: float = 1e-4


def bundled(name: str) -> str:
    return (files(ehdg) / "examples" / f"{name}.toml").read_text("utf-8")


def front(x: float, t: float, v: float, d: float) -> float:
    return (erfc((x - v * t) / np.sqrt(4 * d * t)) + np.exp(v * x / d) * erfc((x + v * t) / np.sqrt(4 * d * t))) / 2


def fed_column(x: float, t: float, v: float, d: float) -> float:
    behind, ahead, age = (x - v * t) / np.sqrt(4 * d * t), (x + v * t) / np.sqrt(4 * d * t), v**2 * t / d
    mirror = (1 + v * x / d + age) * np.exp(v * x / d) * erfc(ahead)
    return erfc(behind) / 2 + np.sqrt(age / np.pi) * np.exp(-(behind**2)) - mirror / 2


def leak(x: float, y: float) -> float:
    v = 0.1 / 0.3

    def puff(t: float) -> float:
        return np.exp(-((x - v * t) ** 2) / (40 * v * t) - y**2 / (12 * v * t)) / (4 * np.pi * 30**0.5 * v * t)

    return 100 / 0.3 * quad(puff, 0, 365, epsrel=1e-10)[0]


def centre_of_cube() -> float:
    m, n = np.meshgrid(*[np.arange(1, 60, 2)] * 2)
    signs, rate = (-1.0) ** ((m + n) // 2 - 1), np.pi * np.hypot(m, n)
    square = 1 / 8 - sum(4 * (-1) ** (k // 2) / (np.pi * k) ** 3 / np.cosh(k * np.pi / 2) for k in range(1, 60, 2))
    return square - np.sum(16 * signs / (np.pi**2 * m * n * rate**2 * np.cosh(rate / 2)))


def decayed(k: float) -> float:
    return np.exp(10 * (1 - np.sqrt(1 + 2 * k)))


COLUMN = """mesh = { box = [[0, 3]], cells = 12 }
equation = { diffusion = 0.02, velocity = 1 }
time.end = 1
probes.port = [1.1]
boundary.xmax.flux = 0
"""
RADII = np.geomspace(1e-3, 5000, 30)
CASES = [
    Case("NAFEMS T2: a bar that radiates", NAFEMS, bundled("nafems_t2"), {"target": 927}, 0.5),
    Case("NAFEMS T3: a wall whose face follows a sine", NAFEMS, bundled("nafems_t3"), {"target": 36.6}, 0.05),
    Case("NAFEMS T4: a plate that is cooled at two sides", NAFEMS, bundled("nafems_t4"), {"target": 18.25}, 0.005),
    Case(
        "A hollow cylinder, heated on a band (axisymmetric)",
        "Cameron, Casey and Simpson, NAFEMS Benchmark Tests for Thermal Analysis, 1986",
        """mesh = { box = [[0.02, 0.1], [0, 0.14]], cells = [8, 14], axisymmetric = true }
        equation.diffusion = 52
        boundary = { xmin.flux = "where(y > 0.04 and y < 0.1, -5e5, 0)", default.value = 273.15 }
        time.steady = true
        probes.target = [0.04, 0.04]""",
        {"target": 332.97},
        0.005,
    ),
    Case(
        "A flow that turns, at a Péclet number of 100",
        "Smith and Hutton, Numer. Heat Transfer 5, 1982",
        bundled("smith_hutton").replace("[10, 100, 1000]", "[100]"),
        {"x2": 1.836, "x4": 1.288, "x6": 0.480, "x8": 0.070},
        0.001,
    ),
    Case(
        "A front in a column",
        "Ogata and Banks, USGS Professional Paper 411-A, 1961",
        COLUMN + "boundary.xmin.value = 1",
        {"port": front(1.1, 1, 1, 0.02)},
    ),
    Case(
        "A column that is fed at a known total flux",
        "van Genuchten and Alves, USDA Technical Bulletin 1661, 1982",
        COLUMN + "boundary.xmin.total_flux = -1",
        {"port": fed_column(1.1, 1, 1, 0.02)},
    ),
    Case(
        "The drawdown around a well (axisymmetric)",
        "Theis, Trans. AGU 16, 1935",
        f"""mesh.points = {RADII[:, None].tolist()}
        mesh.cells = {[[n, n + 1] for n in range(len(RADII) - 1)]}
        mesh.axisymmetric = true
        equation = {{ diffusion = 100, capacity = 1e-3 }}
        boundary = {{ well = {{ where = "x < 1", flux = "-500/(2*pi*x)" }}, default.value = 0 }}
        time.end = 1
        probes.at_50m = [50]""",
        {"at_50m": 500 / (4 * np.pi * 100) * exp1(50**2 * 1e-3 / 400)},
    ),
    Case(
        "An unconfined aquifer with recharge (nonlinear, a solved flow)",
        "Dupuit's ellipse, in Bear, Hydraulics of Groundwater, 1979",
        """mesh = { box = [[0, 1000]], cells = 8 }
        darcy = { conductivity = "10*head", source = 0.002, boundary = { xmin.value = 12, xmax.value = 8 } }
        equation = { diffusion = 1, velocity = "darcy" }
        boundary.default.value = 1
        time.steady = true
        probes.middle = [500]""",
        {"head.middle": np.sqrt((12**2 + 8**2) / 2 + 0.002 / 10 * 500**2)},
    ),
    Case(
        "A leak in a solved flow, with dispersion",
        "Wilson and Miller, J. Hydraul. Div. 104, 1978; problem 3 of MT3DMS",
        """mesh = { box = [[-150, 450], [-200, 200]], cells = [24, 16] }
        darcy = { conductivity = 2, boundary.default.value = "-0.05*x" }
        point_sources.leak = { at = [0, 0], rate = 100 }
        equation = { velocity = "darcy", capacity = 0.3, diffusion = 0, dispersivity = [10, 3] }
        boundary.default.value = 0
        time.end = 365
        probes = { on_axis = [100, 0], beside = [100, 30] }""",
        {"on_axis": leak(100, 0), "beside": leak(100, 30)},
        accuracy=1e-3,
    ),
    Case(
        "A chain of decay (species)",
        "Sun, Petersen and Clement, J. Contam. Hydrol. 35, 1999",
        """mesh = { box = [[0, 40]], cells = 10 }
        equation = { diffusion = 0.5, velocity = 1 }
        species.parent = { reaction = 0.2, boundary.xmin.value = 1 }
        species.daughter = { reaction = 0.1, source = "0.2*parent" }
        boundary = { xmin.value = 0, xmax.flux = 0 }
        time.steady = true
        probes.well = [10]""",
        {"parent.well": decayed(0.2), "daughter.well": 2 * (decayed(0.1) - decayed(0.2))},
    ),
    Case(
        "Fisher's travelling wave (nonlinear)",
        "Ablowitz and Zeppetella, Bull. Math. Biol. 41, 1979",
        """mesh = { box = [[-20, 30]], cells = 20 }
        formulas.wave = "(1 + exp(x/sqrt(6) - 5*t/6))^(-2)"
        equation = { diffusion = 1, source = "u*(1 - u)", initial = "wave" }
        boundary.default.value = "wave"
        time.end = 5
        probes.ahead = [9]""",
        {"ahead": (1 + np.exp(9 / 6**0.5 - 25 / 6)) ** -2},
    ),
    Case(
        "A heated half-space whose κ and capacity rise with u",
        "Kirchhoff's transformation, in Carslaw and Jaeger, Conduction of Heat in Solids, 1959",
        """mesh = { box = [[0, 10]], cells = 20 }
        equation = { diffusion = "1 + u/2", capacity = "1 + u/2" }
        boundary = { xmin.flux = -1, xmax.flux = 0 }
        time.end = 1
        probes.face = [0]""",
        {"face": 2 * (np.sqrt(1 + 2 / np.sqrt(np.pi)) - 1)},
    ),
    Case(
        "A cube that is heated evenly (3D, the iterative solver)",
        "Fourier's series",
        """mesh = { box = [[0, 1], [0, 1], [0, 1]], cells = 4 }
        equation = { diffusion = 1, source = 1 }
        boundary.default.value = 0
        time.steady = true
        method.solver = "iterative"
        probes.centre = [0.5, 0.5, 0.5]""",
        {"centre": centre_of_cube()},
        accuracy=1e-3,
    ),
]


def solved(case: Case) -> ehdg.Result:
    """With the degree and the steps left to the accuracy."""
    tables = tomllib.loads(case.text)
    tables["time"] = {key: value for key, value in tables["time"].items() if key in ("end", "steady")}
    tables["method"] = {"accuracy": case.accuracy, "solver": tables.get("method", {}).get("solver", "auto")}
    return ehdg.solve(ehdg.Problem(**tables))


def main() -> bool:
    rows = ["| Problem | Source | Output | Right | Ours | Difference | Our budget |", "|---" * 7 + "|"]
    all_agree = True
    for case in CASES:
        result, title = solved(case), f"{case.name} | {case.source}"
        for name, right in case.right.items():
            (ours,), budget = result.outputs[name], result.error_budget[name]["total"]
            all_agree &= abs(ours - right) <= case.doubt + case.accuracy * abs(right)
            rows.append(f"| {title} | `{name}` | {right:.6g} | {ours:.6g} | {ours - right:.1e} | {budget:.1e} |")
            title = " | "
            print(rows[-1], flush=True)
    PAGE.write_text(PAGE.read_text("utf-8").partition("| Problem |")[0] + "\n".join(rows) + "\n", "utf-8")
    return all_agree


if __name__ == "__main__":
    sys.exit(not main())
