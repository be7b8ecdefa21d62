"""Cells or boundary faces as polynomial images of one reference shape."""

from __future__ import annotations

from functools import cached_property

import basix
import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.assembly.kernel import evaluator
from cdmsgfem.data.sampling import Sampler, face_shape, legendre, on_each_face, quadrature
from cdmsgfem.meshes.geometry import determinant, geometry_degree
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element


class Patches:
    """Some owned ``cells``, or one of the ``sides`` of each. Construction is collective.

    The *fields* on a patch are the three coordinates and then the components of ``extra``, as
    polynomials of at least the given degree on the reference ``shape``, of dimension ``dim``.
    """

    def __init__(
        self,
        sampler: Sampler,
        cells: NDArray,
        sides: NDArray | None,
        degree: int,
        extra: Expr | None = None,
    ) -> None:
        self.sampler, self.cells, self.sides = sampler, cells, sides
        mesh, cell = sampler.mesh, sampler.mesh.basix_cell()
        self.shape = cell if sides is None else face_shape(cell)
        self.dim = sampler.dim - (sides is not None)
        self.degree = max(degree, geometry_degree(mesh))
        self.centre = basix.geometry(self.shape).mean(axis=0, keepdims=True)
        self.count = sampler.comm.allreduce(len(cells))

        X, weights = quadrature(self.shape, 2 * self.degree)
        self._projection = legendre(self.shape, self.degree, X).T * weights
        placed = [X] if sides is None else on_each_face(cell, X)
        basis = np.array([coordinate_element(mesh).tabulate(0, Y)[0, :, :, 0] for Y in placed])
        # This keeps the points of a wall like x = 1 exactly on it.
        self._from_nodes = self._projection @ np.where(np.abs(basis) < 1e-13, 0.0, basis)
        self._first_nodes = np.array([face[0] for face in basix.topology(cell)[-2]])
        self.extra = None if extra is None else evaluator(extra, X, mesh)

    def fields(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """An origin by patch and field, and the Legendre coefficients of the rest between those."""
        mesh, cells = self.sampler.mesh, self.cells[rows]
        sides = None if self.sides is None else self.sides[rows]
        nodes = mesh.geometry.x.take(cell_nodes(mesh).take(cells, axis=0), axis=0)
        origins = nodes[np.arange(len(cells)), 0 if sides is None else self._first_nodes[sides]]
        rest = self._from_nodes[0 if sides is None else sides] @ (nodes - origins[:, None])
        if self.extra is None:
            return origins, rest
        values = self.extra(Entities(cells[:, None], None if sides is None else sides[:, None]))
        first = values[:, :1]
        return np.hstack([origins, first[:, 0]]), np.dstack(
            [rest, self._projection @ (values - first)]
        )

    def centres(self, rows: NDArray) -> NDArray:
        """The fields at the centres of some patches, in columns."""
        return at_points(legendre(self.shape, self.degree, self.centre), *self.fields(rows))

    def jacobians(self, rows: NDArray, X: NDArray) -> NDArray:
        """The patches' measure over that of the reference shape, by patch and by point."""
        gradients = legendre_gradients(self.shape, self.degree, X)
        return measure(gradients, self.fields(rows)[1][..., : self.sampler.dim])

    @cached_property
    def bounding_boxes(self) -> NDArray:
        """By patch, the least and the greatest coordinates of the vertices."""
        origins, rest = self.fields(np.arange(len(self.cells)))
        x = legendre(self.shape, self.degree, basix.geometry(self.shape)) @ rest[..., :3]
        return origins[:, None, :3] + np.stack([x.min(axis=1), x.max(axis=1)], axis=1)


def at_points(basis: NDArray, origins: NDArray, rest: NDArray) -> NDArray:
    """The fields in rows, patch by patch, at the points where a basis is given in rows."""
    table = np.concatenate([rest, origins[:, None]], axis=1).transpose(2, 0, 1)
    with_one = np.vstack([basis.T, np.ones(len(basis))])
    return (table.reshape(-1, len(with_one)) @ with_one).reshape(len(table), -1)


def measure(gradients: NDArray, coefficients: NDArray) -> NDArray:
    """|det J| by patch and by point, from a basis' gradients and the coefficients of x."""
    J = np.tensordot(coefficients, gradients, axes=(1, 2))
    return np.abs(determinant(J.transpose(0, 3, 1, 2)))


def legendre_gradients(shape: basix.CellType, degree: int, X: NDArray) -> NDArray:
    """The gradients of the Legendre basis, by direction, by point and by function."""
    variant = basix.LagrangeVariant.legendre
    element = basix.create_element(
        basix.ElementFamily.P, shape, degree, variant, discontinuous=True
    )
    return element.tabulate(1, X)[1:, :, :, 0]
