"""The condensation and the LU factors of one matrix that serves all lanes."""

import numpy as np

from ...compiler.libraries import ffi
from ...compiler.records import Record
from ..operator.equation import DiscreteEquation
from ..threads import ThreadPool
from .sweeps import Sweeps


class SharedFactors:
    """The cells' local operators and the LU factors of the trace system, for one time and one weight of the mass."""

    def __init__(self, equation: DiscreteEquation) -> None:
        self._equation, self._numbering = equation, equation.space.numbering
        self.key = (np.nan, np.nan)  # of the matrix, as Operator.key gives it
        tree, cells = self._numbering.tree, equation.space.cell_count
        local, c_inverse = np.empty((cells, equation.sizes.local)), np.empty((cells, equation.form.c_inverse_size))
        self.cell_operators = Record("Operator", cells=equation.space.record, local=local, c_inverse=c_inverse)
        self.lu = Record("Factors", tree=tree, lower=np.empty(tree.c.lower_total), upper=np.empty(tree.c.upper_total))
        self.lu.set(fronts=ffi.new("double *[]", tree.c.node_count), context=self.cell_operators)
        self.lu.set(element=equation.libraries.cell("shared").element)
        self._test = Sweeps(equation, 1)
        self._known = 1 + np.arange(self._numbering.rows) * 0.6180339887 % 1
        self.lu.set(test_solution=self._known, test_rhs=self._test.rhs)

    def compute(self, coefficients: Record, pool: ThreadPool) -> float:
        """Condense and factor, and return the error of a solve with a known solution, since pivoting is only local."""
        self.cell_operators.set(mean=coefficients)
        self.lu.set(halt=pool.halt)
        entries, factor = self._numbering.factor_entries, self._equation.libraries.trace().factor
        threads = pool.threads_for(10 * entries)
        schedule = self._numbering.schedule(threads)
        pool.each_haltable(lambda _: factor(self.lu.c, schedule.c), threads, is_long=entries > 1e7)
        self._test.run(self.lu, pool, forward=True)
        self._test.run(self.lu, pool, backward=True)
        return float(np.abs(self._test.trace[:, 0, 0] - self._known).max())
