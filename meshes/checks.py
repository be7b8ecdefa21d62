"""Checks of a distributed mesh's geometry. No tolerance depends on the unit of length."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx.mesh import Mesh

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import determinant, geometry_degree, jacobians
from cdmsgfem.meshes.remedies import Format, remedy
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element

ROUNDING = 16 * np.finfo(float).eps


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
    noise = ROUNDING * np.abs(x).max(axis=1)[nodes].max(axis=1, keepdims=True)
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
    topology.create_connectivity(dim - 1, dim)
    to_cells = topology.connectivity(dim - 1, dim)
    starts = to_cells.offsets[:-1][np.diff(to_cells.offsets) == 2]
    first, second = to_cells.array[starts], to_cells.array[starts + 1]
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    x = mesh.geometry.x[:, :dim]
    volume = determinant(x[nodes[:, 1:]] - x[nodes[:, :1]])
    if dim == 1:  # the facets of an interval are numbered like its vertices
        facets = facets[:, ::-1]
    # Facet i is opposite vertex i. Put the second cell's apex in place of the first cell's.
    shared = facets[first][:, :, None] == facets[second][:, None, :]
    swapped = nodes[first]
    pairs = np.arange(len(first))
    swapped[pairs, shared.any(2).argmax(1)] = nodes[second, shared.any(1).argmax(1)]
    same_side = (determinant(x[swapped[:, 1:]] - x[swapped[:, :1]]) > 0) == (volume[first] > 0)
    faulty = np.zeros(len(nodes), bool)
    faulty[first[same_side]] = faulty[second[same_side]] = True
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
