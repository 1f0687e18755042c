"""Cells that touch without being joined: doubled points, hanging nodes, or parts that overlap."""

from collections.abc import Iterator
from dataclasses import replace

from .locate import locate
from .topology import Mesh, describe_point


def unjoined_facets(mesh: Mesh) -> Iterator[str]:
    """A warning, if the midpoint of a boundary facet lies in a second cell too."""
    at_boundary = replace(mesh, cells=mesh.cells[(mesh.across < 0).any(axis=1)])
    midpoints = mesh.side_midpoints(mesh.boundary)
    found = locate(at_boundary, midpoints)
    touching = sorted(set(found.point[found.share < 1].tolist()))
    if touching:
        yield (
            f"cells touch without sharing their points at {len(touching):,} facets, such as "
            f"{describe_point(midpoints[touching[0]])}, which therefore count as boundary. Unless that is a crack, "
            "merge the points and remove hanging nodes (in Gmsh, with Coherence or BooleanFragments)"
        )
