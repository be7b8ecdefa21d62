"""Systems of species: gathering their unknowns into nodes, and decoupling a fast exchange.

Where species exchange much faster than they move, the entries of the exchange hide those of the
transport. So each node changes its unknowns by a block C: a slow one carries the others along at
their equilibrium, and a fast one is the departure from it. With D the nodes' diagonal blocks,
s C⁻¹D⁻¹ B C then has transport in its slow rows, and a mass matrix in its fast ones. The number s
of each node keeps the size of its transport terms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.preconditioner.sparse.petsc_storage import stored_rows
from cdmsgfem.preconditioner.sparse.rows import SAMPLED_ROWS, BlockRows
from cdmsgfem.runtime.exchange import Request
from cdmsgfem.runtime.parallel import anywhere, collective, comm_of, destroying

# Inverse iteration for the slow eigenspaces: its shift, and its steps.
SHIFT, STEPS = 1e-2, 5
# A species can stand for a slow mode if it has this share in it.
LEAST_SHARE = 0.2
# A matrix has several species if this share of its rows have twins, in groups up to that size.
LEAST_TWINS, LARGEST_NODE = 0.1, 200


class Twins(NamedTuple):
    """Unknowns with equal row patterns, which are the species at one point: for each owned one,
    the first of its group and their number.
    """

    first: np.ndarray
    size: np.ndarray

    def order(self) -> np.ndarray:
        """An order that puts each group together. DOLFINx scatters those of a mixed space."""
        return np.argsort(self.first, kind="stable")

    def node_size(self, comm: MPI.Comm) -> int:
        """The size of the nodes that the groups consist of. Collective."""
        size = math.gcd(*comm.allgather(int(np.gcd.reduce(self.size))))
        return size if 1 < size <= LARGEST_NODE else 1

    def labels(self, comm: MPI.Comm) -> np.ndarray:
        """Equal for unknowns at the same place in groups of the same size. Collective."""
        order, count = self.order(), np.where(self.size > LARGEST_NODE, 1, self.size)
        place = np.empty(len(order), dtype=np.int64)
        place[order] = np.arange(len(order))
        # Groups of a rare size are an accident, as in the corners of a mesh.
        frequency = comm.allreduce(np.bincount(count, minlength=LARGEST_NODE + 1))
        rare = frequency[count] < LEAST_TWINS * frequency.sum() / 10
        return np.where(
            rare | (count == 1), 0, count * (count - 1) // 2 + place - place[self.first]
        )


def find_twins(matrix: PETSc.Mat) -> Twins | None:
    """``None`` if a sample of the rows has few. Collective."""
    comm = comm_of(matrix)
    with stored_rows(matrix) as stored:
        rows, width = stored.owned.shape[0], stored.owned.shape[0] + len(stored.ghosts)
        # The fields of a block system follow each other.
        ends = stored.owned[:SAMPLED_ROWS], stored.owned[-SAMPLED_ROWS:]
        counts = np.hstack(
            [np.unique(_hashes(end, 0, width), return_counts=True)[1] for end in ends]
        )
        if comm.allreduce(counts[counts > 1].sum() - LEAST_TWINS * counts.sum()) <= 0:
            return None
        hashes = _hashes(stored.owned, 0, width) + _hashes(stored.coupling, rows, width)
    _, first, group, counts = np.unique(hashes, True, True, True)
    return Twins(first[group], counts[group])


def _hashes(part: sp.csr_array, first: int, width: int) -> np.ndarray:
    columns = part.indices.astype(np.uint64) + np.uint64(first + width)
    columns *= np.uint64(0x9E3779B97F4A7C15)
    sums = np.cumsum((columns ^ columns >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9))
    return np.diff(np.concatenate([np.zeros(1, np.uint64), sums])[part.indptr])


def permuted(matrix: PETSc.Mat, order: np.ndarray) -> PETSc.Mat:
    """A copy with each rank's rows, and their columns, in another order. Collective."""
    indices = (matrix.getOwnershipRange()[0] + order).astype(PETSc.IntType)
    with (
        collective(comm_of(matrix)),
        destroying(PETSc.IS().createGeneral(indices, matrix.comm)) as where,
    ):
        return matrix.permute(where, where)


class Decoupling(NamedTuple):
    """The new matrix, the blocks s C⁻¹D⁻¹ and C, and which of a node's new unknowns are slow."""

    matrix: PETSc.Mat
    left: np.ndarray
    right: np.ndarray
    slow: np.ndarray


def needs_decoupling(rows: BlockRows, assumes_ones: bool) -> bool:
    """Whether, in a good share of the nodes, the diagonal block nearly annihilates a vector.

    For a method that ``assumes_ones`` as the slow mode, also whether that is another vector.
    """
    sample = np.arange(0, rows.owned, rows.owned // SAMPLED_ROWS + 1)
    own = rows.blocks.index[sample]
    entries = rows.blocks.values[own.data]
    diagonal = entries[own.indices == np.repeat(sample, np.diff(own.indptr))]
    scale = np.abs(np.diagonal(diagonal, axis1=1, axis2=2))[:, :, None]
    spectra = np.abs(np.linalg.eigvals(diagonal / np.where(scale > 0, scale, 1)))
    found = spectra.min(axis=1) < tuning.FAST_EXCHANGE
    if assumes_ones and len(sample):
        exchange = np.linalg.pinv(diagonal) @ np.add.reduceat(entries, own.indptr[:-1])
        slowest = np.abs(np.linalg.eigvals(exchange)).min(axis=1)
        of_ones = np.abs(exchange.sum(axis=2)).max(axis=1)
        found |= tuning.FAST_EXCHANGE * of_ones > np.maximum(slowest, 1e-4)
    return rows.comm.allreduce(np.count_nonzero(found)) > 0.05 * rows.comm.allreduce(len(sample))


def decoupled(rows: BlockRows, fixed: np.ndarray) -> Decoupling | None:
    """``fixed`` marks the strongly fixed unknowns. ``None`` if some D is singular. Collective."""
    blocks, comm, index = rows.blocks, rows.comm, rows.blocks.index
    entries, diagonal = blocks.entries(), blocks.values[blocks.diagonal_blocks]
    if anywhere(comm, np.any(np.linalg.slogdet(diagonal)[0] == 0)):
        return None
    inverse, request = np.linalg.inv(diagonal), Request(comm, rows.offsets, rows.ghosts)

    def by_block(owned: np.ndarray) -> np.ndarray:
        return np.concatenate([owned, request.dense(owned)])[index.indices]

    # Transport cancels in the sum of a row's blocks, and leaves the exchange. A strong condition
    # has taken a part of the exchange out of its node's blocks, which therefore do not count.
    free = ~fixed.reshape(-1, rows.block_size).any(axis=1)
    sums = np.add.reduceat(entries * by_block(free)[:, None, None], index.indptr[:-1])
    right, slow = _change_of_unknowns(comm, _slow_projectors(free[:, None, None] * inverse @ sums))
    left = np.linalg.solve(right, inverse)
    left /= np.abs(left).max(axis=(1, 2), keepdims=True, initial=0)
    entries = left[blocks.block_rows()] @ entries @ by_block(right)

    shape = (rows.owned, int(rows.offsets[-1]))
    scaled = sp.csr_array((np.arange(index.nnz), rows.names[index.indices], index.indptr), shape)
    scaled.sort_indices()
    return Decoupling(BlockMatrix(scaled, entries).to_petsc(comm), left, right, slow)


def _slow_projectors(exchange: np.ndarray) -> np.ndarray:
    """For each block, nearly the projector on the eigenspace of its least eigenvalues."""
    identity = np.eye(exchange.shape[1])
    shifted = exchange + SHIFT * identity
    shifted[np.linalg.slogdet(shifted)[0] == 0] = identity
    damping = np.linalg.inv(shifted)
    before = np.linalg.matrix_power(damping, STEPS - 1)
    power = damping @ before
    sizes = [np.abs(m).max(axis=(1, 2), keepdims=True) for m in (before, power)]
    return power * (sizes[0] / sizes[1]) ** STEPS


def _change_of_unknowns(comm: MPI.Comm, projectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C, and the species that stand for the slow modes, which are the same in all nodes."""
    size = projectors.shape[1]
    # Nodes without an exchange have the identity, and no say.
    exchanging = projectors[np.trace(projectors, axis1=1, axis2=2) < size - 0.5]
    typical = comm.allreduce(exchanging.sum(axis=0)) / max(comm.allreduce(len(exchanging)), 1)
    slow: list[int] = []
    while len(slow) < size and typical.diagonal().max() > LEAST_SHARE:
        slow.append(j := int(typical.diagonal().argmax()))
        typical = typical - np.outer(typical[:, j], typical[j] / typical[j, j])
    right, fast = np.tile(np.eye(size), (len(projectors), 1, 1)), np.setdiff1d(range(size), slow)
    for j in slow:
        own = projectors[:, j, [j]]
        usable = np.abs(own) > 1e-6 * np.abs(projectors[:, :, j]).max(axis=1, keepdims=True)
        right[:, fast, j] = usable * projectors[:, fast, j] / np.where(usable, own, 1)
    return right, np.isin(range(size), slow)
