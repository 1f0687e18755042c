"""The Raviart–Thomas fields with no inner moments, which turn q into a velocity that conserves mass.

A field is Σ aᵢ eᵢ, along the edges eᵢ from the first vertex, and a lies in Pₖᵈ + ξ Pₖ. Then aᵢ is its component along
the gradient of the barycentric coordinate ξᵢ, so its outflow through facet i, over the cell's volume, is −d aᵢ. Facet 0
has a₀ = −Σ aᵢ.
"""

from functools import cache

import numpy as np

from ..arrays import Floats
from .basis import basis_size, tabulate
from .quadrature import data_rule, facet_points


@cache
def lifting(degree: int, dim: int) -> Floats:
    """Return the field a that has one unit of each moment of the outflow, and none of the others.

    The shape is (dim, polynomials of degree k + 1, facets × polynomials on one).
    """
    rule, on_facet = data_rule(degree, dim), data_rule(degree, dim - 1)
    fine, size, lower = (
        tabulate(degree + 1, rule.points),
        basis_size(degree, dim),
        basis_size(degree - 1, dim) if degree else 0,
    )
    plain = np.einsum("ab,ij->aibj", np.eye(dim), np.eye(fine.shape[1], size)).reshape(dim, fine.shape[1], -1)
    radial = np.einsum("p,pa,pi,pj->aij", rule.weights, rule.points[:, 1:], fine, fine[:, lower:size])
    fields, outflows = np.concatenate([plain, radial], axis=2), []
    along = [-fields.sum(axis=0), *fields]
    for part, points in zip(along, facet_points(degree, dim), strict=True):
        outflows.append(
            -dim * (tabulate(degree, on_facet.points).T * on_facet.weights) @ tabulate(degree + 1, points) @ part
        )
    moments = np.vstack([*outflows, *fields[:, :lower]])
    return np.ascontiguousarray(fields @ np.linalg.inv(moments)[:, : sum(map(len, outflows))])
