"""What to compile for a problem, as far as that must be chosen before it is discretised."""

from ...compiler.toolchain import Toolchain, find_toolchain
from ...problem.setting import Setting

_LONG_RUN = 2e6  # cells times steps
_LARGE_MESH = 2e5  # cells


def first_toolchain(problem: Setting) -> Toolchain:
    """Return the toolchain to start with. A long or large run of a few members repays compiling narrower vectors."""
    is_long = problem.time.steps >= 20 and len(problem.mesh.cells) * problem.time.steps >= _LONG_RUN
    is_long |= len(problem.mesh.cells) >= _LARGE_MESH
    return find_toolchain().narrowed(4 if is_long and len(problem.members) <= 4 else 8)  # 2 would be no quicker


def likely_library(problem: Setting) -> str:
    """Return the library of kernels to build in the background. A wrong guess costs only time, and only once."""
    method = problem.method
    if problem.needs_newton:
        return "newton"
    if method.solver == "iterative":
        return "own"
    is_wide = any(f.per_member for f in problem.fields.values()) or problem.flow_symbols & problem.member_symbols
    lags = method.coupling == "lagged" or (method.coupling == "auto" and not is_wide)
    return "shared" if len(problem.members) < 3 or (lags and not problem.time.steady) else "own"
