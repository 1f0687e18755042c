"""A problem as a function, for optimisers and samplers."""

from collections.abc import Sequence
from itertools import product

from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError, naming_memory_errors
from ..inputs.section import naming
from ..solver.threads import ThreadPool
from ..study.accuracy.tuner import tuned
from ..study.model import TOLERANCE, Evaluator, check_only_parameters_vary, checked_outputs, checked_times
from .problem import ProblemLike, definition_of


class Model:
    """A function from rows of the parameters of [members] to rows of outputs.

    It keeps its mesh, kernels and factors between calls. Every row is iterated to its own solution, so its result does
    not depend on the other rows or on earlier calls, beyond `tolerance`.

    Args:
        problem: a Problem, or what `load` takes. Its members name the parameters. With `accuracy`, they are also
            those for which the one discretisation of all calls is chosen.
        outputs: by default all. The flow through the boundary NAME is "flow.NAME".
        tolerance: of the iteration, relative.
        threads: by default, all the cores that this process may use.
        times: at which to give the outputs, instead of the final time.

    Attributes:
        parameters: the names of a row's entries.
        outputs: the names of a result's entries.
    """

    @naming_memory_errors()
    def __init__(
        self,
        problem: ProblemLike,
        outputs: Sequence[str] | None = None,
        *,
        tolerance: float = TOLERANCE,
        threads: int | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        definition = definition_of(problem, tolerance=tolerance)
        with naming(definition.origin):
            names = definition.members.names
            if not names:
                raise InputError("a model needs parameters. Declare them in [members]")
            check_only_parameters_vary(definition, names, "a row of a model holds only the parameters of [members]")
            chosen_times = checked_times(definition, times)
            wanted = checked_outputs(definition, outputs, chosen_times)
            with ThreadPool(threads) as pool:
                definition, _ = tuned(definition, pool, product(wanted, chosen_times))
            self._evaluate = Evaluator(definition, wanted, chosen_times, threads)
        self.parameters, self.outputs = self._evaluate.parameters, self._evaluate.outputs

    def __call__(self, rows: ArrayLike) -> Floats:
        """Return the outputs of each row of parameters.

        The shape is (n, outputs) for rows (n, parameters), and (outputs,) for a single row. With `times`, it is (n,
        times, outputs).
        """
        return self._evaluate(rows)
