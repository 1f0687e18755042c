"""One equation of a problem together with its setting, which is the unit that the solver discretises."""

from dataclasses import dataclass

import sympy as sp

from ..arrays import Ints
from .equations.boundary import Condition
from .equations.equation import Equation
from .equations.materials import Material
from .equations.point_sources import PointSource
from .requests.quantities import BUILT_IN_OUTPUTS, Outputs, OverPlace, OverTime
from .setting import Setting


@dataclass(frozen=True, eq=False, repr=False)
class Subproblem(Setting):
    """The equation for u, for one species or for the head, with its outputs."""

    equation: Equation
    reported: Outputs

    @property
    def unknown(self) -> sp.Symbol:
        return self.equation.unknown

    @property
    def name(self) -> str:
        """The unknown's name in messages: "u", "head", or the name of a species."""
        return self.equation.name

    @property
    def prefix(self) -> str:
        """The start of the names of this equation's outputs, such as "nitrate."; empty for u."""
        return self.equation.prefix

    @property
    def materials(self) -> tuple[Material, ...]:
        return self.equation.materials

    @property
    def zones(self) -> Ints:
        """The number of each cell's material."""
        return self.equation.zones

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return self.equation.conditions

    @property
    def point_sources(self) -> tuple[PointSource, ...]:
        return self.equation.point_sources

    @property
    def over_places(self) -> tuple[OverPlace, ...]:
        """The quantities that are taken over cells or sides."""
        return self.reported.over_places

    @property
    def over_time(self) -> tuple[OverTime, ...]:
        """The quantities that are taken over the whole run."""
        return self.reported.over_time

    @property
    def followed(self) -> list[str]:
        """The outputs and the flows that quantities over time are taken of."""
        names = {quantity.of for quantity in self.over_time}
        return [name for name in [*self.outputs_of_a_step, *self.flows] if name in names]

    @property
    def built_in_outputs(self) -> tuple[str, ...]:
        """The names of the integral, the norm, the least and the greatest value."""
        return self.reported.plain[: len(BUILT_IN_OUTPUTS)]

    @property
    def outputs_of_a_step(self) -> list[str]:
        """The names of the outputs that have a value after every step."""
        return self.reported.of_a_step

    @property
    def outputs(self) -> list[str]:
        """The names of all outputs but the flows."""
        return [*self.outputs_of_a_step, *(quantity.name for quantity in self.over_time)]

    @property
    def flows(self) -> tuple[str, ...]:
        """The output names of the flows through the boundaries, in the order of the conditions."""
        return self.reported.flows
