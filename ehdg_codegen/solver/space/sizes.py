"""How many numbers each part of a cell's solution has."""

from dataclasses import dataclass

from ...symbolic.basis import basis_size


@dataclass(frozen=True)
class Sizes:
    """The numbers of coefficients on one cell, which match the enumerations of the generated C."""

    cell: int  # u
    fine: int  # u*
    facet: int  # û on one facet
    trace: int  # û on all the facets
    q: int

    @classmethod
    def of(cls, degree: int, dim: int) -> "Sizes":
        cell, facet = basis_size(degree, dim), basis_size(degree, dim - 1)
        return cls(cell, basis_size(degree + 1, dim), facet, (dim + 1) * facet, dim * cell)

    @property
    def state(self) -> int:
        """The number of coefficients of q, u and û together."""
        return self.q + self.cell + self.trace

    @property
    def local(self) -> int:
        """The number of entries of the local operators that eliminate and recover u."""
        return self.cell * (self.cell + 2 * self.trace)

    @property
    def u_entries(self) -> slice:
        """The place of u in a cell's state."""
        return slice(self.q, self.q + self.cell)

    @property
    def trace_entries(self) -> slice:
        """The place of û in a cell's state."""
        return slice(self.q + self.cell, self.state)

    @property
    def mean_entries(self) -> list[int]:
        """The places in a cell's state of the means of u and of each facet's û, which a constant sets."""
        return [self.q, *range(self.q + self.cell, self.state, self.facet)]
