"""Functions of x on the boundary, projected face by face so that their jumps stay sharp."""

from __future__ import annotations

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import cell_facets
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.sampling import (
    Sampler,
    face_rule,
    face_shape,
    legendre,
    points_on_faces,
    set_cells,
)
from cdmsgfem.data.timeline import Fill
from cdmsgfem.forms.geometry import on_own_face
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import together


class FaceFunction:
    """A polynomial on each boundary face, as the ``expression`` of a ``function``. Collective.

    A cell in a corner has different data on each side, so each local face gets a component. Values
    are given at the points of the quadrature of degree ``rule``, where the face's own basis is
    ``legendre``.
    """

    def __init__(self, sampler: Sampler, degree: int) -> None:
        self._mesh, self._degree, self.rule = sampler.mesh, degree, 2 * degree + 1
        points, weights = points_on_faces(self._mesh.basix_cell(), self.rule)
        V = sampler.space(degree, (len(points),))
        self.function = fem.Function(V)
        self.expression = on_own_face(self.function, self._mesh.ufl_domain())
        root = np.sqrt(weights)
        bases = (V.element.basix_element.tabulate(0, on_side)[0, :, :, 0] for on_side in points)
        self._fits = np.array(
            [np.linalg.pinv(root[:, None] * each, 1e-10) * root for each in bases]
        )

    @cached_property
    def legendre(self) -> NDArray:
        """By point and by function."""
        X = face_rule(self._mesh, self.rule)[0]
        return legendre(face_shape(self._mesh.basix_cell()), self._degree, X)

    def set(self, cells: NDArray, sides: NDArray, values: NDArray) -> None:
        """Give some faces the L² projection of values by face and by point. Collective."""
        table = self.function.x.array.reshape(-1, len(self._fits))
        nodes = self.function.function_space.dofmap.list[cells]
        table[nodes, sides[:, None]] = np.einsum("fip,fp->fi", self._fits[sides], values)
        self.function.x.scatter_forward()

    def projector(self, formula: Formula, cells: NDArray, sides: NDArray) -> Fill:
        """The collective fill that projects a formula on some faces."""
        x = face_points(self._mesh, cells, sides, self.rule)

        def fill(t: float) -> None:
            with together(self._mesh.comm):
                values = formula(x.reshape(-1, 3).T, t).reshape(x.shape[:2])
            self.set(cells, sides, values)

        return fill


def face_marks(sampler: Sampler, facets: NDArray, marks: NDArray) -> Expr:
    """A number on both sides of each of some facets, and zero on all other faces. Collective."""
    of_cells, on_faces = cell_facets(sampler.mesh), FaceFunction(sampler, 0)
    by_facet = np.zeros(of_cells.max(initial=0) + 1)
    by_facet[facets] = marks
    set_cells(on_faces.function, sampler.cells, by_facet[of_cells])
    on_faces.function.x.scatter_forward()
    return on_faces.expression


def tag_marks(sampler: Sampler, tags: MeshTags) -> Expr:
    """The tag of each tagged face, and −1 on the others. Collective."""
    return face_marks(sampler, tags.indices, tags.values + 1.0) - 1


def face_points(mesh: Mesh, cells: NDArray, sides: NDArray, degree: int) -> NDArray:
    """A rule's points on one side of each of some cells, by face and by point."""
    element = coordinate_element(mesh)
    corners = basix.topology(mesh.basix_cell())[-2]
    points, weights = points_on_faces(mesh.basix_cell(), degree)
    x = np.empty((len(cells), len(weights), 3))
    for side, on_side in enumerate(points):
        chosen = sides == side
        nodes = mesh.geometry.x[cell_nodes(mesh)[cells[chosen]]]
        basis = element.tabulate(0, on_side)[0, :, :, 0]
        # This keeps the points of a wall like x = 1 exactly on it.
        basis[np.abs(basis) < 1e-13] = 0
        corner = nodes[:, corners[side][:1]]
        x[chosen] = corner + basis @ (nodes - corner)
    return x
