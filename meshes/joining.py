"""Nodes that neighbouring cells ought to share, and nodes that they ought not to."""

from __future__ import annotations

import basix
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.elements import Kind, label_sets, lagrange, topology_of
from cdmsgfem.meshes.geometry import COORDINATE_NOISE, location
from cdmsgfem.meshes.remedies import Format, remedy

NEAR = 1e-3  # of the size of an edge or a face; a text file may round each copy of a node its way


def first_at_place(x: np.ndarray) -> np.ndarray:
    """For each point, the first of those that differ from it by rounding only."""
    tolerance = 1e-12 * np.ptp(x, axis=0).max() + COORDINATE_NOISE * np.abs(x).max() or 1.0
    # One point from each box of that size, or a heap of points would give all its pairs.
    boxes = np.rint((x - x[0]) / tolerance)
    order = np.lexsort(boxes.T)
    opens = np.append(True, np.diff(boxes[order], axis=0).any(axis=1))
    first, box = order[opens], np.cumsum(opens) - 1
    pairs = KDTree(x[first], balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    graph = csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), (len(first), len(first)))
    places = np.empty(len(x), int)
    places[order] = connected_components(graph, directed=False)[1][box]
    return np.unique(places, return_index=True)[1][places]


def conforming_nodes(
    kind: Kind, cells: np.ndarray, points: np.ndarray, given: int, file_format: Format
) -> np.ndarray:
    """The cells, with one node for each position on an edge, on a face or in a cell.

    DOLFINx assumes this without a check, and writes beyond its arrays otherwise. The vertices
    decide which cells are neighbours. The first ``given`` points are the file's, and are preferred
    to the centres that were added after them.
    """
    entity_dofs = lagrange(kind.shape, kind.degree).entity_dofs
    cells = cells.copy()
    uses = np.zeros(len(points), int)
    uses[cells[:, : kind.vertices]] = 1
    for dim in range(1, kind.dim + 1):
        columns = np.array(entity_dofs[dim], int)
        if not columns.size:
            continue
        nodes = cells[:, columns]
        corners = cells[:, np.array(topology_of(kind.shape)[dim])]
        position = _positions(kind, dim, corners, columns)
        chosen = np.full(position.max() + 1, len(points))
        np.minimum.at(chosen, position.ravel(), nodes.ravel())
        _check_together(nodes, np.where(nodes < given, chosen[position], nodes), corners, points)
        uses += np.bincount(chosen, minlength=len(points))
        cells[:, columns] = chosen[position]
    if len(hanging := points[uses > 1]):
        raise InputError(
            "The mesh is not conforming: some cells share a node, but not the edge or the face "
            f"round it. One such hanging node is at {location(hanging[:1])}. "
            + remedy("not conforming", file_format)
        )
    return cells


def _positions(kind: Kind, dim: int, corners: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Number the positions of nodes on the entities of a dimension, alike from every cell.

    A position is an entity, and the weights of its vertices in the order of their numbers.
    """
    shape = (len(corners), *columns.shape)
    if dim == kind.dim:
        return np.arange(np.prod(shape)).reshape(shape)
    entities = label_sets(corners.reshape(-1, corners.shape[2]))[1]
    if columns.shape[1] == 1:
        return entities.reshape(shape)
    steps = kind.degree**2  # the weights are multiples of 1 / steps
    reference = lagrange(kind.shape, kind.degree).points
    weights = np.rint(steps * lagrange(kind.shape, 1).tabulate(0, reference)[0, :, :, 0])
    vertices = np.array(basix.topology(basix.CellType[kind.shape])[dim])
    weights = weights[columns[:, :, None], vertices[:, None, :]].astype(np.int64)
    digits = (steps + 1) ** np.argsort(np.argsort(corners, axis=2), axis=2)
    keys = np.einsum("env,cev->cen", weights, digits)
    keys += (steps + 1) ** corners.shape[2] * entities.reshape(len(corners), -1, 1)
    return np.unique(keys.ravel(), return_inverse=True)[1].reshape(shape)


def _check_together(
    nodes: np.ndarray, chosen: np.ndarray, corners: np.ndarray, points: np.ndarray
) -> None:
    cell, entity, _ = other = np.nonzero(nodes != chosen)
    x, ends = points[nodes[other]], points[corners[cell, entity, :2]]
    size = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    apart = np.linalg.norm(x - points[chosen[other]], axis=1) > NEAR * size
    if apart.any():
        raise InputError(
            "Some cells share the vertices of an edge or a face, but put the nodes between them "
            f"at different places: there are {apart.sum():,} such nodes, one at "
            f"{location(x[apart][:1])}. Check the order of the cells' nodes, or mesh again."
        )
