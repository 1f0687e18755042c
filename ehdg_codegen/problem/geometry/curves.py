"""The key `curved` of [mesh], and the warning about sides that look curved without it."""

import numpy as np

from ...errors import InputError, suggestion, warn
from ...inputs.section import Section, is_list, is_number, shown
from ...mesh.bend import Bend
from ...mesh.edges import Edges
from ...mesh.patches import find_patches
from ...mesh.reconstruction import reconstructed
from ...mesh.topology import Mesh, describe_point

Curved = bool | tuple[str, ...] | None  # all sides or none, some facet groups, or not said

_LOOKS_CURVED = 4  # facets of a patch


def read_curved(section: Section, mesh: Mesh) -> Curved:
    """Return which sides the [mesh] table says are samples of a smooth curve or surface."""
    value, key = section.get("curved", None), section.path("curved")
    if value is not None and not isinstance(value, bool):
        if not is_list(value) or not all(isinstance(name, str) or is_number(name) for name in value):
            raise InputError(f"{key} must be true, false or a list of facet groups, not {shown(value)}")
        value = tuple(map(str, value))
        for name in (name for name in value if name not in mesh.facet_groups):
            raise InputError(f"{key}: the mesh has no facet group '{name}'. {suggestion(name, mesh.facet_groups)}")
    if value and mesh.bows is not None:
        raise InputError(f"{key} cannot be used with cells of the second order, which say how they curve. Remove it")
    return value


def find_bend(mesh: Mesh, curved: Curved) -> Bend | None:
    """Return the bend of a mesh's own cells, or of its curved sides, and warn of other sides that look curved."""
    if mesh.bows is not None or mesh.dim == 1 or curved is False:
        return Bend.of_file(mesh)
    edges = Edges(mesh)
    patches = find_patches(edges)
    if isinstance(curved, tuple) or curved is None:
        named = np.concatenate([mesh.boundary[:0], *(mesh.facet_groups[name] for name in curved or ())])
        is_chosen = patches.is_curved & np.isin(patches.sides, named)
    else:
        is_chosen = patches.is_curved
    is_long = np.bincount(patches.numbers)[patches.numbers] >= _LOOKS_CURVED * (mesh.dim - 1)
    if curved is None and len(sides := patches.sides[patches.is_curved & is_long]):
        names = [name for name, group in mesh.facet_groups.items() if np.isin(group, sides).any()]
        place = ", ".join([name for name in names if not name.isdigit()][:8] or names[:8])
        warn(
            f"the mesh's sides {f'in {place}' if place else f'at {describe_point(mesh.side_midpoints(sides[:1]))}'} "
            f"look like samples of a {'curve' if mesh.dim == 2 else 'curved surface'}, but the error budget is for the "
            f"{'polygon' if mesh.dim == 2 else 'flat facets'} as given. Set mesh.curved = true if they are, or to false"
        )
    if curved and not is_chosen.any():
        warn("mesh.curved has no effect: those sides are flat, or turn by over 50°, which counts as a corner")
    return reconstructed(edges, patches, is_chosen) if is_chosen.any() else None
