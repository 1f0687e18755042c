"""The [time], [method] and [output] tables."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from ..errors import InputError
from ..formulas.scope import Scope
from ..inputs.limits import MAX_DEGREE, MAX_STEPS
from ..inputs.section import Section
from ..symbolic.schemes import SCHEMES, Scheme

COUPLINGS = ("auto", "lagged", "converged", "separate")


@dataclass(frozen=True)
class Time:
    """Equal steps from 0 to `end`. A steady problem is one step, at t = 0, in which u_t counts for nothing."""

    end: float
    steps: int
    scheme: Scheme
    steady: bool = False

    @property
    def step(self) -> float:
        return self.end / self.steps

    @property
    def rate(self) -> float:
        """What a difference of states is multiplied by."""
        return 0.0 if self.steady else 1 / self.step

    @property
    def duration(self) -> float:
        """What a step counts for in a sum over time."""
        return 1.0 if self.steady else self.step

    def at(self, step: Any) -> Any:
        """The time of a step or of steps. It is rounded once from the decimal `end`, so it meets a typed time."""
        above, below = self._exact_step
        return step * above / below if above * self.steps < 2**53 > below else self.end * (step / self.steps)

    @cached_property
    def _exact_step(self) -> tuple[int, int]:
        return (Fraction(repr(self.end)) / self.steps).as_integer_ratio()


class FirstTime(Time):
    """The steps under the rules of the first release."""

    def at(self, step: Any) -> Any:
        return self.end * (step / self.steps)


@dataclass(frozen=True)
class Method:
    """The discretisation in space, and how members share matrices."""

    degree: int
    tau: str | float
    coupling: str
    tolerance: float  # of `converged`, relative, over the whole run


@dataclass(frozen=True)
class Output:
    """What is recorded beside the outputs."""

    every: int | None  # steps between snapshots of the fields
    fields: str
    history: bool


def read_time(root: Section, scope: Scope) -> Time:
    section = root.section("time", ("end", "steps", "scheme", "steady"))
    if section.flag("steady"):
        section.refuse(["end", "steps", "scheme"], "cannot be used with steady = true")
        return Time(0.0, 1, SCHEMES["euler"], steady=True)
    end = scope.number(section["end"], section.path("end"))
    if end <= 0:
        raise InputError(f"time.end must be positive, not {end:g}")
    return Time(end, section.count("steps", 1, MAX_STEPS), SCHEMES[section.choice("scheme", tuple(SCHEMES))])


def read_method(root: Section, scope: Scope) -> Method:
    section = root.section("method", ("degree", "tau", "coupling", "tolerance"))
    tau = section.get("tau", "auto")
    if not (isinstance(tau, str) and tau in ("auto", "paper")):
        try:
            tau = scope.number(tau, section.path("tau"))
        except InputError as error:
            raise InputError(f'{error} (tau is "auto", "paper" or a positive number)') from None
        if tau <= 0:
            raise InputError(f'method.tau must be "auto", "paper" or a positive number, not {tau:g}')
    tolerance = scope.number(section.get("tolerance", 1e-8), section.path("tolerance"))
    if not 1e-14 <= tolerance <= 1e-2:
        raise InputError(f"method.tolerance must lie between 1e-14 and 0.01, not {tolerance:g}")
    degree = section.count("degree", 0, max(MAX_DEGREE.values()), default=1)
    return Method(degree, tau, section.choice("coupling", COUPLINGS), tolerance)


def read_output(root: Section) -> Output:
    section = root.section("output", ("every", "fields", "history"))
    every = section.count("every", 1, MAX_STEPS) if "every" in section else None
    return Output(every, section.choice("fields", ("statistics", "members", "none")), section.flag("history"))
