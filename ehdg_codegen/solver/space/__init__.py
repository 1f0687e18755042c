"""The discretisation in space: numbering, geometry, τ, and a batch's coefficients."""
