"""Jacobians and measures of cells and facets, straight or curved, with no form to compile."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from cdmsgfem.runtime.compat import cell_nodes, coordinate_element

COORDINATE_NOISE = 16 * np.finfo(float).eps  # what rounding leaves of a coordinate, over its size
ON_FACE = 1e-9  # a point this near a cell, relative to its size, lies in it
NEWTON_STEPS = 12
CHUNK = 20_000  # cells at a time, to bound the memory


def location(points: np.ndarray) -> str:
    """The midpoint of some points, for a message."""
    return "(" + ", ".join(f"{value:.10g}" for value in points.mean(axis=0)) + ")"


@cache
def outward_sides(shape: str) -> np.ndarray:
    """The vertices round each facet of a reference cell, in the order that its outer normal gives.

    That is anticlockwise round a 2D cell, and anticlockwise seen from outside a 3D one.
    """
    cell = basix.CellType[shape]
    x, sides = basix.geometry(cell), np.array(basix.topology(cell)[-2])
    if x.shape[1] == 1:
        return sides
    if sides.shape[1] == 4:
        sides = sides[:, [0, 1, 3, 2]]
    is_outward = determinant(x[sides[:, : x.shape[1]]] - x.mean(axis=0)) > 0
    return np.where(is_outward[:, None], sides, sides[:, ::-1])


def jacobians(
    element: Any, x: np.ndarray, nodes: np.ndarray, points: np.ndarray
) -> Iterator[np.ndarray]:
    """∂x/∂X at reference points, in chunks of shape (cells, points, gdim, tdim)."""
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    for start in range(0, max(len(nodes), 1), CHUNK):
        coordinates = x[nodes[start : start + CHUNK]]
        coordinates = coordinates - coordinates[:, :1]  # keeps digits far from the origin
        yield np.tensordot(coordinates, gradients, axes=(1, 2)).transpose(0, 3, 1, 2)


def determinant(J: np.ndarray) -> np.ndarray:
    """det J of a stack of square matrices, or √det(JᵀJ) of tall ones."""
    if J.shape[-2:] == (1, 1):
        return J[..., 0, 0]
    if J.shape[-2:] == (2, 2):
        return J[..., 0, 0] * J[..., 1, 1] - J[..., 0, 1] * J[..., 1, 0]
    if J.shape[-2:] == (3, 3):
        (a, b, c), (d, e, f), (g, h, i) = np.moveaxis(J, (-2, -1), (0, 1))
        return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return np.sqrt(np.abs(np.linalg.det(J.swapaxes(-1, -2) @ J)))


def pull_back(mesh: Mesh, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's reference coordinates in its cell, by Newton's method, and if it is inside."""
    d, element = mesh.topology.dim, coordinate_element(mesh)
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells], :d] - x[:, None]
    rounding = COORDINATE_NOISE * np.abs(x).max(axis=1, initial=0.0)
    X, slack = np.tile(reference_centre(mesh), (len(cells), 1)), np.zeros(len(cells))
    moving, affine = np.arange(len(cells)), nodes.shape[1] == d + 1
    for _ in range(NEWTON_STEPS):
        if len(moving) == 0:
            break
        shapes = element.tabulate(1, X[moving].astype(element.dtype))[..., 0]
        table = (shapes.transpose(1, 0, 2) @ nodes[moving]).transpose(0, 2, 1)
        miss, J = table[:, :, 0], table[:, :, 1:]
        J[np.linalg.det(J) == 0] = np.eye(d)  # only outside a cell
        inverse = np.linalg.inv(J)
        step = np.einsum("pij,pj->pi", inverse, miss)
        X[moving] = np.clip(X[moving] - step, -0.5, 1.5)
        slack[moving] = ON_FACE + rounding[moving] * np.abs(inverse).sum(axis=(1, 2))
        moving = moving[(np.abs(step).max(axis=1) > slack[moving]) & (not affine)]
    farthest = X.sum(axis=1) if mesh.ufl_domain().ufl_cell().is_simplex else X.max(axis=1)
    inside = (X.min(axis=1) >= -slack) & (farthest <= 1 + slack)
    inside[moving] = False
    return X, inside


def reference_centre(mesh: Mesh) -> np.ndarray:
    """The centre of the reference cell, as a set of one point."""
    return basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)


def cell_measures(mesh: Mesh) -> np.ndarray:
    """The length, area or volume of each local cell."""
    element = coordinate_element(mesh)
    points, weights = basix.make_quadrature(element.cell_type, jacobian_degree(mesh))
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    chunks = jacobians(element, x, cell_nodes(mesh), points)
    return np.concatenate([np.abs(determinant(J)) @ weights for J in chunks])


def facet_measures(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """The length or area of some local facets."""
    dim = mesh.topology.dim
    measures = np.ones(len(facets))
    if dim == 1 or not len(facets):
        return measures
    element = coordinate_element(mesh)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    to_cells = mesh.topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    sides = basix.topology(element.cell_type)[dim - 1]
    facets_of_cell = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(sides))
    for side, vertices in enumerate(sides):
        shape = basix.cell.sub_entity_type(element.cell_type, dim - 1, side)
        points, weights = basix.make_quadrature(shape, jacobian_degree(mesh))
        corners = basix.geometry(element.cell_type)[vertices]
        tangents = corners[1:dim] - corners[0]
        here = facets_of_cell[cells, side] == facets
        nodes = cell_nodes(mesh)[cells[here]]
        chunks = jacobians(element, x, nodes, corners[0] + points @ tangents)
        measures[here] = np.concatenate(
            [abs(determinant(J @ tangents.T)) @ weights for J in chunks]
        )
    return measures


def geometry_degree(mesh: Mesh) -> int:
    """The degree of the cells' edges."""
    return 1 + len(coordinate_element(mesh).entity_dofs[1][0])


def jacobian_degree(mesh: Mesh) -> int:
    """The degree of det J."""
    dim, degree = mesh.topology.dim, geometry_degree(mesh)
    simplex = mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")
    return dim * (degree - 1) if simplex else dim * degree - 1
