"""The quantities over places, as the kernels take them."""

from collections.abc import Collection

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, c_ints
from ...data.datum import Datum
from ...errors import InputError
from ...formulas.functions import U
from ...problem.quantities import OverPlace
from ..space.batch import Batch

_KINDS = {"integral": C.INTEGRAL, "mean": C.INTEGRAL, "min": C.LEAST, "max": C.GREATEST}


class Quantities:
    """Of one batch."""

    def __init__(self, batch: Batch) -> None:
        self._batch, problem = batch, batch.hdg.problem
        self._pairs = list(zip(problem.over_places, batch.hdg.data.quantities, strict=True))
        self._records: dict[int, Record] = {}
        self.kinds = [_KINDS[quantity.kind] for quantity in problem.over_places]
        self._water: list[Record] = []
        self.divisors = np.array([self._measure(q) if q.kind == "mean" else 1.0 for q in problem.over_places])[:, None]

    def at(self, time: float, only: Collection[str] | None = None) -> list[Record]:
        """Those that `only` does not name are skipped."""
        records = []
        for number, (quantity, datum) in enumerate(self._pairs):
            is_wanted = only is None or quantity.name in only
            if is_wanted and (number not in self._records or datum.uses(self._batch.hdg.data.dependence.time)):
                self._records[number] = self._record(quantity, datum, time)
            records.append(self._records[number] if is_wanted else Record("Quantity"))
        return records if only is not None else records + self._of_water()

    def _of_water(self) -> list[Record]:
        """The u in the water that a solved flow adds, and in what it takes."""
        batch, hdg = self._batch, self._batch.hdg
        if hdg.data.water and not self._water:
            everywhere = np.ones(hdg.layout.count, np.intc)
            factors = (batch.terms(hdg.expansions[datum.name], 0.0) for datum in hdg.data.water)
            self._water = [Record("Quantity", counts=everywhere if f.c.count else None, factor=f) for f in factors]
        return self._water

    def _record(self, quantity: OverPlace, datum: Datum, time: float) -> Record:
        batch, hdg = self._batch, self._batch.hdg
        if quantity not in hdg.places:
            hdg.places[quantity] = c_ints(
                np.isin(hdg.layout.side, hdg.numbering.renumbered_sides(quantity.items))
                if quantity.on_sides
                else np.isin(hdg.numbering.order, quantity.items)
            )
        record = Record("Quantity", kind=_KINDS[quantity.kind], on_sides=quantity.on_sides, counts=hdg.places[quantity])
        if datum.name in hdg.expansions:
            record.set(factor=batch.terms(hdg.expansions[datum.name], time))
        elif quantity.on_sides or datum.formulas[0].components != (U,):
            record.set(formula=batch.lasting_sampler(datum, time))
        return record

    def _measure(self, quantity: OverPlace) -> float:
        problem, mesh, items = self._batch.hdg.problem, self._batch.hdg.problem.mesh, quantity.items
        sizes: Floats = np.linalg.norm(mesh.side_normals(items), axis=1) if quantity.on_sides else mesh.volumes[items]
        measure = float(
            sizes @ problem.ring(mesh.side_midpoints(items) if quantity.on_sides else mesh.midpoints[items])
        )
        if not measure > 0:
            raise InputError(
                f"{quantity.formula.key}: the axis has no area to take a mean over. Use min, max or a probe"
            )
        return measure
