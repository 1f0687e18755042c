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
from ehdg_codegen.solver.discrete import discretise
from ehdg_codegen.solver.linear.shared_solver import SharedSolver
from ehdg_codegen.solver.march.strategies import LAGGED
from ehdg_codegen.solver.measure.recording import Recording
from ehdg_codegen.solver.operator.equation import DiscreteEquation
from ehdg_codegen.solver.outcome import take_members
from ehdg_codegen.solver.policy.steppers import Steppers
from ehdg_codegen.solver.threads import ThreadPool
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


def factor_operations(equation: DiscreteEquation) -> float:
    """Of eliminating every front."""
    tree = equation.space.numbering.tree.c
    size, pivots = np.array([(node.size, node.pivots) for node in tree.nodes[0 : tree.node_count]], dtype=float).T
    return float(2 / 3 * np.sum(size**3 - (size - pivots) ** 3))


def cell_work(solver: SharedSolver) -> tuple[float, float]:
    """The operations and bytes of recovering and condensing every cell."""
    equation, width = solver.equation, solver.batch.width
    n, integrals = equation.sizes.cell, reference_integrals(equation.degree, equation.dim)
    sparse = sum(len(matrix[:, :n].todok()) for matrix in (*integrals.derivative, *integrals.trace))
    sparse += sum(len(matrix[:, :n].todok()) for matrix in integrals.trace) / 2  # the jump, of which there is one
    block = equation.form.c_inverse_size
    products = equation.sizes.local + 2 * (
        sparse + equation.dim * equation.sizes.q + max(equation.dim * block, equation.sizes.q)
    )
    doubles = (
        equation.sizes.local
        + block
        + equation.space.record.array("geometry").shape[1]
        + 2 * width * (equation.sizes.q + n)
    )
    step = solver._step.c
    for terms, applied in (
        (step.lag.c, max(equation.dim * block, equation.sizes.q)),
        (step.lag.velocity, n * (n - 1) + equation.sizes.trace * equation.sizes.facet),
        (step.loads.source, n),
        (step.loads.capacity, n if step.loads.capacity.size == 1 else n * n),
    ):
        products += terms.count * applied
        doubles += terms.size * (terms.shared + width * (terms.count - terms.shared))
    return 2 * products * width * equation.space.cell_count, 8 * doubles * equation.space.cell_count


def kernels_of(problem: Path, settings: dict, pool: ThreadPool) -> Iterator[tuple[str, float, float, float]]:
    """The name, seconds, operations and bytes of each kernel, on the problem's first batch."""
    definition = definition_of(problem, **settings)
    plan = prepare(discretise(definition, pool), "lagged", Recording(), pool)
    equation, steppers = (
        plan.discrete.system.first,
        Steppers(plan.discrete.policy, plan.discrete.batches(pool), Recording()),
    )
    group, some = steppers.new_group(plan.members, plan.bounds[0]), plan.groups[0][: steppers.batches.width]
    corrector = steppers.in_group(group, plan.members.take(some), take_members(plan.bounds[0], some), LAGGED).corrector
    corrector.start()
    corrector._submit(plan.discrete.system.steps.substeps(1)[0])
    solver = corrector.solver
    factors, sweeps, step = solver._factors, solver._sweeps, solver._step
    step.set(mode=C.ADVANCE)
    mean = group.matrix.coefficients(solver.batch, definition.time.at(1), 1 / definition.time.step)

    entries, rows = equation.space.numbering.factor_entries, 8 * equation.space.numbering.rows * solver.batch.width
    cell_operations, cell_bytes = cell_work(solver)
    solve_operations = 2 * entries * solver.batch.width
    yield "factor", fastest(lambda: factors.compute(mean, pool)), factor_operations(equation), 8 * entries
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
