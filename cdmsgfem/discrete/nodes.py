"""Data that do not depend on u, at the nodes of a space, for the laws to use."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.pointwise import NodalPoints
from cdmsgfem.data.points import jacobian_determinants, reference_centre
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.data.values import contains
from cdmsgfem.runtime.exchange import owners, ownership, route

INSIDE = 1e-7  # coordinates move by this share towards the centre, so jumps on faces stay sharp


class NodalData:
    """Samples scalar expressions at the owned nodes of a Lagrange space. All is collective.

    Where they may jump between cells and the space is continuous, a node has one point in each of
    its cells, weighted by volume. Otherwise, or without ``by_cell``, it has one point.
    """

    def __init__(
        self, values: Sequence[Expr], V: fem.FunctionSpace, sampler: Sampler, by_cell: bool
    ) -> None:
        self._comm, self._width, self._owned = (
            sampler.comm,
            len(values),
            V.dofmap.index_map.size_local,
        )
        self._routes: tuple[NDArray, NDArray] | None = None
        if not values:
            return
        vector = ufl.as_vector(list(values))
        may_jump = any(map(_may_jump, unique_pre_traversal(vector)))
        vector = from_inside(vector, sampler)
        self._evaluate = sampler.evaluator(vector, V.element.interpolation_points)
        self._cells, nodes = sampler.cells, V.dofmap.list
        if by_cell and may_jump and not V.ufl_element().discontinuous:
            self._cells = sampler.cells[: sampler.owned]
            self._plan_means(V, nodes[: sampler.owned])
        else:
            source = np.empty(self._owned + V.dofmap.index_map.num_ghosts, dtype=np.int64)
            source[nodes.ravel()] = np.arange(nodes.size)
            self._source = source[: self._owned]

    def points(self) -> NodalPoints:
        """The present values."""
        if not self._width:
            return NodalPoints(np.zeros((self._owned, 0)))
        values = self._evaluate(self._cells).reshape(-1, self._width)
        if self._routes is None:
            return NodalPoints(values[self._source])
        ranks, order = self._routes
        return NodalPoints(route(self._comm, ranks, values)[0][order], self._start, self._weights)

    def _plan_means(self, V: fem.FunctionSpace, nodes: NDArray) -> None:
        """Each cell's points go to the owners of their nodes, whose laws then need no messages."""
        comm, offsets = self._comm, ownership(self._comm, self._owned)
        names = V.dofmap.index_map.local_to_global(nodes.ravel())
        volumes = np.abs(jacobian_determinants(V.mesh, self._cells, reference_centre(V.mesh)))
        ranks = owners(offsets, names)
        names, volumes = route(comm, ranks, names, np.repeat(volumes, nodes.shape[1]))
        order = np.argsort(names, kind="stable")
        rows, volumes = names[order] - offsets[comm.rank], volumes[order]
        self._routes, self._start = (ranks, order), rows.searchsorted(np.arange(self._owned + 1))
        self._weights = volumes / np.bincount(rows, volumes, self._owned)[rows]


class NodalCoefficients:
    """Some scalar coefficients, each with one value at each owned node. All is collective."""

    def __init__(self, values: Sequence[Expr], V: fem.FunctionSpace, sampler: Sampler) -> None:
        self._values, self._count = values, V.dofmap.index_map.size_local
        self._varying = [k for k, each in enumerate(values) if not isinstance(each, fem.Constant)]
        self._data = NodalData([values[k] for k in self._varying], V, sampler, by_cell=False)

    def present(self) -> NDArray:
        """A row for each."""
        table = np.empty((len(self._values), self._count))
        table[self._varying] = self._data.points().parameters.T
        for row, value in zip(table, self._values, strict=True):
            if isinstance(value, fem.Constant):
                row[:] = value.value
        return table


def from_inside(value: Expr, sampler: Sampler) -> Expr:
    """An expression that takes, at a node where it may jump, the value from within its cell."""
    if not any(map(_may_jump, unique_pre_traversal(value))):
        return value
    x, centres = ufl.SpatialCoordinate(sampler.mesh), sampler.centres[: sampler.dim].T
    return ufl.replace(value, {x: x + INSIDE * (sampler.cellwise(centres) - x)})


def _may_jump(node: Expr) -> bool:
    if isinstance(node, fem.Function):
        return node.ufl_element().sobolev_space != ufl.H1
    if isinstance(node, ufl.classes.Condition):
        return contains(node, ufl.classes.SpatialCoordinate)
    of_cells = (ufl.classes.GeometricCellQuantity, ufl.classes.CompoundDerivative)
    return isinstance(node, of_cells) and not isinstance(node, ufl.classes.SpatialCoordinate)
