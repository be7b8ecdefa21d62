"""The outflows through Dirichlet and Robin walls, as linear functions of a stage's slope.

Such a flux is a large conductance times a small difference, so an error that is nothing to u can
swamp it. The solver is therefore told of each.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.preconditioner.iteration.accuracy import RESOLUTION
from cdmsgfem.preconditioner.iteration.attempt import Fluxes
from cdmsgfem.problem.model import Model
from cdmsgfem.assembly.vectors import owned_part, summed
from cdmsgfem.runtime.parallel import anywhere


class Walls:
    """Reads the outflows from K and F, so that no form is compiled. Construction is collective.

    Interior fluxes cancel in the column sums of K, which leaves the weak conditions in the cells at
    a wall. At a strong condition the flux is the residual of the fixed rows.
    """

    def __init__(self, model: Model, fixed: NDArray) -> None:
        V, boundary = model.V, model.data.boundary
        self._size = V.dofmap.index_map.size_local
        self._walls: list[tuple[NDArray, bool]] = []
        for part in (*boundary.parts["dirichlet"], *boundary.parts["robin"]):
            marks = fem.Function(V).x
            marks.array[V.dofmap.list[model.sampler.faces(part.facets)[:, 0]]] = 1
            near = np.flatnonzero(owned_part(summed(marks)))
            strong = anywhere(model.mesh.comm, model.fixed[boundary.marks == part.tag].any())
            self._walls.append((np.intersect1d(near, fixed) if strong else near, strong))

    def follow(self, transposed: Callable[[NDArray], NDArray]) -> None:
        """Take in a new K, given the product with its transpose. Collective."""
        rows = [sp.csr_array((0, self._size))]
        is_weak = not all(strong for _, strong in self._walls)
        column_sums = transposed(np.ones(self._size)) if is_weak else None
        for unknowns, strong in self._walls:
            chosen = np.zeros(self._size)
            chosen[unknowns] = 1
            rows.append(
                sp.csr_array((transposed(chosen) if strong else chosen * column_sums)[None])
            )
        self._weights = sp.csr_array(sp.vstack(rows))

    def fluxes(self, start: NDArray, step: float, F: NDArray) -> Fluxes:
        """The outflows of u = start + step k, up to their signs, as functions of k."""
        weights, loads = self._weights, np.array([F[unknowns].sum() for unknowns, _ in self._walls])
        rounding = RESOLUTION * (abs(weights) @ np.abs(start))
        return Fluxes(step * weights, weights @ start - loads, rounding)
