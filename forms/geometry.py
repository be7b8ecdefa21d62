"""Cell sizes from the Jacobian, since UFL's own do not compile on all kinds of cell."""

from __future__ import annotations

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from ufl.classes import FacetJacobianDeterminant, ReferenceCellVolume, ReferenceFacetVolume
from ufl.core.expr import Expr


def face_jacobian(mesh: ufl.Mesh) -> Expr:
    """The size of a face over that of the reference face, point by point."""
    return abs(FacetJacobianDeterminant(mesh)) if mesh.geometric_dimension > 1 else ufl.as_ufl(1)


def on_own_face(values: Sequence[Expr], mesh: ufl.Mesh) -> Expr:
    """The k-th value on the k-th face of a cell."""
    normals = basix.cell.facet_outward_normals(mesh.ufl_coordinate_element().cell_type)
    facing = ufl.as_matrix(normals.tolist()) * ufl.classes.ReferenceNormal(mesh)
    return sum(ufl.conditional(facing[k] > 0.99, 1, 0) * values[k] for k in range(len(normals)))


def face_over_cell(mesh: ufl.Mesh) -> Expr:
    """|F| / |T| on affine cells. On others, that of the affine cell tangent at the point."""
    face = face_jacobian(mesh) * ReferenceFacetVolume(mesh) if mesh.geometric_dimension > 1 else 1
    cell = abs(ufl.JacobianDeterminant(mesh)) * ReferenceCellVolume(mesh)
    return face / cell


def centre_to_face(mesh: ufl.Mesh) -> Expr:
    """The distance from a cell's centre to its face, when evaluated at the face's centre."""
    d = mesh.geometric_dimension
    fraction = d / (d + 1) if mesh.ufl_cell().is_simplex else 0.5
    return fraction / face_over_cell(mesh)


def metric(mesh: ufl.Mesh) -> Expr:
    """The tensor G for which a cell is 1 / √(eᵀGe) long in the unit direction e."""
    K = ufl.JacobianInverse(mesh)
    if not mesh.ufl_cell().is_simplex:
        return K.T * K
    # ½ Σ ∇λ ⊗ ∇λ over all barycentric coordinates does not depend on the order of the vertices.
    return K.T * ufl.as_matrix(((np.eye(mesh.geometric_dimension) + 1) / 2).tolist()) * K
