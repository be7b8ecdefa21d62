"""A rank's rows of a PETSc matrix, in blocks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, entries_structure, numbered, pattern
from cdmsgfem.preconditioner.sparse.petsc_storage import StoredRows, stored_rows
from cdmsgfem.runtime import bindings
from cdmsgfem.runtime.exchange import ownership
from cdmsgfem.runtime.parallel import anywhere, collective, comm_of, destroying, together

SAMPLED_ROWS = 2000


@dataclass(frozen=True)
class BlockRows:
    """The block rows of the owned nodes. The columns are the owned nodes and then the ``ghosts``,
    which are ascending global numbers. The global pattern is symmetric, and holds the diagonal.
    """

    comm: MPI.Comm
    blocks: BlockMatrix
    offsets: np.ndarray
    ghosts: np.ndarray

    @classmethod
    def of(cls, matrix: PETSc.Mat, block_size: int) -> BlockRows:
        """A copy of the entries. Collective."""
        with together(comm := comm_of(matrix)):
            offsets = ownership(comm, matrix.getLocalSize()[0] // block_size)
            with stored_rows(matrix) as stored:
                blocks, ghosts = _full_blocks(stored, block_size) or _any_blocks(stored, block_size)
            rows = cls(comm, blocks, offsets, ghosts)
            diagonals, skew, _ = rows._sums
            if anywhere(comm, diagonals < rows.owned) or comm.allreduce(skew) % 2**64:
                blocks, ghosts = _any_blocks(_symmetrically_padded(matrix), block_size)
                rows = cls(comm, blocks, offsets, ghosts)
                rows.fingerprint()  # cached now, while a failure reaches all ranks
        return rows

    @property
    def first(self) -> int:
        return int(self.offsets[self.comm.rank])

    @property
    def owned(self) -> int:
        return self.blocks.index.shape[0]

    @property
    def block_size(self) -> int:
        return self.blocks.block_size

    @cached_property
    def names(self) -> np.ndarray:
        """The global number of each column."""
        return np.concatenate([self.first + np.arange(self.owned), self.ghosts])

    def fingerprint(self) -> tuple[int, ...]:
        """Changes when the pattern does."""
        return (*self.blocks.index.shape, self.block_size, self._sums[2])

    @cached_property
    def _sums(self) -> list[int]:
        bindings.require(len(self.names) == self.blocks.index.shape[1], "a number for each column")
        sums = np.empty(3, dtype=np.uint64)
        kernels.library("graphs").pattern_sums(self.blocks.structure, self.names, sums)
        return sums.tolist()


def find_block_size(matrix: PETSc.Mat) -> int:
    """The matrix's own block size, or else the common length of runs of equal row patterns."""
    if matrix.getBlockSize() > 1:
        return matrix.getBlockSize()
    with together(comm := comm_of(matrix)), stored_rows(matrix) as stored:
        sample = pattern(stored.owned[:SAMPLED_ROWS])
        changes = np.flatnonzero(np.diff((sample[1:] != sample[:-1]).indptr)) + 1
    size = math.gcd(matrix.getLocalSize()[0], *changes.tolist())
    size = math.gcd(*comm.allgather(size))
    return size if 0 < size <= SAMPLED_ROWS // 10 else 1


def _full_blocks(stored: StoredRows, size: int) -> tuple[BlockMatrix, np.ndarray] | None:
    """The blocks and the ghost nodes, if all entries of each block are stored."""
    library, nodes = kernels.library("blocks", B=size), stored.owned.shape[0] // size
    ghosts = stored.ghosts[::size] // size
    if not np.array_equal((size * ghosts[:, None] + np.arange(size)).ravel(), stored.ghosts):
        return None
    count = (stored.owned.nnz + stored.coupling.nnz) // size**2
    bindings.indices(np.array([count]))
    parts = entries_structure(stored.owned), entries_structure(stored.coupling)
    start, columns = np.empty(nodes + 1, dtype=np.int32), np.empty(count, dtype=np.int32)
    values = np.empty((count, size, size))
    if not library.read_blocks(nodes, *parts, start, columns, values):
        return None
    return BlockMatrix(numbered(columns, start, (nodes, nodes + len(ghosts))), values), ghosts


def _any_blocks(stored: StoredRows, size: int) -> tuple[BlockMatrix, np.ndarray]:
    ghosts, node = np.unique(stored.ghosts // size, return_inverse=True)
    coupling, rows = stored.coupling, stored.owned.shape[0]
    columns = (size * node + stored.ghosts % size)[coupling.indices]
    whole_nodes = sp.csr_array(
        (coupling.data, columns, coupling.indptr), (rows, size * len(ghosts))
    )
    return BlockMatrix.of(sp.hstack([stored.owned, whole_nodes], format="csr"), size), ghosts


def _symmetrically_padded(matrix: PETSc.Mat) -> StoredRows:
    """The rows, with zeros on the diagonal and wherever only the transpose has an entry."""
    first, last = matrix.getOwnershipRange()
    with collective(comm_of(matrix)):
        flipped = matrix.transpose(PETSc.Mat())
    with destroying(flipped):
        given = [m.getValuesCSR() for m in (matrix, flipped)]
    owned, every = last - first, np.concatenate([columns for _, columns, _ in given])
    ghosts = np.unique(every[(every < first) | (every >= last)]).astype(np.int64)
    is_own = (every >= first) & (every < last)
    columns = np.where(is_own, every - first, owned + np.searchsorted(ghosts, every))
    rows = [np.repeat(np.arange(owned), np.diff(starts)) for starts, _, _ in given]
    where = np.concatenate([*rows, np.arange(owned)]), np.append(columns, np.arange(owned))
    values = np.pad(given[0][2], (0, len(rows[1]) + owned))
    padded = sp.coo_array((values, where), shape=(owned, owned + len(ghosts))).tocsr()
    return StoredRows(padded[:, :owned], padded[:, owned:], ghosts)
