"""Numbering, the trace system, groups and time steps, on the compiled kernels."""
