"""A rank's block of a structured grid. Owners and numbers follow from indices, with no search."""

from __future__ import annotations

from functools import reduce
from itertools import permutations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cdmsgfem.runtime.compat import Ownership, mesh_from_parts


class Blocks:
    """A lattice, cut along each axis at some ``cuts``, and numbered block by block, x fastest."""

    def __init__(self, cuts: list[NDArray]) -> None:
        self.cuts = cuts
        sizes = reduce(np.multiply.outer, map(np.diff, cuts))
        self.offsets = np.append(0, np.cumsum(sizes))

    def of(self, rank: int) -> list[NDArray]:
        """The indices that a rank owns along each axis."""
        position = np.unravel_index(rank, [len(cut) - 1 for cut in self.cuts])
        return [np.arange(cut[k], cut[k + 1]) for cut, k in zip(self.cuts, position, strict=True)]

    def find(self, indices: NDArray) -> tuple[NDArray, NDArray]:
        """The global number and the owner of each column of indices."""
        owners, numbers, strides = (np.full(indices.shape[1], start) for start in (0, 0, 1))
        for cut, index in zip(self.cuts, indices, strict=True):
            k = np.searchsorted(cut, index, side="right") - 1
            owners = owners * (len(cut) - 1) + k
            numbers, strides = numbers + strides * (index - cut[k]), strides * np.diff(cut)[k]
        return self.offsets[owners] + numbers, owners


def grid_mesh(comm: MPI.Comm, axes: list[NDArray], cell: str, simplex: bool) -> Mesh:
    """The mesh on the lattice of some coordinates, with ghosts across shared facets."""
    dim, counts = len(axes), np.array([len(axis) - 1 for axis in axes])
    parts = np.empty(dim, dtype=int)
    parts[np.argsort(counts, kind="stable")[::-1]] = MPI.Compute_dims(comm.size, dim)
    boxes = Blocks([n * np.arange(k + 1) // k for n, k in zip(counts, parts, strict=True)])
    nodes = Blocks([np.append(cut[:-1], cut[-1] + 1) for cut in boxes.cuts])
    corners, own = _corners(dim, simplex), boxes.of(comm.rank)
    each, is_empty = len(corners), not all(map(len, own))

    # The block and one layer of boxes around it, in which the ghosts lie.
    low = np.array([0 if is_empty else max(axis[0] - 1, 0) for axis in own])
    high = low if is_empty else np.minimum([axis[-1] + 2 for axis in own], counts)
    shape = high - low + 1
    strides = np.cumprod([1, *shape[:-1]])
    pattern = (corners @ strides).astype(np.int32)

    def cells_of(origins: NDArray) -> NDArray:
        return (strides @ (origins - low[:, None])).astype(np.int32)[:, None, None] + pattern

    cells, ghosts, owners = [cells_of(_lattice(own)).reshape(-1, corners.shape[1])], [], []
    for axis, side in np.ndindex(dim, 0 if is_empty else 2):
        if 0 <= (layer := own[axis][-1] + 1 if side else own[axis][0] - 1) < counts[axis]:
            origins = _lattice([*own[:axis], np.array([layer]), *own[axis + 1 :]])
            touching = np.flatnonzero((corners[:, :, axis] != side).sum(axis=1) >= dim)
            cells.append(cells_of(origins)[:, touching].reshape(-1, corners.shape[1]))
            numbers, ranks = boxes.find(origins)
            ghosts.append((each * numbers[:, None] + touching).ravel())
            owners.append(np.repeat(ranks, len(touching)))
    none = [np.zeros(0, dtype=int)]
    cell_numbering = Ownership(len(cells[0]), *(np.concatenate(none + x) for x in (ghosts, owners)))

    local, used = np.concatenate(cells), np.zeros(shape.prod(), dtype=bool)
    used[local] = True
    indices = _lattice([np.arange(a, b + 1) for a, b in zip(low, high, strict=True)])[:, used]
    numbers, ranks = nodes.find(indices)
    order = np.argsort(ranks != comm.rank, kind="stable")
    renumbered = np.empty(len(used), dtype=np.int32)
    renumbered[np.flatnonzero(used)[order]] = np.arange(len(order))
    owned, indices = int(np.sum(ranks == comm.rank)), indices[:, order]
    node_numbering = Ownership(owned, numbers[order[owned:]], ranks[order[owned:]])
    x = np.column_stack([axis[index] for axis, index in zip(axes, indices, strict=True)])
    names = np.cumprod([1, *(counts[:-1] + 1)]) @ indices
    return mesh_from_parts(comm, cell, renumbered[local], cell_numbering, x, node_numbering, names)


def _corners(dim: int, simplex: bool) -> NDArray:
    """The cells of the unit box, by cell, vertex and axis."""
    if simplex:  # Kuhn's subdivision: a simplex for each path along edges to the highest node
        paths = permutations(np.eye(dim, dtype=int))
        return np.array([np.cumsum([0 * steps[0], *steps], axis=0) for steps in paths])
    return np.array([[bits[::-1] for bits in np.ndindex((2,) * dim)]])


def _lattice(axes: list[NDArray]) -> NDArray:
    """All combinations of some indices, in columns, with the first axis fastest."""
    return np.array([grid.ravel() for grid in np.meshgrid(*axes[::-1], indexing="ij")][::-1])
