"""Ensembles of convection-diffusion problems, solved by the ensemble HDG method in generated C.

The names in `__all__` are the whole public interface; the subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import CompilerError, EhdgError, EhdgWarning, InputError, OutOfMemoryError, OutputError, SolveError

if TYPE_CHECKING:
    from .api.assemble import AssembledSystem, assemble
    from .api.calibrate import Calibration, calibrate
    from .api.kernels import Kernels, kernels
    from .api.model import Model
    from .api.problem import Problem, load
    from .api.reference_integrals import reference_integrals
    from .api.sensitivity import Sensitivity, sensitivity
    from .api.solve import Result, solve
    from .api.verify import Verification, verify

__version__ = "0.2.0"

__all__ = [
    "AssembledSystem",
    "Calibration",
    "CompilerError",
    "EhdgError",
    "EhdgWarning",
    "InputError",
    "Kernels",
    "Model",
    "OutOfMemoryError",
    "OutputError",
    "Problem",
    "Result",
    "Sensitivity",
    "SolveError",
    "Verification",
    "assemble",
    "calibrate",
    "kernels",
    "load",
    "reference_integrals",
    "sensitivity",
    "solve",
    "verify",
]

# Imported on first use, so that `ehdg --help` does not wait for SymPy.
_MODULES = {
    "AssembledSystem": "assemble",
    "Calibration": "calibrate",
    "load": "problem",
    "Result": "solve",
    "Verification": "verify",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".api.{_MODULES.get(name, name.lower())}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
