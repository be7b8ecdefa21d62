"""The coarse matrix ZᵀBZ, from the dense blocks of Z and BZ."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.runtime.exchange import delivered, owners
from cdmsgfem.runtime.parallel import collective


class ColumnBlock(NamedTuple):
    """Consecutive columns from ``column`` on: ``values[k]`` holds their rows of ``nodes[k]``."""

    column: int
    nodes: np.ndarray
    values: np.ndarray


def galerkin_matrix(
    comm: MPI.Comm, offsets: np.ndarray, Z: list[ColumnBlock], BZ: list[ColumnBlock]
) -> PETSc.Mat:
    """Each rank adds the products over the nodes that it owns. Empties the list ``BZ``."""
    size = (sum(piece.values.shape[2] for piece in Z), PETSc.DETERMINE)
    left, right = _at_owners(comm, offsets, list(Z)), _at_owners(comm, offsets, BZ)
    owned = int(offsets[comm.rank + 1] - offsets[comm.rank])
    meets = (_incidence(right, owned) @ _incidence(left, owned).T).tocsr()

    rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    position = np.full(owned, -1)
    for j, piece in enumerate(right):
        neighbours = [left[i] for i in meets.indices[meets.indptr[j] : meets.indptr[j + 1]]]
        if not neighbours:
            continue
        position[piece.nodes] = np.arange(len(piece.nodes))
        block = np.vstack([_product(other, piece, position[other.nodes]) for other in neighbours])
        position[piece.nodes] = -1
        rows.append(np.repeat(np.concatenate([_columns(o) for o in neighbours]), block.shape[1]))
        columns.append(np.tile(_columns(piece), len(block)))
        values.append(block.ravel())

    places = [np.concatenate(each, dtype=PETSc.IntType) for each in (rows, columns)]
    entries = np.concatenate(values)
    with collective(comm) as plain:
        matrix = PETSc.Mat().create(plain)
        matrix.setSizes((size, size))
        matrix.setType("aij")
        matrix.setPreallocationCOO(*places)
        matrix.setValuesCOO(entries)
    return matrix


def _columns(piece: ColumnBlock) -> np.ndarray:
    return np.arange(piece.column, piece.column + piece.values.shape[2], dtype=PETSc.IntType)


def _product(left: ColumnBlock, right: ColumnBlock, position: np.ndarray) -> np.ndarray:
    shared = np.flatnonzero(position >= 0)
    a, b = left.values.take(shared, axis=0), right.values.take(position[shared], axis=0)
    return a.reshape(-1, a.shape[2]).T @ b.reshape(-1, b.shape[2])


def _at_owners(comm: MPI.Comm, offsets: np.ndarray, pieces: list[ColumnBlock]) -> list[ColumnBlock]:
    """The parts of all ranks' pieces on the owned nodes, in local numbers. Empties the list."""
    parcels: list[list[ColumnBlock]] = [[] for _ in range(comm.size)]
    while pieces:
        column, nodes, values = pieces.pop()
        ranks = owners(offsets, nodes)
        lowest, highest = ranks.min(), ranks.max()
        for rank in [lowest] if lowest == highest else np.unique(ranks):
            kept = slice(None) if lowest == highest else ranks == rank
            parcels[rank].append(ColumnBlock(column, nodes[kept] - offsets[rank], values[kept]))
    own, parcels[comm.rank] = parcels[comm.rank], []
    return own + [piece for parcel in delivered(comm, parcels) for piece in parcel]


def _incidence(pieces: list[ColumnBlock], owned: int) -> sp.csr_array:
    indices = np.concatenate([np.empty(0, int), *(piece.nodes for piece in pieces)])
    indptr = np.cumsum([0, *(len(piece.nodes) for piece in pieces)])
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), (len(pieces), owned))
