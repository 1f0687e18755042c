"""Features in pairs. Each pair conserves mass and agrees with a plain run, or is refused by name.

    python tests/study/pairs.py [FEATURE ...]

tries every pair, or those with all of these features, in about five minutes.
"""

import itertools
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import meshio
import numpy as np

import ehdg_codegen as ehdg
from ehdg_codegen.output.checkpoints.store import Checkpoints

BASE = {
    "mesh": {"box": [[1, 2], [0, 1]], "cells": 6},
    "equation": {"diffusion": "k", "source": "q", "initial": "0.5*x"},
    "boundary": {"left": {"where": "x < 1.001", "value": 1}, "default": {"flux": 0}},
    "members": {"k": {"uniform": [0.5, 0.7]}, "q": {"uniform": [0.5, 1.5]}},
    "sampling": {"count": 16},
    "time": {"end": 1, "steps": 8},
    "probes": {"well": [1.6, 0.4]},
    "method": {"coupling": "separate"},
}
HEADS = {"in": {"where": "x < 1.001", "value": 1}, "out": {"where": "x > 1.999", "value": 0}, "default": {"flux": 0}}

# By dotted key. None removes it.
PHYSICS = {
    "species": {"species.a.reaction": 0.5, "species.b.source": "0.5*a"},
    "two-way species": {"species.a.source": "q + b - 2*a", "species.b.source": "2*a - b"},
    "nonlinear": {"equation.reaction": "0.3*u", "equation.capacity": "1 + u^2/4"},
    "solved flow": {"darcy": {"conductivity": "k", "boundary": HEADS}, "equation.velocity": "darcy"},
    "dispersion": {"equation.dispersivity": [0.2, 0.05]},
    "axisymmetric": {"mesh.axisymmetric": True},
    "periodic": {"boundary.ymin.periodic": "ymax"},
    "random field": {"fields.g": {"covariance": "gaussian", "length": 1, "std": 0.3}, "equation.diffusion": "k*exp(g)"},
    "quadrilaterals": {"mesh.box": None, "mesh.cells": None, "mesh.file": "quads.msh"},
    "cut mesh": {"mesh.marked": [], "region.far": {"where": "x > 1.73 + y*(1 - y)/4", "diffusion": "2*k"}},
    "dated series": {
        "time.start": "2024-02-28",
        "time.unit": "days",
        "series.rain.file": "rain.csv",
        "point_sources.pump": {"at": [1.2, 0.8], "rate": "0.05*rain"},
    },
    "quantities": {"quantities": {"stock": {"mean": "u^2"}, "peak": {"of": "well", "over_time": "max"}}},
    "unequal steps": {"time.growth": 1.2, "time.scheme": "bdf2"},
    "sdirk4": {"time.scheme": "sdirk4"},
    "steady start": {"equation.initial": "steady", "boundary.left.value": "1 + t"},
    "steady": {"time.steady": True, "time.end": None, "time.steps": None, "equation.initial": None},
}  # fmt: skip
SETTINGS = {  # each with how far it may move an output
    "iterative": ({"method.solver": "iterative"}, 1e-6),
    "single": ({"method.precision": "single"}, 1e-3),
    "lagged": ({"method.coupling": "lagged"}, 0.05),
    "auto": ({"method.coupling": "auto"}, 0.03),
    "converged": ({"method.coupling": "converged"}, 1e-6),
    "accuracy": ({"method.accuracy": 0.01, "time.steps": None, "time.growth": None}, 0.01),
}
REFUSED = {  # with words of the message
    ("two-way species", "iterative"): ("iterative", "species"),
    ("iterative", "lagged"): ("iterative", "lagged"),
    ("random field", "model"): ("'g'", "model"),
    **{(name, "steady"): ("steady",) for name in ("dated series", "quantities", "unequal steps", "sdirk4")},
}


def tables_of(features, folder, changes=()):
    tables = pickle.loads(pickle.dumps(BASE))
    if "dispersion" in features:
        tables["equation"]["velocity"] = [0, 0] if "axisymmetric" in features else [0.5, 0]
    for change in [*(PHYSICS[name] for name in features if name in PHYSICS), *changes]:
        for path, value in change.items():
            *parents, key = path.split(".")
            table = tables
            for parent in parents:
                table = table.setdefault(parent, {})
            table[key] = str(folder / value) if key == "file" else value
            if value is None:
                del table[key]
    return tables


def write_inputs(folder):
    (folder / "rain.csv").write_text("date,rain\n2024-02-28,0\n2024-02-28 12:00,2\n2024-03-01,1\n")
    index = np.arange(49).reshape(7, 7)
    points = np.array([[1 + i / 6, j / 6, 0] for i, j in np.ndindex(7, 7)])
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1).reshape(-1, 4)
    lines = [np.column_stack([index[:-1, j], index[1:, j]]) for j in (0, -1)]
    tags = [np.full(36, 3), np.full(6, 1), np.full(6, 2)]
    mesh = meshio.Mesh(
        points,
        [("quad", quads), *(("line", line) for line in lines)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"ymin": [1, 1], "ymax": [2, 1]},
    )
    meshio.write(folder / "quads.msh", mesh, "gmsh22", binary=False)


def probe_of(outputs):
    return "b.well" if "b.well" in outputs else "well"


def solved(problem, plain, tolerance, folder, comm):
    result = ehdg.solve(problem, history=True, comm=comm)
    assert_near(result.outputs, plain.outputs, tolerance)
    for name in (name for name in result.balance if name.endswith("imbalance")):
        scale = max(np.abs(amounts).max() for amounts in result.balance.values())
        assert np.abs(result.balance[name]).max() <= max(tolerance, 1e-7) * scale, name


def assert_near(got, wanted, tolerance):
    for name in (name for name in got if not name.endswith(("u_min", "u_max"))):
        np.testing.assert_allclose(got[name], wanted[name], 0, tolerance * np.abs(wanted[name]).max() + 1e-9, name)


def reported(problem, plain, tolerance, folder, comm):
    result = ehdg.solve(problem, out=folder / "out", estimate=True, comm=comm)
    assert_near(result.outputs, plain.outputs, tolerance)
    name = probe_of(plain.outputs)
    assert 0 < result.error_budget[name]["total"] < 0.2 * plain.outputs[name].max()
    assert name in (folder / "out" / "report.html").read_text("utf-8")
    assert len(meshio.read(min((folder / "out").glob("fields*.vtu"))).point_data) >= 4


def resumed(problem, plain, tolerance, folder, comm):
    save = Checkpoints.save

    def interrupted(self, finished, under_way):
        save(self, finished, under_way)
        if not under_way or under_way["step"] >= 2:
            raise KeyboardInterrupt

    with mock.patch("ehdg_codegen.api.run.write_results", lambda *_: None):
        with (
            mock.patch.object(Checkpoints, "save", interrupted),
            mock.patch.dict(os.environ, EHDG_CHECKPOINT_SECONDS="0"),
        ):
            try:
                if not comm or not comm.rank:
                    ehdg.solve(problem, out=folder / "out", threads=1)
                    raise AssertionError("it was not interrupted")
            except KeyboardInterrupt:
                pass
        result = ehdg.solve(problem, out=folder / "out", resume=True, comm=comm)
    assert_near(result.outputs, ehdg.solve(problem, history=True).outputs, 1e-7)
    assert_near(result.outputs, plain.outputs, tolerance)


def pickled(problem, plain, tolerance, folder, comm):
    result = pickle.loads(pickle.dumps(ehdg.solve(pickle.loads(pickle.dumps(problem)), comm=comm)))
    name = probe_of(plain.outputs)
    there = result.evaluate([BASE["probes"]["well"]], member=3, species="b" if name == "b.well" else None)
    found = there.u_star if result.chosen else there.u
    assert abs(found[0] - plain.outputs[name][3]) <= tolerance * plain.outputs[name].max() + 1e-9


def modelled(problem, plain, tolerance, folder, comm):
    name = probe_of(plain.outputs)
    rows = np.column_stack(list(plain.members.values()))
    assert_near({name: ehdg.Model(problem, [name])(rows)[:, 0]}, plain.outputs, max(tolerance, 1e-6))


def sensitive(problem, plain, tolerance, folder, comm):
    """The probe feels the source's rate, and the head does not."""
    total = ehdg.sensitivity(problem, comm=comm).total_order
    assert total[probe_of(plain.outputs)]["q"] > 0.01
    assert not total.get("head.well", {"q": 0})["q"] > 1e-6


def calibrated(problem, plain, tolerance, folder, comm):
    name = probe_of(plain.outputs)
    seen, spread = np.quantile(plain.outputs[name], 0.8), plain.outputs[name].std()
    data = {"output": [name], "value": [seen], "sd": [spread / 4]}
    fitted = ehdg.calibrate(problem, data | ({} if plain.as_dict()["settings"]["steady"] else {"t": [1]}), comm=comm)
    forecast = ehdg.solve(fitted.problem).outputs[name]
    assert abs(forecast.mean() - seen) < spread / 3 + tolerance * seen and forecast.std() < spread / 2


STUDIES = {
    "report": reported,
    "resume": resumed,
    "pickle": pickled,
    "model": modelled,
    "sensitivity": sensitive,
    "calibration": calibrated,
}
_EITHER = [{"species", "two-way species"}, {"lagged", "auto", "converged"}, set(STUDIES), {"model", "mpi"}]
_EITHER.append({"steady start", "steady"})
FEATURES = [*PHYSICS, *SETTINGS, *STUDIES, "mpi"]
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if not any(set(pair) <= either for either in _EITHER)]
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}")


def check(features, folder, comm=None):
    if not comm:
        write_inputs(folder)
    if "mpi" in features and not comm:
        command = [MPIEXEC, "-n", "2", sys.executable, "-m", "mpi4py", __file__, "--rank", folder, *features]
        subprocess.run(command, check=True, timeout=600, stdin=subprocess.DEVNULL)
        return
    changes = [SETTINGS[name][0] for name in features if name in SETTINGS]
    tolerance = sum(SETTINGS[name][1] for name in features if name in SETTINGS) + 1e-7
    study = next((STUDIES[name] for name in features if name in STUDIES), solved)
    finer = {"method.degree": 4, "time.scheme": "sdirk4", "time.steps": 32} if "accuracy" in features else {}
    finer = {"method.degree": 4} if finer and "steady" in features else finer
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ehdg.EhdgWarning)
        try:
            plain = ehdg.solve(ehdg.Problem(**tables_of(features, folder, [finer])))
            study(ehdg.Problem(**tables_of(features, folder, changes)), plain, tolerance, folder, comm)
        except ehdg.InputError as error:
            if features not in REFUSED:
                raise
            assert all(word in str(error) for word in REFUSED[features]), error
        else:
            assert features not in REFUSED


def try_all(features):
    failed = []
    sys.setswitchinterval(1e-5)  # so that races between threads show
    for pair in (pair for pair in PAIRS if set(features) <= set(pair)):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                check(pair, Path(scratch))
            except Exception as error:
                failed.append(pair)
                print(pair, type(error).__name__, " ".join(str(error).split())[:400], flush=True)
    return failed


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        from mpi4py import MPI

        check(tuple(sys.argv[3:]), Path(sys.argv[2]), MPI.COMM_WORLD)
    else:
        sys.exit(bool(try_all(sys.argv[1:])))
