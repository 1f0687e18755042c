"""Making a whole problem ready to solve: each of its equations, and what joins them."""

from dataclasses import replace

from ..compiler.toolchain import Toolchain, find_toolchain
from ..data.steps import Steps
from ..errors import InputError
from ..problem.definition import Definition
from .coupling.solver_choice import iteration_limit
from .flow import FlowSolver
from .space.discretisation import Discretisation, discretise_part
from .space.memory import lanes_that_fit
from .space.system import System
from .threads import ThreadPool

_LONG_RUN = 2e6  # cells times steps
_LARGE_MESH = 2e5  # cells
_LARGEST_ELEMENT = 256  # rows of the trace on one cell, whose matrix lies on a thread's stack


def discretise(problem: Definition, pool: ThreadPool, exact_in_time: bool = False) -> Discretisation:
    """That of the first equation, which leads to the others."""
    hdg = _discretised(problem, pool, exact_in_time, _toolchain_for(problem), None)
    narrower = hdg.toolchain.narrowed(lanes_that_fit(hdg))
    return hdg if narrower is hdg.toolchain else _discretised(problem, pool, exact_in_time, narrower, hdg)


def _toolchain_for(problem: Definition) -> Toolchain:
    """A long or large run of a few members is bound by memory, and repays the compile of narrower vectors."""
    is_long = problem.time.steps >= 20 and len(problem.mesh.cells) * problem.time.steps >= _LONG_RUN
    is_long |= len(problem.mesh.cells) >= _LARGE_MESH
    return find_toolchain().narrowed(4 if is_long and len(problem.members) <= 4 else 8)  # 2 would be no quicker


def _discretised(
    problem: Definition, pool: ThreadPool, exact_in_time: bool, toolchain: Toolchain, like: Discretisation | None
) -> Discretisation:
    species = list[Discretisation]()
    for part in problem.parts:
        species.append(discretise_part(part, pool, exact_in_time, toolchain, species[0] if species else like))
    first, flow = species[0], None
    if not (first.needs_newton or problem.darcy):
        return _with_solver(first)
    if of_flow := problem.flow_part:
        flow = replace(discretise_part(of_flow, pool, False, toolchain, first), halt=first.halt)
        flow = _with_solver(_joined(System(of_flow, None, None), [flow]) if flow.needs_newton else flow)
    hdg = _joined(System(problem, flow, FlowSolver(flow, first) if flow else None), species)
    assert hdg.system
    for block in hdg.system.blocks:
        if len(block) > (most := _LARGEST_ELEMENT // hdg.sizes.trace):
            raise InputError(
                f"species: {len(block)} depend on each other both ways, and at degree {hdg.degree} in {hdg.dim}D the "
                f"limit is {most}. Lower the degree"
            )
    return _with_solver(hdg)


def _with_solver(hdg: Discretisation) -> Discretisation:
    if not (limit := iteration_limit(hdg)):
        return hdg
    species = [replace(each, iteration_limit=limit) for each in hdg.species]
    return _joined(replace(hdg.system, species=[]), species) if hdg.system else species[0]


def with_problem(hdg: Discretisation, problem: Definition) -> Discretisation:
    """For the same problem in other steps, or with another precision."""
    if not hdg.system:
        return replace(hdg, problem=problem, steps=Steps(problem, [hdg.data]))
    species = [replace(each, problem=part) for each, part in zip(hdg.species, problem.parts, strict=True)]
    return _joined(replace(hdg.system, problem=problem, species=[]), species)


def _joined(system: System, species: list[Discretisation]) -> Discretisation:
    steps = Steps(system.problem, [each.data for each in species])
    system.species.extend(replace(each, steps=steps, system=system, halt=species[0].halt) for each in species)
    return system.species[0]
