"""The quantities over places, as the kernels take them."""

from collections.abc import Collection

import numpy as np

from ...arrays import Floats, Ints
from ...compiler.libraries import C
from ...compiler.records import Record, c_ints
from ...data.datum import Datum
from ...errors import InputError
from ...formulas.functions import U
from ...problem.requests.quantities import OverPlace
from .batch import Batch

_KINDS = {"integral": C.INTEGRAL, "mean": C.INTEGRAL, "min": C.LEAST, "max": C.GREATEST}


class Quantities:
    """The maker of a batch's Quantity records of cell_types.h."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._equation, quantities = batch, batch.equation, batch.equation.problem.over_places
        self._pairs = list(zip(quantities, batch.equation.data.quantities, strict=True))
        self._records: dict[int, Record] = {}
        self._water: list[Record] = []
        self.kinds = [_KINDS[quantity.kind] for quantity in quantities]
        self.divisors = np.array([self._size_of_place(q) if q.kind == "mean" else 1.0 for q in quantities])[:, None]

    def at(self, time: float, only: Collection[str] | None = None) -> list[Record]:
        """Return the record of each quantity at a time. The kernels skip those that `only` does not name."""
        records = []
        for number, (quantity, datum) in enumerate(self._pairs):
            is_wanted = only is None or quantity.name in only
            if is_wanted and (number not in self._records or datum.uses(self._equation.data.dependence.time)):
                self._records[number] = self._record(quantity, datum, time)
            records.append(self._records[number] if is_wanted else Record("Quantity"))
        return records if only is not None else records + self._water_records()

    def _water_records(self) -> list[Record]:
        """Return the records that measure the u in the water that a solved flow adds, and in what it takes."""
        if self._equation.data.water and not self._water:
            everywhere = np.ones(self._equation.space.cell_count, np.intc)
            factors = (self._batch.terms(datum.name, 0.0) for datum in self._equation.data.water)
            self._water = [Record("Quantity", counts=everywhere if f.c.count else None, factor=f) for f in factors]
        return self._water

    def _record(self, quantity: OverPlace, datum: Datum, time: float) -> Record:
        counts = self._equation.cached(quantity, lambda: self._place(quantity))
        record = Record("Quantity", kind=_KINDS[quantity.kind], on_sides=quantity.on_sides, counts=counts)
        if datum.name in self._equation.form.expansions:
            record.set(factor=self._batch.terms(datum.name, time))
        elif quantity.on_sides or datum.formulas[0].components != (U,):
            record.set(formula=self._batch.private_sampler(datum, time))
        return record

    def _place(self, quantity: OverPlace) -> Ints:
        """Return for each cell, or each side with a condition, whether the quantity is taken over it."""
        space = self._equation.space
        if quantity.on_sides:
            return c_ints(np.isin(space.side, space.numbering.renumbered_sides(quantity.items)))
        return c_ints(np.isin(space.numbering.order, quantity.items))

    def _size_of_place(self, quantity: OverPlace) -> float:
        """Return the volume or the area over which a quantity is taken."""
        problem, mesh, items = self._equation.problem, self._equation.problem.mesh, quantity.items
        sizes: Floats = np.linalg.norm(mesh.side_normals(items), axis=1) if quantity.on_sides else mesh.volumes[items]
        size = float(sizes @ problem.ring(mesh.side_midpoints(items) if quantity.on_sides else mesh.midpoints[items]))
        if not size > 0:
            raise InputError(
                f"{quantity.formula.key}: the axis has no area to take a mean over. Use min, max or a probe"
            )
        return size
