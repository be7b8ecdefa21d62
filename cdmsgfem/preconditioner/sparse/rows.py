"""A rank's rows of a PETSc matrix, in blocks."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, pattern
from cdmsgfem.runtime.exchange import ownership
from cdmsgfem.runtime.parallel import anywhere

SAMPLED_ROWS = 2000


@dataclass(frozen=True)
class BlockRows:
    """The block rows of the owned nodes, with global columns. The global pattern is
    symmetric, and holds the diagonal.

    ``constant`` holds the owned coefficients of the constant function, unless all are one.
    """

    comm: MPI.Comm
    blocks: BlockMatrix
    offsets: np.ndarray
    constant: np.ndarray | None

    @classmethod
    def of(cls, matrix: PETSc.Mat, block_size: int | None = None) -> BlockRows:
        comm = matrix.comm.tompi4py()
        csr = owned_rows(matrix)
        block_size = block_size or _block_size(matrix, csr)
        offsets = ownership(comm, csr.shape[0] // block_size)
        blocks = BlockMatrix.of(csr, block_size)
        if not _has_regular_pattern(comm, blocks, offsets[comm.rank]):
            blocks = BlockMatrix.of(_padded(matrix, csr), block_size)
        return cls(comm, blocks, offsets, _constant(matrix))

    @property
    def first(self) -> int:
        return int(self.offsets[self.comm.rank])

    @property
    def owned(self) -> int:
        return self.blocks.index.shape[0]

    def owned_part(self, graph: sp.csr_array) -> sp.csr_array:
        """The columns of the owned nodes."""
        return graph[:, self.first : self.first + self.owned]

    def fingerprint(self) -> tuple[int, ...]:
        """Changes when the pattern does."""
        index = self.blocks.index
        return (*index.shape, zlib.crc32(index.indptr), zlib.crc32(index.indices))


def check_supported(matrix: PETSc.Mat) -> None:
    """Refuse what is not a real, square, assembled sparse matrix."""
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise InputError("Complex scalars are not supported: use a real build of PETSc.")
    kind = matrix.getType()
    if "aij" not in kind or "sbaij" in kind:
        raise InputError(
            f"MS-GFEM reads the entries of an AIJ or BAIJ matrix, but got one of type {kind!r}. "
            "Matrix-free, nested, dense and half-stored operators are not supported: pass an "
            "assembled matrix as the preconditioning operator."
        )
    rows, columns = matrix.getLocalSize()
    if anywhere(matrix.comm.tompi4py(), rows != columns):
        raise InputError("The matrix must be square, with rows and columns distributed alike.")


def owned_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """A copy of this rank's rows."""
    indptr, indices, values = matrix.getValuesCSR()
    return sp.csr_array((values, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def _block_size(matrix: PETSc.Mat, csr: sp.csr_array) -> int:
    """The matrix's own block size, or else the common length of runs of equal row patterns."""
    if matrix.getBlockSize() > 1:
        return matrix.getBlockSize()
    sample = csr[:SAMPLED_ROWS]
    sample.data = np.ones_like(sample.data)
    changes = np.flatnonzero(np.diff((sample[1:] - sample[:-1]).indptr)) + 1
    size = math.gcd(csr.shape[0], *changes.tolist())
    size = math.gcd(*matrix.comm.tompi4py().allgather(size))
    return size if 0 < size <= SAMPLED_ROWS // 10 else 1


def _has_regular_pattern(comm: MPI.Comm, blocks: BlockMatrix, first: int) -> bool:
    """Whether the diagonal is there, and Σ f(i) g(j) − f(j) g(i) = 0 for two hashes f and g."""

    def hashed(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f = nodes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        return f, f ^ (f >> np.uint64(29))

    rows, columns = blocks.block_rows() + first, blocks.index.indices
    if anywhere(comm, np.count_nonzero(rows == columns) < blocks.index.shape[0]):
        return False
    (f_i, g_i), (f_j, g_j) = hashed(rows), hashed(columns)
    return comm.allreduce(int(f_i @ g_j) - int(f_j @ g_i)) % 2**64 == 0


def _padded(matrix: PETSc.Mat, csr: sp.csr_array) -> sp.csr_array:
    flipped = matrix.transpose(PETSc.Mat())
    diagonal = sp.eye_array(*csr.shape, k=matrix.getOwnershipRange()[0], dtype=bool)
    padding, entries = (pattern(owned_rows(flipped)) + diagonal).tocoo(), csr.tocoo()
    flipped.destroy()
    values = np.concatenate([entries.data, np.zeros(padding.nnz)])
    where = (np.concatenate([entries.row, padding.row]), np.concatenate([entries.col, padding.col]))
    return sp.coo_array((values, where), shape=csr.shape).tocsr()


def _constant(matrix: PETSc.Mat) -> np.ndarray | None:
    space = matrix.getNearNullSpace()
    if not space or space.hasConstant() or not space.getVecs():
        return None
    vector = space.getVecs()[0]
    values = vector.array_r / vector.norm(PETSc.NormType.INFINITY)
    return np.where(np.abs(values) > 1e-12, values, 0.0)
