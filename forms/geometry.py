"""Cell sizes from the Jacobian, since UFL's own do not compile on all kinds of cell."""

from __future__ import annotations

import numpy as np
import ufl
from ufl.classes import FacetJacobianDeterminant, ReferenceCellVolume, ReferenceFacetVolume
from ufl.core.expr import Expr


def face_over_cell(mesh: ufl.Mesh) -> Expr:
    """|F| / |T| on affine cells. On others, that of the affine cell tangent at the point."""
    face = abs(FacetJacobianDeterminant(mesh)) * ReferenceFacetVolume(mesh)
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
