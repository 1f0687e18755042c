"""The `where` tests that pick the cells of regions and the sides of boundaries."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ...arrays import Flags, Floats, Ints
from ...errors import InputError
from ...formulas.functions import structure
from ...formulas.scope import Scope
from ...inputs.section import Section, shown
from ...mesh.topology import Mesh
from .outlines import values_at


@dataclass(frozen=True)
class Pick:
    """A test of the position that picks cells, or sides."""

    key: str
    text: str  # as it was written, for messages
    expression: sp.Expr
    on_sides: bool
    group: str = ""  # the test picks from the mesh's group of this name, if there is one

    @classmethod
    def read(cls, section: Section, scope: Scope, on_sides: bool = False, group: str = "") -> "Pick":
        """Return the test that a table gives as `where`."""
        value, key = section["where"], section.path("where")
        return cls(key, shown(value), scope.test(value, key, on_sides), on_sides, group)

    @cached_property
    def name(self) -> str:
        """The text under which a mesh remembers what the test has picked."""
        return structure(self.expression)

    def values(self, points: Floats, normals: Floats | None = None) -> Floats:
        """Return the test's value at each point, which should be 0 or 1."""
        return values_at(self.expression, points, normals)

    def checked(self, values: Floats) -> Flags:
        """Return where the test holds, given its values, and refuse any that is neither true nor false."""
        if not np.isin(values, (0, 1)).all():
            raise InputError(
                f'{self.key}: {self.text} is not true or false everywhere. Write a test, such as "x < 0.5"'
            )
        return values == 1

    def among(self, mesh: Mesh, items: Ints) -> Ints:
        """Return those of some cells or sides that the mesh remembers as picked, or else whose midpoints pass."""
        remembered = self.remembered_by(mesh)
        if self.name in remembered:
            return items[np.isin(items, remembered[self.name])]
        return items[self.checked(self.at_midpoints(mesh, items))]

    def at_midpoints(self, mesh: Mesh, items: Ints) -> Floats:
        """Return the test's value at the midpoints of some cells or sides."""
        if self.on_sides:
            return self.values(mesh.side_midpoints(items), mesh.unit_normals(items))
        return self.values(mesh.midpoints[items])

    def remembered_by(self, mesh: Mesh) -> Mapping[str, Ints]:
        """Return what a mesh remembers of the tests of this one's kind."""
        return mesh.picked_sides if self.on_sides else mesh.picked_cells

    def candidates(self, mesh: Mesh) -> Ints:
        """Return all the cells, or all the sides on which a condition could hold."""
        if self.on_sides:
            return np.unique(np.concatenate([mesh.boundary, *mesh.facet_groups.values()]))
        return np.arange(len(mesh.cells))

    def group_in(self, mesh: Mesh) -> Ints:
        """Return the cells or sides that the test picks from."""
        if self.on_sides:
            return mesh.facet_groups.get(self.group, mesh.boundary)
        return mesh.cell_groups.get(self.group, np.arange(len(mesh.cells)))

    def noted(self, mesh: Mesh, items: Ints) -> Mesh:
        """Return the mesh that remembers these cells or sides as picked."""
        picked = {**self.remembered_by(mesh), self.name: items}
        return replace(mesh, picked_sides=picked) if self.on_sides else replace(mesh, picked_cells=picked)


def read_picks(root: Section, scope: Scope) -> tuple[Pick, ...]:
    """Return the tests of all boundaries and then of all regions, those of the flow and the species included."""
    owners = [root, root.section("darcy"), *_tables_in(root.section("species")).values()]
    return tuple(
        Pick.read(section, scope, kind == "boundary", name)
        for kind in ("boundary", "region")
        for owner in owners
        for name, section in _tables_in(owner.section(kind)).items()
        if "where" in section
    )


def remembering(mesh: Mesh, picks: Iterable[Pick]) -> Mesh:
    """Return the mesh that remembers what each test picks at its midpoints, so that its descendants inherit that."""
    for pick in picks:
        if pick.name not in pick.remembered_by(mesh):
            items = pick.candidates(mesh)
            mesh = pick.noted(mesh, items[pick.at_midpoints(mesh, items) == 1])
    return mesh


def _tables_in(section: Section) -> dict[str, Section]:
    return {name: section.section(name) for name, table in section.table.items() if isinstance(table, Mapping)}
