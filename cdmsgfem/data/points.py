"""The cells that hold given points, and the points' places in them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import COORDINATE_NOISE, ON_FACE, determinant, jacobians, pull_back
from cdmsgfem.meshes.geometry import reference_centre as reference_centre
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import together

BULGE = 0.25  # how far a curved cell may reach beyond the box of its nodes, relative to that box


class Hits(NamedTuple):
    """One row for each pair of a point and an owned cell that holds it.

    ``X`` is the place in the reference cell. ``counts`` has each point's cells on all ranks.
    """

    points: NDArray
    cells: NDArray
    X: NDArray
    counts: NDArray


class CellFinder:
    """DOLFINx's tree names candidates. Its own final test has an absolute tolerance."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, d = mesh, mesh.topology.dim
        owned = np.arange(mesh.topology.index_map(d).size_local, dtype=np.int32)
        x = mesh.geometry.x
        padding = COORDINATE_NOISE * np.abs(x).max(initial=0.0) + ON_FACE * (
            np.ptp(x, axis=0).max() if len(x) else 0.0
        )
        bulges = np.zeros(len(owned))
        if coordinate_element(mesh).degree > 1:
            # A tree has one padding, so cells of very different sizes get trees of their own.
            sizes = np.ptp(x[cell_nodes(mesh)[owned]], axis=1).max(axis=1)
            bulges = BULGE * 2 ** np.ceil(np.log2(sizes))
        self._trees = [
            geometry.bb_tree(mesh, d, padding=padding + bulge, entities=owned[bulges == bulge])
            for bulge in np.unique(bulges)
        ]

    def find(self, x: NDArray) -> Hits:
        """Locate the rows of x, which are the same on all ranks. Collective."""
        points, cells, X = self.on_this_rank(x)
        counts = self._mesh.comm.allreduce(np.bincount(points, minlength=len(x)))
        return Hits(points, cells, X, counts)

    def on_this_rank(self, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The pairs of a row of x and an owned cell that holds it, and the place in that cell."""
        mesh, d = self._mesh, self._mesh.topology.dim
        points = cells = np.zeros(0, dtype=np.int32)
        for tree in self._trees if len(x) else ():
            near = geometry.compute_collisions_points(tree, np.pad(x, ((0, 0), (0, 3 - d))))
            points = np.append(points, np.repeat(np.arange(len(x)), np.diff(near.offsets)))
            cells = np.append(cells, near.array)
        X, inside = pull_back(mesh, x[points], cells)
        return points[inside], cells[inside], X[inside]


def read_points(name: str, given: Any, mesh: Mesh) -> NDArray:
    """An (n, d) array from rows of d or 3 coordinates, or from one such row. Collective."""
    d = mesh.geometry.dim
    with together(mesh.comm):
        try:
            x = np.asarray(given)
        except ValueError:
            x = np.array(None)
        if x.dtype.kind in "iuf" and x.ndim < 2:
            x = x.reshape(-1, d) if d == 1 or x.size == 0 else x.reshape(1, -1)
        if x.dtype.kind not in "iuf" or x.ndim != 2 or x.shape[1] not in (d, 3) or x[:, d:].any():
            raise InputError(
                f"{name} must have {d} coordinate{'s' * (d > 1)} for each point on this {d}D mesh, "
                f"one point in a row, but is {given!r:.60}."
            )
        if not np.isfinite(x).all():
            raise InputError(f"{name} has a NaN or infinite coordinate. Give finite points.")
    x = np.array(x[:, :d], dtype=float, order="C")
    first = mesh.comm.bcast(x)
    with together(mesh.comm):
        if not np.array_equal(x, first):
            raise InputError(f"{name} must be the same on all ranks.")
    return x


def jacobian_determinants(mesh: Mesh, cells: NDArray, X: NDArray) -> NDArray:
    """det J, by cell and by reference point."""
    x, nodes = mesh.geometry.x[:, : mesh.topology.dim], cell_nodes(mesh)[cells]
    return np.concatenate(list(map(determinant, jacobians(coordinate_element(mesh), x, nodes, X))))
