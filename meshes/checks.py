"""Checks of a distributed mesh's geometry. No tolerance depends on the unit of length."""

from __future__ import annotations

import zlib
from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import la
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import Mesh

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import (
    COORDINATE_NOISE,
    determinant,
    facet_measures,
    geometry_degree,
    jacobians,
    location,
    outward_sides,
    pull_back,
    reference_centre,
)
from cdmsgfem.meshes.remedies import Format, remedy
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element

SAMPLE = 500  # cells from each connected piece of the boundary, in the search for overlaps

_valid_versions: WeakKeyDictionary[Mesh, int] = WeakKeyDictionary()


def require_valid(mesh: Mesh, file_format: Format | None = None) -> int:
    """Refuse a mesh whose cells do not tile their domain. Collective.

    det J must keep one sign in each cell, no cell may overlap another, and cells that touch must do
    so along whole facets. A crack, whose two sides have matching facets, is valid. Coordinates that
    have passed once cost only a checksum.

    Args:
        mesh: A mesh of one kind of cell, with as many coordinates as dimensions.
        file_format: The format of its file, if any, which the message's advice then suits.

    Returns:
        The version of the geometry: a number that is the same on all ranks, and that differs
        whenever the coordinates do.

    Raises:
        InputError: On all ranks, with the fault and its place.
    """
    version = geometry_version(mesh)
    if mesh.comm.allreduce(_valid_versions.get(mesh) != version):
        # SciPy's trees take long to import, and a built-in grid needs none.
        from cdmsgfem.meshes.conformity import check_conforming

        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        mesh.topology.create_connectivity(dim, dim - 1)
        _check_nodes(mesh)
        is_positive, heights = _check_cells(mesh, file_format)
        _check_neighbours(mesh, is_positive)
        _check_overlap(mesh, file_format)
        check_conforming(mesh, is_positive, heights, file_format)
        _valid_versions[mesh] = version
    return version


def mark_valid(mesh: Mesh) -> None:
    """Spare the checks for a mesh that is valid by construction, until it is moved. Collective."""
    _valid_versions[mesh] = geometry_version(mesh)


def geometry_version(mesh: Mesh) -> int:
    """A checksum of the coordinates on all ranks. Collective."""
    return int(mesh.comm.allreduce(local_checksum(mesh)))


def local_checksum(mesh: Mesh) -> int:
    """A checksum of this rank's coordinates."""
    return zlib.crc32(mesh.geometry.x.ravel().data, mesh.comm.rank)


def _check_nodes(mesh: Mesh) -> None:
    """Coordinates must be finite, and the same on all ranks that hold a node."""
    x, nodes = mesh.geometry.x, cell_nodes(mesh)
    if count := mesh.comm.allreduce(int(np.sum(~np.isfinite(x)))):
        raise InputError(f"The mesh has {count:,} coordinates that are NaN or infinite.")
    if mesh.comm.size == 1:
        return
    owners = la.vector(mesh.geometry.index_map(), 3)
    owners.array[:] = x.ravel()
    owners.scatter_forward()
    differs = np.abs(owners.array.reshape(-1, 3) - x).max(axis=1) > 1e-12 * np.abs(x).max(initial=0)
    if found := _count_and_place(mesh, differs[nodes].any(axis=1)):
        raise InputError(
            f"Some cells of the mesh have a node that two ranks put at different places: {found}. "
            "Move ghost nodes as their owners do, for example by a function of x."
        )


def _check_cells(mesh: Mesh, file_format: Format | None) -> tuple[np.ndarray, np.ndarray]:
    """Require one sign of det J in each owned cell. Return that sign, and the cell's thickness.

    det J is sampled at quadrature points and at the nodes. At a node it may vanish, as in a wedge.
    """
    dim, element = mesh.topology.dim, coordinate_element(mesh)
    x = mesh.geometry.x[:, :dim]
    nodes = cell_nodes(mesh)[: mesh.topology.index_map(dim).size_local]
    at_nodes = element.points
    if nodes.shape[1] == dim + 1:  # J is constant
        inside, at_nodes = at_nodes[:1], at_nodes[:0]
    else:
        inside = basix.make_quadrature(element.cell_type, 2 * geometry_degree(mesh))[0]
    chunks = []
    for J in jacobians(element, x, nodes, np.vstack([inside, at_nodes])):
        edges = np.sort(np.linalg.norm(J, axis=-2), axis=-1)
        chunks.append(determinant(J) / np.maximum(edges[..., 1:].prod(-1), np.finfo(float).tiny))
    heights = np.concatenate(chunks)  # det J over the longest edges: a thickness with a sign
    noise = COORDINATE_NOISE * np.abs(x).max(axis=1)[nodes].max(axis=1, keepdims=True)
    up, down = heights > noise, heights < -noise

    if found := _count_and_place(mesh, ~np.any(up | down, axis=1)):
        measure = ("length", "area (zero volume)", "volume")[dim - 1]
        raise InputError(
            f"Some cells of the mesh have zero {measure}: {found}. "
            "Remove them, or mend the geometry and mesh that place again."
        )
    vanishes = ~(up | down)
    tangled = up.any(axis=1) & down.any(axis=1) | vanishes[:, : len(inside)].any(axis=1)
    if found := _count_and_place(mesh, tangled):
        raise InputError(
            f"Some cells of the mesh are tangled (det J changes sign): {found}. "
            + remedy("tangled", file_format)
        )
    _check_collapsed_facets(mesh, np.flatnonzero(vanishes.any(axis=1)), noise[:, 0])
    return up[:, 0], np.abs(heights[:, : len(inside)]).mean(axis=1)


def _check_collapsed_facets(mesh: Mesh, wedges: np.ndarray, noise: np.ndarray) -> None:
    """A facet between two cells needs a normal, which one of zero size does not have."""
    dim = mesh.topology.dim
    facets = _facets_of_owned_cells(mesh)
    is_interior = _sum_over_cells(mesh, np.ones(facets.shape))[wedges] > 1
    sizes = facet_measures(mesh, facets[wedges].ravel()).reshape(is_interior.shape)
    rounding = noise[wedges] * sizes.max(axis=1) ** ((dim - 2) / max(dim - 1, 1))
    faulty = np.zeros(len(facets), bool)
    faulty[wedges] = np.any(is_interior & (sizes <= rounding[:, None]), axis=1)
    if found := _count_and_place(mesh, faulty):
        raise InputError(
            f"Some cells of the mesh share a side of zero size with a neighbour: {found}. "
            "Give the layer a small thickness there, or use triangles or tetrahedra."
        )


def _check_neighbours(mesh: Mesh, is_positive: np.ndarray) -> None:
    """Two cells must lie on opposite sides of their facet, and so run round it in opposite ways."""
    topology, dim = mesh.topology, mesh.topology.dim
    sides = outward_sides(topology.cell_name())
    vertices = topology.connectivity(dim, 0).array.reshape(-1, sides.max() + 1)[: len(is_positive)]
    numbers = topology.index_map(0).local_to_global(
        np.arange(vertices.max(initial=-1) + 1, dtype=np.int32)
    )
    senses = np.empty((len(vertices), len(sides)))
    for i, side in enumerate(sides):
        ring = numbers[vertices[:, side]]
        if dim == 1:
            ascends = np.full(len(ring), i == 1)
        elif dim == 2:
            ascends = ring[:, 0] < ring[:, 1]
        else:
            rows, lowest = np.arange(len(ring)), ring.argmin(axis=1)
            ascends = ring[rows, (lowest + 1) % len(side)] < ring[rows, lowest - 1]
        senses[:, i] = np.where(ascends == is_positive, 1, -1)
    if found := _count_and_place(mesh, np.any(np.abs(_sum_over_cells(mesh, senses)) > 1, axis=1)):
        raise InputError(
            f"Some cells of the mesh lie on top of a neighbour: {found}. Mesh that place again, "
            "and check that no curves or layers of the geometry cross."
        )


def _check_overlap(mesh: Mesh, file_format: Format | None) -> None:
    """Where two parts of a mesh overlap, a cell on the boundary of one has its centre in the other.

    Each rank tests a sample of its own such centres, and those of other ranks in its bounding box.
    """
    comm, dim, x = mesh.comm, mesh.topology.dim, mesh.geometry.x
    neighbours = _sum_over_cells(mesh, np.ones(_facets_of_owned_cells(mesh).shape))
    outer = _sample_of_each_piece(mesh, np.flatnonzero(np.any(neighbours == 1, axis=1)))
    weights = coordinate_element(mesh).tabulate(0, reference_centre(mesh))[0, 0, :, 0]
    centres = weights @ x[cell_nodes(mesh)[outer]]
    boxes = comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    outgoing = [
        centres[np.all((low <= centres) & (centres <= high), axis=1) & (rank != comm.rank)]
        for rank, (low, high) in enumerate(boxes)
    ]
    centres = np.vstack([centres, *comm.alltoall(outgoing)])
    own_cell = np.append(outer, np.full(len(centres) - len(outer), -1))
    covered = np.zeros(len(neighbours), bool)
    tree = bb_tree(mesh, dim, padding=0.0, entities=np.arange(len(covered), dtype=np.int32))
    for start in range(0, len(centres) if len(covered) else 0, SAMPLE):
        near = compute_collisions_points(tree, centres[start : start + SAMPLE])
        points = start + np.repeat(np.arange(len(near.offsets) - 1), np.diff(near.offsets))
        is_other = near.array != own_cell[points]
        points, cells = points[is_other], near.array[is_other]
        covered[cells[pull_back(mesh, centres[points, :dim], cells)[1]]] = True
    if found := _count_and_place(mesh, covered):
        raise InputError(
            f"Some cells of the mesh overlap others: {found}. {remedy('overlap', file_format)}"
        )


def _sample_of_each_piece(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Evenly spaced cells from each connected set of these, and all cells of a small set."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    nodes, count = cell_nodes(mesh)[cells], len(mesh.geometry.x)
    links = np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
    graph = coo_array((np.ones(nodes.size, bool), links), (count, count))
    pieces = connected_components(graph, directed=False)[1][nodes[:, 0]]
    order = np.argsort(pieces, kind="stable")
    strides = -(-np.bincount(pieces)[pieces[order]] // SAMPLE)
    return cells[order[np.arange(len(cells)) % strides == 0]]


def _facets_of_owned_cells(mesh: Mesh) -> np.ndarray:
    topology, dim = mesh.topology, mesh.topology.dim
    facets = topology.connectivity(dim, dim - 1).array
    per_cell = len(outward_sides(topology.cell_name()))
    return facets.reshape(-1, per_cell)[: topology.index_map(dim).size_local]


def _sum_over_cells(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """For each side of each owned cell, its value plus that of the neighbour, on whichever rank."""
    facets = _facets_of_owned_cells(mesh)
    total = la.vector(mesh.topology.index_map(mesh.topology.dim - 1))
    total.array[:] = np.bincount(facets.ravel(), values.ravel(), len(total.array))
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return total.array[facets]


def _count_and_place(mesh: Mesh, faulty: np.ndarray) -> str | None:
    """How many cells are faulty and where one is, or None if no rank has any."""
    if not (count := mesh.comm.allreduce(int(faulty.sum()))):
        return None
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    place = location(x[cell_nodes(mesh)[faulty.argmax()]]) if faulty.any() else None
    return f"there are {count:,}, one near {next(filter(None, mesh.comm.allgather(place)))}"
