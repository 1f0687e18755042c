"""How many numbers each part of a cell's solution has."""

from dataclasses import dataclass

from ...symbolic.basis import basis_size


@dataclass(frozen=True)
class Sizes:
    """The same as the enumerations of the generated C."""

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
        return self.q + self.cell + self.trace

    @property
    def local(self) -> int:
        """Of the operators that eliminate u."""
        return self.cell * (self.cell + 2 * self.trace)
