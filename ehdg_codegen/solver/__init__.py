"""The discretisation of a problem, and the solution of its members."""
