"""Seeded problems whose probes, integrals and flows are known in closed form, for the promise of `accuracy`.

python tests/study/accuracy/closed_forms.py FIRST LAST prints how well the promise is kept over those seeds.
"""

import sys
import warnings

import numpy as np
from scipy.special import erfc, erfcx, exp1

import ehdg_codegen as ehdg


def wall(random, k, level):
    """A sudden rise at the face of a thick wall."""
    end, x = 10 ** random.uniform(-3.5, -2.2), random.uniform(0.005, 0.08)
    tables = {
        "mesh": {"box": [[0, 1]], "cells": int(random.integers(2, 20))},
        "equation": {"diffusion": "k", "initial": level},
        "boundary": {"xmin": {"value": level + 1}, "xmax": {"flux": 0}},
        "time": {"end": end},
        "probes": {"p": [x]},
    }
    depth = 2 * np.sqrt(k * end)
    return tables, {"p": erfc(x / depth), "integral": depth / np.pi**0.5, "flow.xmin": -np.sqrt(k / np.pi / end)}


def front(random, k, level):
    """Ogata and Banks's column."""
    d, x, v = k * 10 ** random.uniform(-3.3, -2), random.uniform(0.2, 0.45), random.uniform(0.3, 0.4)
    tables = {
        "mesh": {"box": [[0, 2]], "cells": int(random.integers(5, 30))},
        "equation": {"diffusion": f"k*{d[0] / k[0]}", "velocity": v, "initial": level},
        "boundary": {"xmin": {"value": level + 1}, "xmax": {"flux": 0}},
        "time": {"end": 1},
        "probes": {"p": [x]},
    }
    behind, ahead = (x - v) / (2 * d**0.5), (x + v) / (2 * d**0.5)
    return tables, {"p": (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2}


def puff(random, k, level):
    """A Gaussian cloud that drifts, spreads and decays in the plane."""
    width, at, rate = random.uniform(0.04, 0.07), random.uniform(0.48, 0.6, 2), random.uniform(0, 2)
    tables = {
        "mesh": {"box": [[0, 1]] * 2, "cells": int(random.integers(3, 9))},
        "equation": {
            "diffusion": "0.001*k",
            "velocity": [0.15, 0.1],
            "reaction": rate,
            "source": rate * level,
            "initial": f"{level} + exp(-((x - 0.4)^2 + (y - 0.42)^2)/{2 * width**2})",
        },
        "boundary": {"default": {"value": level}},
        "time": {"end": 1},
        "probes": {"p": at},
    }
    spread, peak = width**2 + 0.002 * k, np.exp(-rate) * width**2
    p = peak / spread * np.exp(-np.sum((at - [0.55, 0.52]) ** 2) / 2 / spread)
    return tables, {"p": p, "integral": 2 * np.pi * peak + 0 * k}


def pulses(random, k, level):
    """A tank that is fed for a moment, and then by a series."""
    start, length, stop = random.uniform(0.1, 0.8), 10 ** random.uniform(-6, -1), random.uniform(0.85, 0.99)
    source = f"(t > {start} and t < {start + length})/{length} + feed"
    tables = {
        "mesh": {"box": [[0, 1]], "cells": 3},
        "equation": {"diffusion": 1, "reaction": "5*k", "source": f"5*k*{level} + {source}", "initial": level},
        "boundary": {"default": {"flux": 0}},
        "series": {"feed": {"t": [0, stop, 1], "values": [2, 0, 0], "between": "held"}},
        "time": {"end": 1},
        "probes": {"p": [0.3]},
    }
    r = 5 * k
    u = np.exp(-r * (1 - start)) * np.expm1(r * length) / r / length + 2 * np.exp(-r) * np.expm1(r * stop) / r
    return tables, {"p": u, "integral": u}


def tide(random, k, level):
    """A wave that enters from a boundary."""
    omega, x = random.uniform(10, 120), random.uniform(0.02, 0.2)
    a = f"sqrt({omega}/(2*k))"
    tables = {
        "mesh": {"box": [[0, 1]], "cells": int(random.integers(2, 10))},
        "equation": {"diffusion": "k", "initial": f"{level} + 1 + exp(-{a}*x)*cos({a}*x)"},
        "boundary": {"default": {"value": f"{level} + 1 + exp(-{a}*x)*cos({omega}*t - {a}*x)"}},
        "time": {"end": 1},
        "probes": {"p": [x]},
    }
    depth = np.sqrt(omega / 2 / k) * x
    return tables, {"p": 1 + np.exp(-depth) * np.cos(omega - depth)}


def layer(random, k, level):
    """A steady boundary layer, in 1 to 3 dimensions."""
    dim, speed = int(random.integers(1, 4)), 10 ** random.uniform(0, 1.3)
    x = 1 - random.uniform(0.2, 1) / max(speed, 2)
    tables = {
        "mesh": {"box": [[0, 1]] * dim, "cells": 2},
        "equation": {"diffusion": "k", "velocity": [speed, 0, 0][:dim]},
        "boundary": {"xmin": {"value": level}, "xmax": {"value": level + 1}, "default": {"flux": 0}},
        "time": {"steady": True},
        "probes": {"p": [x, 0.3, 0.6][:dim]},
    }
    return tables, {"p": np.expm1(speed * x / k) / np.expm1(speed / k), "integral": k / speed - 1 / np.expm1(speed / k)}


def well(random, k, level):
    """A point source in a square, by the series of Green's function."""
    source, at = random.uniform(0.3, 0.45, 2), random.uniform(0.6, 0.8, 2)
    tables = {
        "mesh": {"box": [[0, 1]] * 2, "cells": int(random.integers(3, 9))},
        "equation": {"diffusion": "k"},
        "boundary": {"default": {"value": level}},
        "point_sources": {"well": {"at": source, "rate": 1}},
        "time": {"steady": True},
        "probes": {"p": at},
    }
    n = np.pi * np.arange(1, 100)
    across = np.sinh(n * source[1]) * np.sinh(n * (1 - at[1])) / np.sinh(n) / n
    return tables, {"p": 2 * np.sum(np.sin(n * source[0]) * np.sin(n * at[0]) * across) / k}


def piezometer(random, k, level):
    """A probe in or beside the cell of a pumped well, by Theis."""
    source, angle, r = random.uniform(-0.1, 0.1, 2), random.uniform(0, 6.3), 10 ** random.uniform(-2.7, -1.3)
    tables = {
        "mesh": {"box": [[-1, 1]] * 2, "cells": int(random.integers(4, 12))},
        "equation": {"diffusion": "k", "initial": level},
        "boundary": {"default": {"value": level}},
        "point_sources": {"well": {"at": source, "rate": 1}},
        "time": {"end": 0.01},
        "probes": {"p": source + r * np.array([np.cos(angle), np.sin(angle)])},
    }
    return tables, {"p": exp1(r**2 / (0.04 * k)) / (4 * np.pi * k)}


def corner(random, k, level):
    """Four materials that meet in a point, by Keller's duality."""
    contrast = 10 ** random.uniform(0.3, 1.1)
    tables = {
        "mesh": {"box": [[0, 1]] * 2, "cells": int(random.integers(2, 7))},
        "equation": {"diffusion": 1},
        "region": {"good": {"where": "(x - 0.5)*(y - 0.5) > 0", "diffusion": f"{contrast}*k"}},
        "boundary": {"xmin": {"value": level + 1}, "xmax": {"value": level}, "default": {"flux": 0}},
        "time": {"steady": True},
    }
    return tables, {"flow.xmax": np.sqrt(contrast * k)}


def slanted(random, k, level):
    """Two layers whose interface crosses the cells at a slant, in 1 to 3 dimensions."""
    dim, contrast = int(random.integers(1, 4)), 10 ** random.uniform(-2, 2)
    normal, at = random.uniform(0.3, 1, dim), random.uniform(0.1, 0.9, dim)
    start = normal.sum() * random.uniform(0.3, 0.7)
    depth = " + ".join(f"{weight}*{axis}" for weight, axis in zip(normal, "xyz", strict=False)) + f" - {start}"
    tables = {
        "mesh": {"box": [[0, 1]] * dim, "cells": int(random.integers(2, 4 if dim == 3 else 9))},
        "equation": {"diffusion": 1},
        "region": {"far": {"where": f"{depth} > 0", "diffusion": f"{contrast}*k"}},
        "boundary": {"default": {"value": f"{level} + 2 + min({depth}, 0) + max({depth}, 0)/({contrast}*k)"}},
        "time": {"steady": True},
        "probes": {"p": at},
    }
    beyond = normal @ at - start
    return tables, {"p": 2 + min(beyond, 0) + max(beyond, 0) / (contrast * k)}


def inclusion(random, k, level):
    """A disc that the mesh does not follow, in a uniform gradient."""
    radius, contrast, x = random.uniform(0.3, 0.6), 10 ** random.uniform(-1, 1), random.uniform(0.05, 0.2)
    outside = f"x*(1 + {radius**2}*(1 - {contrast}*k)/(1 + {contrast}*k)/(x^2 + y^2))"
    tables = {
        "mesh": {"box": [[-1, 1]] * 2, "cells": int(random.integers(3, 9))},
        "equation": {"diffusion": 1},
        "region": {"disc": {"where": f"x^2 + y^2 < {radius**2}", "diffusion": f"{contrast}*k"}},
        "boundary": {"default": {"value": f"{level} + {outside}"}},
        "time": {"steady": True},
        "probes": {"p": [x, 0.1]},
    }
    return tables, {"p": 2 * x / (1 + contrast * k)}


def tail(random, k, level):
    """A reacting layer, whose thickness is log-normal over two decades or more."""
    x = 10 ** random.uniform(-2, -1)
    tables = {
        "mesh": {"box": [[0, 1]], "cells": int(random.integers(2, 12))},
        "equation": {"diffusion": "0.01*k^2", "reaction": 1, "source": level},
        "boundary": {"xmin": {"value": level + 1}, "xmax": {"flux": 0}},
        "time": {"steady": True},
        "probes": {"p": [x]},
    }
    depth = 0.1 * k
    p = np.exp(-x / depth) * (1 + np.exp(-2 * (1 - x) / depth)) / (1 + np.exp(-2 / depth))
    return tables, {"p": p, "integral": depth * np.tanh(1 / depth), "flow.xmin": -depth * np.tanh(1 / depth)}


def early_peak(random, k, level):
    """A slug that passes a probe early in a long run."""
    x, width = random.uniform(4, 8), random.uniform(0.1, 0.4)
    tables = {
        "mesh": {"box": [[-6, 14]], "cells": int(random.integers(15, 50))},
        "equation": {"diffusion": "0.05*k", "velocity": 0.5, "initial": f"{level} + exp(-x^2/{width})"},
        "boundary": {"xmin": {"value": level}, "xmax": {"flux": 0}},
        "time": {"end": 10 ** random.uniform(2, 4.5)},
        "probes": {"p": [x]},
        "quantities": {"peak": {"of": "p", "over_time": "max"}},
    }
    t = np.linspace(x, 3 * x, 100_001)[:, None]
    spread = width + 0.2 * k * t
    return tables, {"peak": np.max(np.sqrt(width / spread) * np.exp(-((x - t / 2) ** 2) / spread), axis=0)}


def leak(random, k, level):
    """A point source in a cube, whose sides have the values of one in open space."""
    source, way = random.uniform(-0.2, 0.2, 3), random.normal(size=3)
    r = random.uniform(0.1, 0.5)
    distance = "sqrt(" + " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", source, strict=True)) + ")"
    tables = {
        "mesh": {"box": [[-1, 1]] * 3, "cells": int(random.integers(2, 5))},
        "equation": {"diffusion": "k"},
        "boundary": {"default": {"value": f"{level} + 1/(4*pi*k*{distance})"}},
        "point_sources": {"leak": {"at": source, "rate": 1}},
        "time": {"steady": True},
        "probes": {"p": source + r * way / np.linalg.norm(way)},
    }
    return tables, {"p": 1 / (4 * np.pi * k * r)}


KINDS = wall, front, puff, pulses, tide, layer, well, piezometer, corner, slanted, inclusion, tail, early_peak, leak
FINEST = {well: 3e-4, piezometer: 1e-3, corner: 1e-3, inclusion: 1e-3, leak: 1e-2}  # accuracies, to keep runs short


def miss(seed):
    """Return the worst error over what the accuracy allows, and the first output's budget over its error."""
    random = np.random.default_rng(seed)
    k, level = np.exp(random.uniform(-0.5, 0.5, random.choice([1, 5, 60]))), float(random.choice([0, 293.15]))
    accuracy, kind = float(10 ** random.uniform(-4, -1.5)), KINDS[seed % len(KINDS)]
    k = np.exp(random.normal(0, 1.2, random.choice([100, 1000]))) if kind is tail else k
    tables, right = kind(random, k, level)
    method = {"accuracy": max(accuracy, FINEST.get(kind, 1e-3 * (len(tables["mesh"]["box"]) == 3)))}
    method |= {"accuracy_for": ["p"]} if kind is leak else {}  # whose norm converges slowly
    with warnings.catch_warnings(action="ignore"):
        result = ehdg.solve(ehdg.Problem(**tables, members={"k": k}, method=method), threads=1)
    length = np.prod(np.ptp(tables["mesh"]["box"], axis=1))
    got = {name: values - level * (length if name == "integral" else 1) for name, values in result.outputs.items()}
    got |= {f"flow.{name}": values for name, values in result.flows.items()}
    errors = {name: np.abs(got[name] - values).max() for name, values in right.items()}
    sizes = {name: np.abs(values).max() for name, values in right.items()}
    if kind in (slanted, inclusion):  # the least boundary value is not the level
        sizes["p"] = np.abs(result.outputs["p"] - result.outputs["u_min"]).max()
    if "p" in right and "point_sources" not in tables:
        sizes["p"] = max(sizes["p"], 0.01 * np.max(result.outputs["u_max"] - result.outputs["u_min"]))
    first = next(iter(right))
    worst = max(errors[name] / sizes[name] for name in right) / method["accuracy"]
    return worst, result.error_budget[first]["total"] / max(errors[first], 1e-300)


if __name__ == "__main__":
    seeds = np.arange(*map(int, sys.argv[1:]))
    misses, budgets = np.transpose([miss(seed) for seed in seeds])
    print(f"kept in {np.sum(misses <= 1)} of {len(seeds)}; the worst is {misses.max():.2f} times the accuracy")
    print(f"missed: {seeds[misses > 1]}; budget over error at 5, 50, 95%: {np.quantile(budgets, [0.05, 0.5, 0.95])}")
