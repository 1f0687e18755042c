"""The order of the cells and of the trace's rows, by nested dissection."""

from functools import cache
from typing import Any

import numpy as np

from ...compiler.libraries import ffi
from ...compiler.records import Record, c_ints, pointer
from ...mesh.topology import Mesh

_GHOST_DEPTH = 7  # up to 128 subtrees can run side by side


def _depth(threads: int) -> int:
    """Return the depth at which the tree is cut into tasks for this many threads."""
    return 0 if threads == 1 else min(_GHOST_DEPTH, (threads - 1).bit_length() + 4)


class Numbering:
    """The dissection tree, with the rows of every front. Cells are renumbered so that each node holds a range."""

    def __init__(self, mesh: Mesh, facet_size: int, kernels: Any, unknowns: int = 1) -> None:
        """Dissect the mesh. The order of the cells does not depend on how many unknowns each facet has rows for."""
        cells, facets = mesh.cells.shape
        leaf_cells = min(8, max(2, 16 // facet_size))  # smaller leaves save entries, but cost more in calls
        facet_size *= unknowns
        self.tree = Record("Tree", cells=cells, facets=facets, facet_size=facet_size, leaf_cells=leaf_cells)
        nodes = np.zeros(2 * cells * ffi.sizeof("Node") // 8)
        self.tree.set(nodes=ffi.from_buffer("Node[]", nodes), ghost_depth=_GHOST_DEPTH)
        tree = self.tree.c

        self.order = np.empty(cells, np.intc)  # the mesh's number of each cell
        neighbours, work = c_ints(mesh.across // facets), np.empty(2 * cells + 1, np.intc)
        arrays = np.ascontiguousarray(mesh.midpoints), neighbours, self.order, work, np.empty(cells)
        kernels.dissect(tree, *map(pointer, arrays))
        self.position = np.empty_like(self.order)  # the inverse
        self.position[self.order] = np.arange(cells)
        across = mesh.across.take(self.order, axis=0).ravel()
        self.across = c_ints(np.where(across < 0, -1, self.renumbered_sides(across)))

        kernels.count_fronts(tree, pointer(self.across))
        self.gather, self.scatter, place = np.empty((3, cells * facets), np.intc)
        fronts = {f"front_{name}": np.empty(tree.front_total, np.intc) for name in ("gather", "scatter", "place")}
        self.tree.set(gather=self.gather, scatter=self.scatter, place=place, **fronts)
        kernels.fill_fronts(tree, pointer(self.across), pointer(np.zeros(2 * tree.node_count, np.intc)))

        shares = np.repeat(mesh.volumes[self.order] / facets, facets)
        row_volume = np.repeat(np.bincount(self.gather // facet_size, shares), facet_size)
        self.tree.set(row_volume=row_volume)
        self.rows, self.ghost_rows = tree.rows, tree.ghost_rows
        self.factor_entries = tree.lower_total + tree.upper_total
        self.triangle_entries = tree.half_total[0]  # of Cholesky's factor
        described = nodes.view(np.intc).reshape(2 * cells, -1)[: tree.node_count]
        size, pivots = (described[:, ffi.offsetof("Node", name) // 4].astype(float) for name in ("size", "pivots"))
        self.front_entries = float(np.sum(size * (size + 1)) / 2)  # entries of all the fronts' triangles
        self.cholesky_products = float(np.sum(size**3 - (size - pivots) ** 3) / 6)
        self._tasks = cache(self._top_of_tree)

    def renumbered_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return the numbers that sides of the mesh have once the cells are in this order."""
        cell, facet = np.divmod(sides, self.tree.c.facets)
        return self.position[cell] * self.tree.c.facets + facet

    def schedule(self, threads: int) -> Record:
        """Return a new Schedule for one walk, with several subtrees for each thread to even out their loads."""
        depth = _depth(threads)
        node, parent = self._tasks(depth)
        progress = np.zeros(1 + 2 * len(node), np.intc)
        return Record("Schedule", count=len(node), depth=depth, node=node, parent=parent, progress=progress)

    def parts(self, threads: int) -> np.ndarray:
        """Return for each cell the number of the subtree that holds it. One thread takes all of a subtree."""
        firsts = np.unique([self.tree.c.nodes[node].first_cell for node in self._tasks(_depth(threads))[0].tolist()])
        return c_ints(np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(self.order))))

    def _top_of_tree(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes down to a depth, parents first, and the position of each one's parent among them."""
        nodes, parents = [0], [-1]
        for task, number in enumerate(nodes):
            node = self.tree.c.nodes[number]
            if node.right and node.depth < depth:
                nodes += [number + 1, node.right]
                parents += [task, task]
        return c_ints(nodes), c_ints(parents)
