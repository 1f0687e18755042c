"""Building the mesh of a box."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from .topology import Mesh, build_mesh


def box_mesh(box: Floats, counts: Sequence[int]) -> Mesh:
    """Return the mesh of a box, with a facet group for each side, such as xmin.

    Each cell of the grid is cut into d! simplices around its diagonal from the lowest corner to the highest.
    """
    dim = len(counts)
    lines = [np.linspace(low, high, count + 1) for (low, high), count in zip(box, counts, strict=True)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape([count + 1 for count in counts])
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = np.array([np.cumsum([0, *strides[list(order)]]) for order in itertools.permutations(range(dim))])
    lowest_corners = numbers[(slice(-1),) * dim].ravel()
    mesh = build_mesh(points, (lowest_corners[:, None, None] + paths).reshape(-1, dim + 1))

    corners = points[mesh.side_vertices(mesh.boundary)]
    sides = {
        "xyz"[axis] + name: mesh.boundary[(corners[..., axis] == box[axis, end]).all(axis=1)]
        for axis in range(dim)
        for end, name in enumerate(("min", "max"))
    }
    return replace(mesh, facet_groups=sides)
