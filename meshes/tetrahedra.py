"""Split prisms, pyramids and hexahedra into tetrahedra that conform.

The vertices are ranked, and each quadrilateral is cut through its lowest vertex, so the cells on
its two sides agree. A cell becomes the cone from its own lowest vertex over the triangles of its
faces. That takes no new vertex, and gives 2 tetrahedra for a pyramid, 3 for a prism and 6 for a
hexahedron. Where that cone would not fill the cell, the one from the cell's centre is taken.
"""

from __future__ import annotations

from functools import cache

import basix
import numpy as np

from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.elements import FACES, Kind, label_sets, lagrange, repeats, topology_of
from cdmsgfem.meshes.geometry import determinant

HALVES = np.array([[(0, 1, 2), (0, 2, 3)], [(1, 2, 3), (1, 3, 0)]], np.int8)
SLIVER = 1e-6  # of the volume of its cell


class Splitter:
    """Cuts the cells of a file, and its tagged faces alike. ``place`` maps welded points to one."""

    def __init__(self, file: MeshFile, place: np.ndarray) -> None:
        # Ranked along a level direction that no grid follows, thin layers that lie on top of
        # each other are cut the same way, however they are warped or numbered.
        x, y, z = np.nan_to_num(file.points, posinf=0, neginf=0).T
        rank = np.empty(len(x), np.int64)
        rank[np.lexsort((z, x + (5**0.5 - 1) / 2 * y))] = np.arange(len(x))
        self._rank = rank[place]
        edges = [np.array([np.iinfo(np.int64).max])]
        for kind in file.kinds(3):
            sides = [face for face in FACES[kind.shape] if len(face) == 3]
            pairs = sorted({tuple(sorted((f[i - 1], f[i]))) for f in sides for i in range(3)})
            ends = self._rank[file.elements(kind)[1][:, np.array(pairs, int).reshape(-1, 2)]]
            edges.append(self._key(ends).ravel())
        self._edges_of_triangles = np.sort(np.concatenate(edges))

    def faces(self, quadrilaterals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangles of rings of four vertices, and the ring that each came from."""
        halves = HALVES[self._diagonals(self._rank[quadrilaterals])[0]].reshape(-1, 3)
        parents = np.arange(len(halves)) // 2
        triangles = quadrilaterals[parents[:, None], halves]
        kept = ~repeats(self._rank[triangles])
        return triangles[kept], parents[kept]

    def cells(
        self, kind: Kind, nodes: np.ndarray, nodal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tetrahedra of Lagrange cells, the cell that each came from, and the nodes' values.

        ``nodal`` has the coordinates in its first columns, and gains rows for the new nodes.
        """
        rank, each = self._rank[nodes[:, : kind.vertices]], np.arange(len(nodes))[:, None]
        parts, centred = [], np.zeros(len(nodes), bool)
        for ring in _outward_faces(kind.shape):
            if len(ring) == 3:
                parts.append(np.broadcast_to(ring, (len(nodes), 1, 3)))
            else:
                diagonals, forced = self._diagonals(rank[:, ring])
                parts.append(ring[HALVES][diagonals])
                centred |= forced
        triangles, apex = np.concatenate(parts, axis=1), rank.argmin(axis=1)
        x = nodal[nodes[:, : kind.vertices], :3]
        x = x - x[each, apex[:, None]]
        proper, away = np.empty((2, *triangles.shape[:2]), bool)
        volumes = np.empty(proper.shape)
        for i, triangle in enumerate(triangles.swapaxes(0, 1)):
            corners = rank[each, triangle]
            proper[:, i] = ~repeats(corners)
            away[:, i] = corners.min(axis=1) > rank[each[:, 0], apex]
            volumes[:, i] = determinant(x[each, triangle])
        total = volumes.sum(axis=1, keepdims=True)
        centred |= np.any(proper & away & (np.sign(total) * volumes <= SLIVER * abs(total)), axis=1)
        apex[centred] = kind.vertices

        weights, between = _inner_nodes(kind.shape, kind.degree)
        first, labels = label_sets(nodes[centred, : kind.vertices])  # a cell may be listed again
        added = np.full((len(nodes), len(weights)), -1)
        added[centred] = len(nodal) + len(weights) * labels[:, None] + np.arange(len(weights))
        values = weights @ nodal[nodes[centred][first]]
        nodal = np.vstack([nodal, values.reshape(-1, nodal.shape[1])])

        parents, sides = np.nonzero(proper & (away | centred[:, None]))
        corners = np.column_stack([apex[parents], triangles[parents, sides]])
        ends = [(i, i) for i in range(4)] + topology_of("tetrahedron")[1] * (kind.degree - 1)
        local = np.column_stack([between[corners[:, a], corners[:, b]] for a, b in ends])
        return np.hstack([nodes, added])[parents[:, None], local], parents, nodal

    def _diagonals(self, rings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each ring's cut, 0 or 1, and whether two triangles that lie against it force that cut."""
        cuts = rings.argmin(axis=1) % 2
        other = self._key(np.where(cuts[:, None], rings[:, ::2], rings[:, 1::2]))
        edges = self._edges_of_triangles
        forced = (edges[np.searchsorted(edges, other)] == other) & ~repeats(rings)
        return cuts ^ forced, forced

    def _key(self, ends: np.ndarray) -> np.ndarray:
        a, b = ends[..., 0], ends[..., 1]
        return np.minimum(a, b) * len(self._rank) + np.maximum(a, b)


@cache
def _outward_faces(shape: str) -> list[np.ndarray]:
    """The vertices of each face in Basix's numbering, anticlockwise as seen from outside."""
    x, rings = basix.geometry(basix.CellType[shape]), []
    for face in topology_of(shape)[2]:
        ring = np.array(face, np.int8)[[0, 1, 3, 2] if len(face) == 4 else [0, 1, 2]]
        rings.append(ring if determinant(x[ring[:3]] - x.mean(axis=0)) > 0 else ring[::-1])
    return rings


@cache
def _inner_nodes(shape: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The shape functions at the nodes that a cone from the centre adds, and a table of midpoints.

    The table gives the node between two vertices, of which the centre is the last.
    """
    element = lagrange(shape, degree)
    vertices = basix.geometry(basix.CellType[shape])
    vertices = np.vstack([vertices, vertices.mean(axis=0)])
    added = vertices[-1:] if degree == 1 else (vertices + vertices[-1]) / 2
    midpoints = (vertices[:, None] + vertices) / 2
    distances = np.linalg.norm(midpoints[:, :, None] - np.vstack([element.points, added]), axis=-1)
    return element.tabulate(0, added)[0, :, :, 0], distances.round(9).argmin(axis=-1)
