"""The exact integrals on the reference simplex, from which the kernels are generated."""

from itertools import product

import sympy as sp

from ..inputs.limits import whole_degree_and_dim
from ..symbolic import integrals
from ..symbolic.basis import basis_size, exact_basis


def reference_integrals(degree: int = 2, dim: int = 2) -> dict[str, sp.ImmutableMatrix]:
    """Return the exact reference integrals of a degree k and a dimension, as SymPy matrices by name.

    The reference simplex has the corners 0, e₁, …, e_dim, and the coordinates x, y and z. Facet f lies opposite corner
    f. ψ is the basis of a cell and μ that of a facet, as in `Kernels`: Dubiner's polynomials, listed by degree, each
    with a mean square of 1. Every integral is divided by the size of its cell or facet, so it is a mean. With i and j
    running to the degree k, and a and b standing for x, y or z, the names are:

        basis            the column of the ψᵢ
        facet_basis      the column of the μₘ, on the reference simplex of one dimension less
        mass             mean(ψᵢ ψⱼ), which is the identity
        derivative_a     mean(ψᵢ ∂ₐψⱼ)
        stiffness_ab     mean(∂ₐψᵢ ∂_bψⱼ)
        trace_f          mean(μₘ ψⱼ) over facet f, for f = 0, …, dim
        facet_mass_f     mean(ψᵢ ψⱼ) over facet f

    A lower degree's matrices are the upper left corners of a higher one's. The dict is the caller's own, and the
    matrices are immutable.
    """
    degree, dim = whole_degree_and_dim(degree, dim)
    derived, size, axes = integrals.reference_integrals(degree, dim), basis_size(degree, dim), "xyz"[:dim]
    coordinates, traces = [sp.Symbol(axis) for axis in axes], [trace[:, :size] for trace in derived.trace]
    found = {
        "basis": exact_basis(degree, coordinates),
        "facet_basis": exact_basis(degree, coordinates[:-1]),
        "mass": sp.eye(size),
    }
    found |= {f"derivative_{axis}": matrix[:, :size] for axis, matrix in zip(axes, derived.derivative, strict=True)}
    for a, b in product(range(dim), repeat=2):
        found[f"stiffness_{axes[a]}{axes[b]}"] = derived.stiffness[a][b][:size, :size]
    found |= {f"trace_{facet}": trace for facet, trace in enumerate(traces)}
    found |= {f"facet_mass_{facet}": trace.T * trace for facet, trace in enumerate(traces)}
    return {name: sp.ImmutableMatrix(matrix) for name, matrix in found.items()}
