"""The hot kernels' GFLOP/s and GB/s, beside this machine's measured peaks.

Operations are counted from the sizes of the products, for whole vectors. Bytes are the least that a pass must move:
each array once for reading and once more if it is written.
"""

import ctypes
import shutil
import tempfile
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from harness import FOLDER

from ehdg_codegen.api.problem import definition_of
from ehdg_codegen.compiler.cache import write_sources
from ehdg_codegen.compiler.libraries import C
from ehdg_codegen.compiler.records import aligned_zeros
from ehdg_codegen.compiler.render import common_sources
from ehdg_codegen.compiler.toolchain import find_toolchain
from ehdg_codegen.solver.coupling.strategies import LAGGED
from ehdg_codegen.solver.measure.recorder import Recording
from ehdg_codegen.solver.space.discretisation import Discretisation
from ehdg_codegen.solver.space.memory import batch_width
from ehdg_codegen.solver.system import discretise
from ehdg_codegen.solver.threads import ThreadPool
from ehdg_codegen.solver.time.stepper import Stepper
from ehdg_codegen.solver.time_loop import TimeLoop
from ehdg_codegen.study.preparation import prepare
from ehdg_codegen.symbolic.integrals import reference_integrals


def fastest(task: Callable[[], object]) -> float:
    """The least seconds of a few calls."""
    return min(timeit.repeat(task, number=1, repeat=6))


def peaks(pool: ThreadPool) -> tuple[float, float]:
    """Operations and bytes per second, on all threads."""
    toolchain, rounds = find_toolchain(), 20_000_000
    with tempfile.TemporaryDirectory() as scratch:
        write_sources(common_sources(), Path(scratch))
        toolchain.build(Path(shutil.copy(FOLDER / "peaks.c", scratch)), Path(scratch, "peaks.so"))
        library = ctypes.CDLL(f"{scratch}/peaks.so")
    arrays = [aligned_zeros(2, 2**25 // toolchain.lanes, toolchain.lanes) for _ in range(pool.size)]
    for array in arrays:
        array[...] = 1

    def compute(_: int) -> None:
        library.multiply_add(ctypes.c_long(rounds), ctypes.c_double(0.5))

    def stream(thread: int) -> None:
        library.stream(ctypes.c_void_p(arrays[thread].ctypes.data), ctypes.c_long(arrays[thread].shape[1]))

    operations, moved = pool.size * rounds * 24 * toolchain.lanes, pool.size * 1.5 * arrays[0].nbytes
    return (
        operations / fastest(lambda: pool.each(compute, pool.size)),
        moved / fastest(lambda: pool.each(stream, pool.size)),
    )


def factor_operations(hdg: Discretisation) -> float:
    """Of eliminating every front."""
    tree = hdg.numbering.tree.c
    size, pivots = np.array([(node.size, node.pivots) for node in tree.nodes[0 : tree.node_count]], dtype=float).T
    return float(2 / 3 * np.sum(size**3 - (size - pivots) ** 3))


def cell_work(stepper: Stepper) -> tuple[float, float]:
    """The operations and bytes of recovering and condensing every cell."""
    hdg, width = stepper.hdg, stepper.batch.width
    n, integrals = hdg.sizes.cell, reference_integrals(hdg.degree, hdg.dim)
    sparse = sum(len(matrix[:, :n].todok()) for matrix in (*integrals.derivative, *integrals.trace))
    sparse += sum(len(matrix[:, :n].todok()) for matrix in integrals.trace) / 2  # the jump, of which there is one
    block = hdg.c_inverse_size
    products = hdg.sizes.local + 2 * (sparse + hdg.dim * hdg.sizes.q + max(hdg.dim * block, hdg.sizes.q))
    doubles = hdg.sizes.local + block + hdg.layout.geometry.shape[1] + 2 * width * (hdg.sizes.q + n)
    step = stepper.step.c
    for terms, applied in (
        (step.lag.c, max(hdg.dim * block, hdg.sizes.q)),
        (step.lag.velocity, n * (n - 1) + hdg.sizes.trace * hdg.sizes.facet),
        (step.loads.source, n),
        (step.loads.capacity, n if step.loads.capacity.size == 1 else n * n),
    ):
        products += terms.count * applied
        doubles += terms.size * (terms.shared + width * (terms.count - terms.shared))
    return 2 * products * width * hdg.layout.count, 8 * doubles * hdg.layout.count


def kernels_of(problem: Path, settings: dict, pool: ThreadPool) -> Iterator[tuple[str, float, float, float]]:
    """The name, seconds, operations and bytes of each kernel, on the problem's first batch."""
    definition = definition_of(problem, **settings)
    hdg = discretise(definition, pool)
    plan = prepare(hdg, definition.members, "lagged", Recording(), pool)
    everyone = plan.groups[0]
    matrix = plan.matrix(everyone)
    loop = TimeLoop(plan.job(matrix, everyone[: batch_width(hdg)], LAGGED), Recording(), pool)
    stepper = loop.stepper
    stepper.start()
    stepper.begin(hdg.steps.solves(1)[0], is_read=False)
    factors, sweeps, step = stepper._factors, stepper.sweeps, stepper.step
    step.set(mode=C.ADVANCE)
    mean = matrix._coefficients(stepper.batch, definition.time.at(1), 1 / definition.time.step)

    entries, rows = hdg.numbering.factor_entries, 8 * hdg.numbering.rows * stepper.batch.width
    cell_operations, cell_bytes = cell_work(stepper)
    solve_operations = 2 * entries * stepper.batch.width
    yield "factor", fastest(lambda: factors.compute(mean, pool)), factor_operations(hdg), 8 * entries
    seconds = fastest(lambda: sweeps.run(factors.lu, pool, backward=True, forward=True))
    yield "solves", seconds, solve_operations, 8 * entries + 4 * rows
    yield "cells", fastest(lambda: sweeps.run(factors.lu, pool, step=step)), cell_operations, cell_bytes + 3 * rows
    seconds = fastest(lambda: sweeps.run(factors.lu, pool, backward=True, step=step, forward=True))
    yield "fused step", seconds, solve_operations + cell_operations, 8 * entries + cell_bytes + 4 * rows


def print_kernels(problems: dict[str, tuple[Path, dict]]) -> None:
    """A row for each kernel of each problem."""
    with ThreadPool(None) as pool:
        most_operations, most_bytes = peaks(pool)
        print(f"\npeaks on {pool.size} threads: {most_operations / 1e9:.0f} GFLOP/s, {most_bytes / 1e9:.0f} GB/s")
        print(f"{'':24}{'ms':>8}{'GFLOP/s':>9}{'of peak':>9}{'GB/s':>8}{'of peak':>9}")
        for name, (problem, settings) in problems.items():
            for kernel, seconds, operations, moved in kernels_of(problem, settings, pool):
                print(
                    f"{name:12}{kernel:12}{1e3 * seconds:8.1f}"
                    f"{operations / seconds / 1e9:9.1f}{operations / seconds / most_operations:9.0%}"
                    f"{moved / seconds / 1e9:8.1f}{moved / seconds / most_bytes:9.0%}",
                    flush=True,
                )
