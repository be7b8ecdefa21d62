"""Checks of a distributed mesh's geometry. No tolerance depends on the unit of length."""

from __future__ import annotations

from itertools import combinations

import basix
import numpy as np
from dolfinx.mesh import Mesh

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import COORDINATE_NOISE, determinant, geometry_degree, jacobians
from cdmsgfem.meshes.remedies import Format, remedy
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element


def location(points: np.ndarray) -> str:
    """The midpoint of some points, for a message."""
    return "(" + ", ".join(f"{value:.10g}" for value in points.mean(axis=0)) + ")"


def check_mesh(mesh: Mesh, file_format: Format, notes: list[str]) -> None:
    """Refuse cells that are flat, tangled or on top of each other. Collective."""
    _check_cells(mesh, file_format, notes)
    _check_neighbours(mesh)


def _check_cells(mesh: Mesh, file_format: Format, notes: list[str]) -> None:
    """det J must keep one sign in each cell. Either sign will do."""
    dim, element = mesh.topology.dim, coordinate_element(mesh)
    x = mesh.geometry.x[:, :dim]
    nodes = cell_nodes(mesh)[: mesh.topology.index_map(dim).size_local]
    corners = basix.geometry(element.cell_type)
    if nodes.shape[1] == dim + 1:  # J is constant
        inside, corners = corners[:1], corners[:0]
    else:
        inside = basix.make_quadrature(element.cell_type, 2 * geometry_degree(mesh))[0]
    heights = []
    for J in jacobians(element, x, nodes, np.vstack([inside, corners])):
        edges = np.sort(np.linalg.norm(J, axis=-2), axis=-1)
        heights.append(determinant(J) / np.maximum(edges[..., 1:].prod(-1), np.finfo(float).tiny))
    height = np.concatenate(heights)
    noise = COORDINATE_NOISE * np.abs(x).max(axis=1)[nodes].max(axis=1, keepdims=True)
    up, down = height > noise, height < -noise

    if found := _census(mesh, ~np.any(up | down, axis=1)):
        measure = ("length", "area (zero volume)", "volume")[dim - 1]
        raise InputError(
            f"Some cells have zero {measure}: {found}. "
            "Remove them, or mend the geometry and mesh that place again."
        )
    advice = remedy("tangled", file_format)
    if found := _census(
        mesh, ~up[:, : len(inside)].all(axis=1) & ~down[:, : len(inside)].all(axis=1)
    ):
        raise InputError(f"Some cells are tangled (det J changes sign): {found}. {advice}")
    if found := _census(mesh, up.any(axis=1) & down.any(axis=1)):
        notes.append(f"Some cells fold over at a corner, which costs accuracy: {found}. {advice}")


def _check_neighbours(mesh: Mesh) -> None:
    """Two straight simplices must lie on opposite sides of the facet that they share."""
    topology, dim, nodes = mesh.topology, mesh.topology.dim, cell_nodes(mesh)
    if nodes.shape[1] != dim + 1:
        return
    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    # Facet i is opposite vertex i, but those of an interval are numbered like its vertices.
    facets = (facets[:, ::-1] if dim == 1 else facets).ravel()
    x = mesh.geometry.x[:, :dim]
    is_positive = determinant(x[nodes[:, 1:]] - x[nodes[:, :1]]) > 0
    # With a facet's nodes in ascending order, its side follows from the parity of that reordering.
    above = np.repeat(is_positive[:, None], dim + 1, axis=1) ^ (np.arange(dim + 1) % 2 == 1)
    for i, j in combinations(range(dim + 1), 2):
        others = [k for k in range(dim + 1) if k not in (i, j)]
        above[:, others] ^= (nodes[:, i] > nodes[:, j])[:, None]
    same_side = np.abs(np.bincount(facets, 2.0 * above.ravel() - 1)) == 2
    faulty = same_side[facets].reshape(nodes.shape).any(axis=1)
    if found := _census(mesh, faulty[: topology.index_map(dim).size_local]):
        raise InputError(
            f"Some cells lie on top of a neighbour: {found}. Mesh that place again, and check "
            "that no curve of the geometry crosses another."
        )


def _census(mesh: Mesh, faulty: np.ndarray) -> str | None:
    """How many of the owned cells are faulty and where one is, or None if no rank has any."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    place = location(x[cell_nodes(mesh)[faulty.argmax()]]) if faulty.any() else None
    places = list(filter(None, mesh.comm.allgather(place)))
    count = mesh.comm.allreduce(int(faulty.sum()))
    return f"there are {count:,}, one near {places[0]}" if count else None
