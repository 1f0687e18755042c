"""A whole problem made ready to solve: its flow, the system that this carries, and the policy for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..compiler.toolchain import Toolchain
from ..errors import quietly
from ..problem.definition import Definition
from ..problem.subproblem import Subproblem
from .flow import FlowSolver
from .operator.batches import Batches
from .operator.equation import DiscreteEquation, discretise_equation, remesh_equation
from .operator.equations import System, join_equations
from .policy.compiling import first_toolchain, likely_library
from .policy.memory import batch_width
from .policy.solvers import Policy, choose_policy
from .space.space import Space
from .threads import ThreadPool


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """A problem that can be solved for any members. Each batch solves the flow first, and then steps the system."""

    problem: Definition
    policy: Policy
    flow: FlowSolver | None

    @property
    def system(self) -> System:
        return self.policy.system

    @property
    def equations(self) -> tuple[DiscreteEquation, ...]:
        """The equation for u, or those of the species."""
        return self.policy.system.equations

    def batches(self, pool: ThreadPool) -> Batches:
        """Return the maker of batches that use these threads."""
        return Batches(self.system, pool, batch_width(self.system), self.flow)

    def with_problem(self, problem: Definition) -> "DiscreteProblem":
        """Return the same problem in other steps or with another precision, with the same linear solver."""
        system = self.system.with_problems(problem.subproblems)
        return DiscreteProblem(problem, Policy(system, self.policy.iteration_limit, self.policy.flow), self.flow)

    def remeshed(self, problem: Definition, pool: ThreadPool) -> "DiscreteProblem":
        """Return the problem on a refined mesh, with the same compiled forms. Its flow records its cell gauges."""
        equations: list[DiscreteEquation] = []
        for equation, subproblem in zip(self.equations, problem.subproblems, strict=True):
            equations.append(remesh_equation(equation, subproblem, pool, equations[0].space if equations else None))
        head, system = problem.flow_subproblem, join_equations(equations)
        if not (head and self.flow):
            return DiscreteProblem(problem, choose_policy(system), None)
        of_head = remesh_equation(self.flow.policy.system.first, head, pool, system.first.space)
        of_flow = choose_policy(join_equations([of_head]))
        return DiscreteProblem(
            problem, choose_policy(system, of_flow), FlowSolver(of_flow, system.first, has_gauges=True)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _discretise_again, (self.problem,)


def discretise(problem: Definition, pool: ThreadPool, exact_in_time: bool = False) -> DiscreteProblem:
    """Compile a problem's equations, number its mesh, and choose its linear solvers."""
    toolchain = first_toolchain(problem)
    found = _discretise_with(problem, toolchain, pool, exact_in_time, None)
    narrower = toolchain.narrowed(found.policy.lanes_that_fit())
    if narrower is toolchain:
        return found
    return _discretise_with(problem, narrower, pool, exact_in_time, found.system.first.space)


def _discretise_with(
    problem: Definition, toolchain: Toolchain, pool: ThreadPool, exact_in_time: bool, like: Space | None
) -> DiscreteProblem:
    def system_of(subproblems: Sequence[Subproblem], is_exact: bool, like: Space | None) -> System:
        equations = []
        for each in subproblems:
            equations.append(discretise_equation(each, toolchain, pool, likely_library(each), is_exact, like))
            like = equations[0].space
        return join_equations(equations)

    system = system_of(problem.subproblems, exact_in_time, like)
    if not (head := problem.flow_subproblem):
        return DiscreteProblem(problem, choose_policy(system), None)
    of_flow = choose_policy(system_of([head], False, system.first.space))
    return DiscreteProblem(problem, choose_policy(system, of_flow), FlowSolver(of_flow, system.first))


def _discretise_again(problem: Definition) -> DiscreteProblem:
    with quietly():
        return discretise(problem, ThreadPool())
