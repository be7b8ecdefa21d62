"""Functions of x on the boundary, projected face by face so that their jumps stay sharp."""

from __future__ import annotations

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.problem.formula import Formula
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import together


def projected(pieces: list[tuple[Formula, NDArray]], degree: int, sampler: Sampler) -> Expr:
    """The L² projection of each formula on the polynomials of each of its facets. Collective.

    A cell in a corner has different data on each side, so each local face gets a component.
    """
    mesh, normals = sampler.mesh, basix.cell.facet_outward_normals(sampler.mesh.basix_cell())
    V = sampler.space(degree, (len(normals),))
    function = fem.Function(V)
    table = function.x.array.reshape(-1, len(normals))
    points, weights = _rule(mesh, 2 * degree + 1)
    root = np.sqrt(weights)

    with together(mesh.comm):
        for formula, facets in pieces:
            faces = sampler.faces(facets)
            x = face_points(mesh, faces, 2 * degree + 1)
            values = formula(x.reshape(-1, 3).T).reshape(x.shape[:2])
            for side, on_side in enumerate(points):
                basis = V.element.basix_element.tabulate(0, on_side)[0, :, :, 0]
                fit = np.linalg.pinv(root[:, None] * basis, 1e-10) * root
                chosen = faces[:, 1] == side
                table[V.dofmap.list[faces[chosen, 0]], side] = values[chosen] @ fit.T
    function.x.scatter_forward()

    facing = ufl.as_matrix(normals.tolist()) * ufl.classes.ReferenceNormal(mesh)
    return sum(ufl.conditional(facing[k] > 0.99, function[k], 0) for k in range(len(normals)))


def face_points(mesh: Mesh, faces: NDArray, degree: int) -> NDArray:
    """A rule's points on faces (cell, local face), by face and by point."""
    element = coordinate_element(mesh)
    corners = basix.topology(mesh.basix_cell())[-2]
    points, weights = _rule(mesh, degree)
    x = np.empty((len(faces), len(weights), 3))
    for side, on_side in enumerate(points):
        chosen = faces[:, 1] == side
        nodes = mesh.geometry.x[cell_nodes(mesh)[faces[chosen, 0]]]
        basis = element.tabulate(0, on_side)[0, :, :, 0]
        # This keeps the points of a wall like x = 1 exactly on it.
        basis[np.abs(basis) < 1e-13] = 0
        corner = nodes[:, corners[side][:1]]
        x[chosen] = corner + basis @ (nodes - corner)
    return x


def _rule(mesh: Mesh, degree: int) -> tuple[list[NDArray], NDArray]:
    """Quadrature points on each face of the reference cell, and their weights."""
    cell, d = mesh.basix_cell(), mesh.topology.dim
    face = basix.cell.subentity_types(cell)[d - 1][0]
    points, weights = basix.make_quadrature(face, degree, basix.QuadratureType.gauss_jacobi)
    sides = [basix.geometry(cell)[corners] for corners in basix.topology(cell)[d - 1]]
    return [side[0] + points @ (side[1:d] - side[0]) for side in sides], weights
