"""The [mesh] table, which gives a box, a file or arrays."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Ints
from ...errors import InputError, TooLargeError, warn
from ...formulas.scope import Scope
from ...inputs.folder import Folder
from ...inputs.limits import MAX_CELLS, check_degree, check_memory, least_memory
from ...inputs.section import Section, is_list, naming, shown, whole_number
from ...mesh.box import box_mesh
from ...mesh.contacts import check_contacts
from ...mesh.formats import read_mesh
from ...mesh.refine import refine
from ...mesh.rounding import refuse_edges_of_rounding
from ...mesh.topology import Mesh, build_mesh
from .curves import Curved, read_curved
from .picks import Pick

_FOR_EVERY_KIND = ("refine", "axisymmetric", "where", "adapted", "marked")
MESH_KEYS = ("box", "cells", "file", "groups", "points", "cell_groups", "facet_groups", "curved", *_FOR_EVERY_KIND)


@dataclass(frozen=True)
class Domain:
    """A problem's mesh as it was given, and after each refinement."""

    levels: tuple[Mesh, ...]
    counts: tuple[int, ...] | None = None  # along each axis of a box
    is_axisymmetric: bool = False
    where: Pick | None = None
    curved: Curved = None

    def checked(self, inside: Ints) -> Ints:
        """Return the cells in which `where` holds, and refuse a domain without any."""
        if self.where and not len(inside):
            raise InputError(f"{self.where.key} holds in no cell of the mesh, so it leaves no domain")
        return inside


def read_domain(section: Section, scope: Scope, folder: Folder, degree: int, used_keys: tuple[str, ...] = ()) -> Domain:
    """Return the domain that the [mesh] table describes, unless a problem of this degree would not fit in memory.

    `used_keys` are those keys of other tables, such as `periodic`, that make a warning about a file needless.
    """
    kind = section.one_of("box", "file", "points")
    allowed = {
        "box": ("cells",),
        "file": ("groups", "curved"),
        "points": ("cells", "cell_groups", "facet_groups", "curved"),
    }[kind]
    section.refuse(
        [key for key in MESH_KEYS if key not in (kind, *_FOR_EVERY_KIND, *allowed)], f"cannot be used with mesh.{kind}"
    )
    counts = None
    if kind == "box":
        mesh, counts = _read_box(section, scope, degree)
        levels = [mesh]
    elif kind == "file":
        groups = section.text("groups") if "groups" in section else None
        used_keys += ("axisymmetric",) * ("axisymmetric" in section)
        levels = [folder.read(section, "file", partial(read_mesh, used_keys=used_keys), groups)]
    else:
        points, cells = section["points"], section["cells"]
        cell_groups, facet_groups = section.section("cell_groups").table, section.section("facet_groups").table
        with naming(section.name):
            levels = [build_mesh(points, cells, cell_groups, facet_groups)]
            refuse_edges_of_rounding(levels[0])
            warnings = check_contacts(levels[0])
        for message in warnings:
            warn(f"{section.name}: {message}")
    splits = section.count("refine", 0, 30, default=0)
    _check_size(len(levels[0].cells) * 2 ** (levels[0].dim * splits), levels[0].dim, degree)
    for _ in range(splits):
        levels.append(refine(levels[-1]))
    is_axisymmetric, least = section.flag("axisymmetric"), levels[0].corners[..., 0].min()
    if is_axisymmetric and (levels[0].dim == 3 or least < -1e-9 * levels[0].extent[0]):
        fault = "has 3 dimensions" if levels[0].dim == 3 else f"reaches x = {least:g}"
        raise InputError(f"mesh.axisymmetric needs a mesh in 1D or 2D with x as the radius, but this one {fault}")
    scope.dim = levels[0].dim
    where = Pick.read(section, scope) if "where" in section else None
    return Domain(tuple(levels), counts, is_axisymmetric, where, read_curved(section, levels[0]))


def _read_box(section: Section, scope: Scope, degree: int) -> tuple[Mesh, tuple[int, ...]]:
    """Return the mesh of the table's box, and its number of cells along each axis."""
    intervals, key = section["box"], section.path("box")
    if not is_list(intervals) or not 1 <= len(intervals) <= 3 or not all(map(is_list, intervals)):
        raise InputError(f"{key} must list 1, 2 or 3 intervals, such as [[0, 2], [0, 1]], not {shown(intervals)}")
    box = np.array([scope.numbers(interval, key, 2) for interval in intervals])
    if (box[:, 0] >= box[:, 1]).any():
        raise InputError(f"{key}: each interval must run from low to high, not {box.tolist()}")
    given = section["cells"] if is_list(section["cells"]) else [section["cells"]] * len(box)
    with naming(section.path("cells")):
        if len(given) != len(box):
            raise InputError(f"must be one number, or one for each of the box's {len(box)} axes")
        counts = tuple(whole_number(count, 1, MAX_CELLS) for count in given)
    _check_size(math.prod(counts) * math.factorial(len(box)), len(box), degree)
    with naming(key):
        return box_mesh(box, counts), counts


def _check_size(cells: int, dim: int, degree: int) -> None:
    """Refuse a degree or a number of cells that exceeds the limits or the memory."""
    with naming("method.degree"):
        check_degree(degree, dim)
    if cells > MAX_CELLS:
        raise TooLargeError(f"mesh.cells: the mesh would have {cells:,} cells; the limit is {MAX_CELLS:,}")
    what = f"a mesh of {cells:,} cells at degree {degree}"
    check_memory(least_memory(cells, dim, degree), what, "Use fewer cells or a lower degree")
