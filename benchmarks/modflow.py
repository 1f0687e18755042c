"""The bundled problem `spill` against MODFLOW 6, flow and transport, at equal error in the breakthrough curves.

    python benchmarks/modflow.py [MF6]        needs: pip install flopy, and the program mf6 (conda-forge: modflow6)

Both get the same fields, constant on the squares of the mesh. The curves are u at the well and the flow into the river.
An error is the greatest over both curves, their times and the members that are checked, over the curve's peak. Each
side gets the cheapest of its settings that meets an error. Ours is the time of a whole process for all members.
MODFLOW's is that of its executable alone for the checked members, scaled to all and divided by the cores.
"""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import flopy
import numpy as np
from harness import best_run
from scipy.interpolate import RegularGridInterpolator

import ehdg_codegen as ehdg
from ehdg_codegen.api.problem import definition_of
from ehdg_codegen.problem.document.files import find_problem

SQUARES, SIDE, WELL = (50, 25), 4.0, (122, 49)
END, LEAK, TIMES = 600, 100, np.arange(100, 601, 20)
CHECKED, TARGETS = 4, (0.1, 0.03)

# Degree, how often the cells are split, scheme and steps.
OURS = [(degree, 0, "bdf2", steps) for degree in (0, 1, 2) for steps in (30, 60, 120)]
FINER = [(2, 0, "sdirk4", 30), (2, 1, "sdirk4", 60), (3, 1, "sdirk4", 120)]  # the last is the reference
# Cells along a square's side, the scheme of advection, steps of Euler's, and whether XT3D takes the cross terms.
THEIRS = [(1, "central", steps, xt3d) for steps in (60, 120, 240, 480) for xt3d in (False, True)]
THEIRS += [(1, "tvd", 240, True), (1, "utvd", 240, True)]
THEIRS += [(2, "central", steps, xt3d) for steps in (120, 480, 960) for xt3d in (False, True)]
THEIRS += [(3, "central", 1920, True)]


def grid_fields() -> np.ndarray:
    """(members, x, y): the mean of each square's two triangles."""
    problem = definition_of("spill")
    (field,) = problem.fields.values()
    square = np.ravel_multi_index(tuple((problem.mesh.midpoints // SIDE).astype(int).T), SQUARES)
    return np.array([np.bincount(square, row) / 2 for row in field.rows(problem.members.index)]).reshape(-1, *SQUARES)


def write_study(folder: Path, logk: np.ndarray) -> Path:
    folder.mkdir()
    np.save(folder / "logk.npy", logk)
    text = find_problem("spill").read_text()
    text = text.replace(text[text.index("covariance") : text.index("[darcy]")], 'file = "logk.npy"\non = "grid"\n\n')
    (folder / "spill.toml").write_text(f"{text[: text.index('[output]')]}[output]\nhistory = true\n")
    return folder / "spill.toml"


def our_curves(study: Path, degree: int, refine: int, scheme: str, steps: int) -> np.ndarray:
    """(curves, times, members)"""
    history = ehdg.solve(
        ehdg.load(study, degree=degree, refine=refine, scheme=scheme, steps=steps), history=True
    ).history
    rows = np.searchsorted(history.times, TIMES - 1e-6)
    return np.array([history.outputs["well"][rows], history.flows["xmax"][rows]])


def run(simulation: flopy.mf6.MFSimulation, program: str) -> float:
    simulation.write_simulation(silent=True)
    start = time.perf_counter()
    subprocess.run([program], cwd=simulation.sim_path, check=True, capture_output=True)
    return time.perf_counter() - start


def their_member(folder: Path, program: str, logk: np.ndarray, cuts: int, scheme: str, steps: int, xt3d: bool) -> tuple:
    """The curves and the seconds. The flow is solved once, and the transport reads it."""
    k, size, mf = 10 * np.exp(np.kron(logk, np.ones((cuts, cuts)))).T[::-1], SIDE / cuts, flopy.mf6
    rows, columns = k.shape
    x, y = size * (np.arange(columns) + 0.5), size * (rows - 0.5 - np.arange(rows))
    grid = {"nrow": rows, "ncol": columns, "delr": size, "delc": size, "top": 1, "botm": 0, "nogrb": True}

    flow = mf.MFSimulation(sim_ws=folder / "flow", verbosity_level=0)
    mf.ModflowTdis(flow)
    mf.ModflowIms(flow, outer_dvclose=1e-6, inner_dvclose=1e-7, inner_maximum=1000, rcloserecord=1e-5)
    model = mf.ModflowGwf(flow, modelname="flow", save_flows=True)
    mf.ModflowGwfdis(model, **grid)
    mf.ModflowGwfic(model, strt=11)
    mf.ModflowGwfnpf(model, k=k, save_specific_discharge=True, save_saturation=True)
    ends = [((0, row, end), head, 2 * k[row, end]) for row in range(rows) for end, head in ((0, 12), (columns - 1, 10))]
    mf.ModflowGwfghb(model, stress_period_data=ends)  # the heads hold on the faces, half a cell away
    saved = [("HEAD", "ALL"), ("BUDGET", "ALL")]
    mf.ModflowGwfoc(model, head_filerecord="flow.hds", budget_filerecord="flow.bud", saverecord=saved)
    seconds = run(flow, program)
    outflows = 2 * k[:, -1] * (model.output.head().get_data()[0, :, -1] - 10)

    transport, leaking = mf.MFSimulation(sim_ws=folder / "transport", verbosity_level=0), steps * LEAK // END
    mf.ModflowTdis(transport, nper=2, perioddata=[(LEAK, leaking, 1), (END - LEAK, steps - leaking, 1)])
    closure = {"outer_dvclose": 1e9 if scheme == "central" else 1e-2, "inner_dvclose": 1e-4, "rcloserecord": 1e-2}
    mf.ModflowIms(transport, linear_acceleration="BICGSTAB", inner_maximum=200, outer_maximum=100, **closure)
    model = mf.ModflowGwt(transport, modelname="spill")
    mf.ModflowGwtdis(model, **grid)
    mf.ModflowGwtic(model, strt=0)
    mf.ModflowGwtadv(model, scheme=scheme)
    mf.ModflowGwtdsp(model, alh=4, ath1=0.4, xt3d_off=not xt3d)
    mf.ModflowGwtmst(model, porosity=0.25)
    mf.ModflowGwtssm(model)
    mf.ModflowGwtfmi(model, packagedata=[("GWFHEAD", "../flow/flow.hds"), ("GWFBUDGET", "../flow/flow.bud")])
    shares = np.outer(
        *(np.clip((half - abs(at - mid)) / size + 0.5, 0, 1) for at, mid, half in ((y, 50, 10), (x, 32, 8)))
    )
    tank = [((0, *cell), 0.2 * size**2 * shares[tuple(cell)]) for cell in np.argwhere(shares).tolist()]
    mf.ModflowGwtsrc(model, stress_period_data={0: tank, 1: []})
    every = [("CONCENTRATION", "FREQUENCY", steps * 20 // END)]
    mf.ModflowGwtoc(model, concentration_filerecord="spill.ucn", saverecord=every)
    seconds += run(transport, program)
    u = model.output.concentration().get_alldata()[-len(TIMES) :, 0]
    well = RegularGridInterpolator((y, x), u.transpose(1, 2, 0))(WELL[::-1])
    return np.array([well, u[:, :, -1] @ outflows]), seconds


def main(program: str, folder: Path) -> None:
    logk, cores = grid_fields(), len(os.sched_getaffinity(0))
    few, everyone = write_study(folder / "few", logk[:CHECKED]), write_study(folder / "all", logk)
    reference = our_curves(few, *FINER[-1])

    def errors(curves: np.ndarray) -> np.ndarray:
        return np.abs(curves - reference).max(axis=(1, 2)) / reference.max(axis=(1, 2))

    print(f"{'':9}{'settings':28}{'well':>8}{'river':>8}{'seconds':>9}")
    found: dict[str, list[tuple[float, float, tuple]]] = {"ehdg": [], "MODFLOW": []}
    for name, settings in [
        *zip(itertools.repeat("ehdg"), OURS + FINER[:-1]),
        *zip(itertools.repeat("MODFLOW"), THEIRS),
    ]:
        if name == "MODFLOW":
            runs = [their_member(folder, program, field, *settings) for field in logk[:CHECKED]]
            error = errors(np.stack([curves for curves, _ in runs], axis=-1))
            seconds = np.mean([each for _, each in runs]) * len(logk) / cores
        else:
            error, seconds = errors(our_curves(few, *settings)), np.inf
            if settings in OURS and error.max() <= max(TARGETS):
                flags = "--degree", settings[0], "--scheme", settings[2], "--steps", settings[3]
                seconds = best_run(everyone, *flags).seconds
        found[name].append((seconds, error.max(), settings))
        print(f"{name:9}{settings!s:28}{error[0]:8.2%}{error[1]:8.2%}{seconds:9.1f}", flush=True)
    print()
    for target in TARGETS:
        ours, theirs = (min((run for run in runs if run[1] <= target), default=None) for runs in found.values())
        if ours and theirs:
            times = f"ehdg {ours[2]} {ours[0]:.1f} s, MODFLOW {theirs[2]} {theirs[0]:.0f} s"
            print(f"{target:.0%}: {times}, ratio {theirs[0] / ours[0]:.1f}")
        else:
            print(f"{target:.0%}: not reached by {'MODFLOW' if ours else 'ehdg'} with these settings")


if __name__ == "__main__":
    mf6 = shutil.which(sys.argv[1] if sys.argv[1:] else "mf6") or sys.exit("mf6 was not found. Give its path")
    with tempfile.TemporaryDirectory() as scratch:
        main(os.path.abspath(mf6), Path(scratch))
