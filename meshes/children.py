"""How the owned cells of a mesh are divided, so that the parts of neighbours fit together.

A simplex is bisected at its marked edges, the longest first. A marked edge also marks the longest
edge of each face around it. That is Plaza and Carey's method, whose cells keep their quality.
"""

from __future__ import annotations

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cdmsgfem.runtime.compat import cell_nodes
from cdmsgfem.runtime.parallel import anywhere


class Children(NamedTuple):
    """Each new cell's parent, and which of some ``patterns`` it follows.

    A pattern has the vertices of a cell of some ``shape`` in its parent's reference cell.
    """

    shape: basix.CellType
    parents: NDArray
    kinds: NDArray
    patterns: NDArray


def halved(mesh: Mesh) -> Children:
    """All boxes, cut in two along each axis."""
    corners = basix.geometry(mesh.basix_cell())
    return _of_all(mesh, mesh.basix_cell(), (corners[:, None] + corners) / 2)


def triangulated(mesh: Mesh) -> Children:
    """All quadrilaterals, cut along a diagonal."""
    corners = basix.geometry(mesh.basix_cell())
    return _of_all(mesh, basix.CellType.triangle, corners[[[0, 1, 3], [0, 2, 3]]])


def bisected(mesh: Mesh, cells: NDArray) -> Children:
    """Simplices, with all edges of some local cells halved, and any others that this takes.

    Collective.
    """
    shape, d = mesh.basix_cell(), mesh.topology.dim
    ends, corners = np.array(basix.topology(shape)[1]), basix.geometry(shape)
    order = _by_length(mesh, ends)
    marked = _closure(mesh, cells, order)
    # A child's vertices are numbered as its parent's, followed by the midpoints of the edges.
    parents = np.arange(mesh.topology.index_map(d).size_local)
    vertices = np.tile(np.arange(d + 1, dtype=np.int8), (len(parents), 1))
    for step in range(len(ends)):
        edges = order[parents, step]
        at_ends = vertices[:, None, :] == ends[edges][:, :, None]
        cut = np.flatnonzero(marked[parents, edges] & at_ends.any(axis=2).all(axis=1))
        middle = (d + 1 + edges[cut, None]).astype(np.int8)
        first, second = (np.where(at_ends[cut, k], middle, vertices[cut]) for k in range(2))
        vertices[cut] = first
        vertices, parents = np.vstack([vertices, second]), np.append(parents, parents[cut])
    places, order = np.vstack([corners, corners[ends].mean(axis=1)]), np.argsort(parents)
    codes = vertices[order].astype(int) @ len(places) ** np.arange(d + 1)
    _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
    return Children(shape, parents[order], kinds, places[vertices[order[examples]]])


def _of_all(mesh: Mesh, shape: basix.CellType, patterns: NDArray) -> Children:
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    parents, kinds = np.divmod(np.arange(count * len(patterns)), len(patterns))
    return Children(shape, parents, kinds, patterns)


def _by_length(mesh: Mesh, ends: NDArray) -> NDArray:
    """The edges of each local cell, the longest first. All cells break a tie alike, by place."""
    x = mesh.geometry.x[cell_nodes(mesh)[:, ends]]
    spans, middles = x[:, :, 1] - x[:, :, 0], x[:, :, 0] + x[:, :, 1]
    squares = spans[..., 0] ** 2 + spans[..., 1] ** 2 + spans[..., 2] ** 2
    return np.lexsort((*np.moveaxis(middles, 2, 0), -squares))


def _closure(mesh: Mesh, cells: NDArray, order: NDArray) -> NDArray:
    """By local cell and by edge, whether it is halved."""
    topology, d = mesh.topology, mesh.topology.dim
    topology.create_entities(1)
    topology.create_connectivity(d, 1)
    edges = topology.connectivity(d, 1).array.reshape(order.shape)
    marks = la.vector(topology.index_map(1))
    marks.array[edges[cells]] = 1
    of_faces = np.zeros((0, 3), dtype=int)
    if d > 1:
        of_faces = np.array(
            [face[1] for face in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]]
        )
    ranks = np.argsort(order, axis=1)[:, of_faces]
    faces = edges[:, of_faces].reshape(-1, 3)
    longest = faces[np.arange(len(faces)), ranks.reshape(-1, 3).argmin(axis=1)]
    while True:
        marks.scatter_reverse(la.InsertMode.add)
        marks.array[:] = marks.array > 0
        marks.scatter_forward()
        is_marked = marks.array > 0
        open_faces = ~is_marked[longest]
        faces, longest = faces[open_faces], longest[open_faces]
        due = longest[is_marked[faces].any(axis=1)]
        if not anywhere(mesh.comm, len(due)):
            return is_marked[edges]
        marks.array[due] = 1
