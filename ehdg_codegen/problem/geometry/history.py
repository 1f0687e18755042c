"""What a problem remembers of its mesh when it is read again, pickled, or repeated from a file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from ...errors import InputError
from ...mesh.adapted import Adapted
from ...mesh.stored import read_adapted
from ...mesh.topology import Mesh
from .domain import Domain

# Tests are followed on the true geometry, or made at midpoints: until there is an `accuracy`, or even then.
Rule = Literal["true", "midpoints", "given"]


@dataclass(frozen=True, eq=False)
class History:
    """The rule by which a problem's geometry is read, and the mesh that it has come to so far."""

    rule: Rule = "midpoints"
    adapted: Adapted | None = None
    is_refined: bool = False
    followed: tuple[str, ...] = ()
    given: Mapping[str, str] = field(default_factory=dict)  # the identity of what the mesh was made from
    path: Path | None = None  # of the file that it was read from

    @classmethod
    def of_file(cls, path: Path) -> "History":
        """Return the history in a saved mesh."""
        adapted, notes = read_adapted(path)
        rule: Rule = "true" if notes["rule"] == "true" else "midpoints"
        return cls(rule, adapted, True, tuple(notes["followed"]), notes["given"], path)

    def for_mesh(self, domain: Domain, given: Mesh) -> "History":
        """Return the history without its mesh if that was made from another, or refuse such a mesh from a file."""
        now = identity(domain, given) if self.adapted else {}
        for part in (part for part in now if now[part] != self.given.get(part)):
            if self.path:
                counts = f" ({self.given.get(part)}, not {now[part]})" * (part == "number of cells")
                raise InputError(
                    f"{self.path} was adapted from a mesh that differs from this one in its {part}{counts}. "
                    "Give the [mesh] table of the run that saved it, or adapt this mesh with method.accuracy"
                )
            return History(self.rule)
        return self

    def made_true(self, domain: Domain) -> "History":
        """Return the history under the rule of the true geometry, without what was picked at midpoints."""
        if self.rule == "true":
            return self
        if not self.adapted or domain.where:
            return History("true")
        mesh = replace(self.adapted.mesh, picked_cells={}, picked_sides={})
        return replace(self, rule="true", adapted=replace(self.adapted, mesh=mesh))


def identity(domain: Domain, given: Mesh) -> dict[str, str]:
    """Return short texts that tell a given mesh from any other, by the part of it that each stands for."""

    def digest(*arrays: np.ndarray) -> str:
        return hashlib.sha256(b"|".join(array.astype("<f8").tobytes() for array in arrays)).hexdigest()

    groups = [*sorted(given.cell_groups.items()), *sorted(given.facet_groups.items())]
    return {
        "number of cells": f"{len(given.cells):,}",
        "points or cells": digest(given.points, given.cells),
        "periodic sides": digest(given.across),
        "groups": f"{[name for name, _ in groups]} {digest(*(np.sort(group) for _, group in groups))}",
        "`where`": domain.where.name if domain.where else "",
        "curved sides": f"{domain.curved or None} {digest(*(domain.levels[0].bows or ())[:1])}",
    }
