"""One equation on one space, ready to be solved for any members."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...compiler.libraries import start_cell_kernels, trace_kernels
from ...compiler.toolchain import Toolchain
from ...problem.subproblem import Subproblem
from ..libraries import Libraries
from ..space.numbering import Numbering
from ..space.sizes import Sizes
from ..space.space import Space, make_space
from ..threads import ThreadPool
from .form import Form, compile_form

T = TypeVar("T")


class DiscreteEquation:
    """A subproblem with its space, its compiled form and its kernels. It also caches what all its batches share."""

    def __init__(self, problem: Subproblem, space: Space, form: Form, libraries: Libraries) -> None:
        self.problem, self.space, self.form, self.libraries = problem, space, form, libraries
        self.data, self.sizes, self.time, self.method = form.data, space.sizes, problem.time, problem.method
        self.dim, self.degree, self.lanes = problem.dim, space.degree, libraries.toolchain.lanes
        self.kernels = libraries.cell()  # the CellKernels of cell_types.h
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return something that depends on no member and no time, making it when it is first asked for."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def with_problem(self, problem: Subproblem) -> "DiscreteEquation":
        """Return the same equation in other steps or with another precision, without compiling anything."""
        other = DiscreteEquation(problem, self.space, self.form, self.libraries)
        other._cache = self._cache
        return other


def discretise_equation(
    problem: Subproblem,
    toolchain: Toolchain,
    pool: ThreadPool,
    likely_library: str,
    exact_in_time: bool = False,
    like: Space | None = None,
) -> DiscreteEquation:
    """Compile an equation's form, while another thread numbers the mesh and builds the kernels.

    The numbering of `like` is reused if its mesh has the same neighbours.
    """
    mesh, degree = problem.mesh, problem.method.degree
    with ThreadPoolExecutor(min(pool.size, 2)) as background:
        numbered = background.submit(_numbering, problem, toolchain, like)
        built = start_cell_kernels(degree, mesh.dim, toolchain, background)
        likely = start_cell_kernels(degree, mesh.dim, toolchain, background, likely_library)
        if pool.size == 1:
            likely.result()
        form = compile_form(problem, toolchain, exact_in_time)
        built.result()
    return _on_its_mesh(problem, form, numbered.result(), Libraries(degree, mesh.dim, toolchain), pool)


def remesh_equation(
    equation: DiscreteEquation, problem: Subproblem, pool: ThreadPool, like: Space | None = None
) -> DiscreteEquation:
    """Return an equation on the mesh of a refined problem, without deriving or compiling anything."""
    form, libraries = replace(equation.form, data=equation.data.on_mesh_of(problem)), equation.libraries
    return _on_its_mesh(problem, form, _numbering(problem, libraries.toolchain, like), libraries, pool)


def _numbering(problem: Subproblem, toolchain: Toolchain, like: Space | None) -> Numbering:
    if like and np.array_equal(like.mesh.across, problem.mesh.across):
        return like.numbering
    return Numbering(problem.mesh, Sizes.of(problem.method.degree, problem.dim).facet, trace_kernels(toolchain))


def _on_its_mesh(
    problem: Subproblem, form: Form, numbering: Numbering, libraries: Libraries, pool: ThreadPool
) -> DiscreteEquation:
    space = make_space(
        problem.mesh,
        libraries.degree,
        numbering,
        problem.zones,
        [(zone.sides, zone.kind) for zone in form.data.side_zones],
        libraries.cell(),
        pool,
        is_axisymmetric=problem.is_axisymmetric,
        holds_diffusion=form.data.holds_diffusion,
        has_fields=bool(problem.fields),
    )
    return DiscreteEquation(problem, space, form, libraries)
