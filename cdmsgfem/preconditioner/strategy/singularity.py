"""Singular matrices: finding those that were not declared, and regularising those that were."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse import csgraph

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.preconditioner.strategy.statistics import EPSILON, MatrixStatistics
from cdmsgfem.runtime.exchange import Request
from cdmsgfem.runtime.parallel import anywhere, collective, comm_of, destroying

HOW_TO_DECLARE = (
    "If it is meant to be singular, give the matrix its null space, as by "
    "A.setNullSpace(PETSc.NullSpace().create(constant=True))."
)
# No rounding explains a row's sum of this share of its size.
PLAIN_LEAK = 1000 * EPSILON
_KINDS = ("getNullSpace", "getTransposeNullSpace", "getNearNullSpace")


def attached_spaces(*matrices: PETSc.Mat) -> set[str]:
    """The kinds of null space that any of the matrices has."""
    return {kind for kind in _KINDS for matrix in matrices if getattr(matrix, kind)()}


def vectors_of(space: PETSc.NullSpace, rows: int) -> np.ndarray | None:
    """The owned rows of a space's vectors, each at most 1 in size; ``None`` if it has none."""
    if not space:
        return None
    columns = [np.ones(rows)] * space.hasConstant()
    for vector in space.getVecs():
        with destroying(vector):
            with collective(comm_of(vector)):
                largest = vector.norm(PETSc.NormType.INFINITY)
            columns.append(vector.array_r / largest)
    return np.column_stack(columns) if columns else None


def declared_null_vectors(statistics: MatrixStatistics, system: PETSc.Mat) -> np.ndarray | None:
    """The vectors that the matrix, or its transpose, annihilates, of those that are attached to it
    or to the ``system`` that it preconditions, as a null space of any kind.
    """
    comm, rows = comm_of(system), len(statistics.scale)
    for kind in _KINDS:
        for matrix in (system, statistics.matrix):
            vectors = vectors_of(getattr(matrix, kind)(), rows)
            if vectors is None:
                continue
            transposed = kind == "getTransposeNullSpace"
            # A declared vector may have been computed, and so be less than exact.
            noise = (1000 * EPSILON if kind == "getNearNullSpace" else 1e-8) * statistics.scale
            images = (statistics.times(v.copy(), transposed) for v in vectors.T)
            null = [not anywhere(comm, np.any(np.abs(image) > noise)) for image in images]
            if any(null):
                return vectors[:, null]
    return None


def pinned(statistics: MatrixStatistics, null: np.ndarray) -> PETSc.Mat:
    """A copy of B with one diagonal entry doubled for each null vector.

    It is regular, and its inverse solves every consistent system with B.
    """
    comm, null = comm_of(statistics.matrix), null.copy()
    shift = np.zeros(len(null))
    for k in range(null.shape[1]):  # elimination with pivoting picks independent rows
        sizes = np.append(np.abs(null[:, k]) * np.sqrt(statistics.scale), -1.0)
        row = int(sizes.argmax())
        owner = comm.allreduce((sizes[row], comm.rank), op=MPI.MAX)[1]
        pivot = comm.bcast(null[row].copy() if comm.rank == owner else None, root=owner)
        if comm.rank == owner:
            shift[row] = np.copysign(statistics.scale[row], statistics.diagonal[row])
        if pivot[k]:
            null -= np.outer(null[:, k], pivot / pivot[k])
    with collective(comm), destroying(statistics.matrix.createVecLeft()) as diagonal:
        copy = statistics.matrix.duplicate(copy=True)
        copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        diagonal.array_w[:] = shift
        copy.setDiagonal(diagonal, addv=True)
    return copy


def check_no_zero_rows(statistics: MatrixStatistics) -> None:
    """Raise if a row is zero."""
    if anywhere(comm_of(statistics.matrix), np.any(statistics.scale == 0)):
        raise ConvergenceError(
            "The matrix is singular: some of its rows are zero. Look for a region with no "
            "diffusion, velocity or reaction."
        )


def check_anchored(statistics: MatrixStatistics, rows: BlockRows) -> None:
    """Raise if B or Bᵀ annihilates a constant on a connected piece of the graph."""
    sums = statistics.row_sums, statistics.times(np.ones(len(statistics.scale)), transposed=True)
    sizes = np.copysign(statistics.scale, statistics.diagonal)
    leaks = [(values / sizes).reshape(-1, rows.block_size) for values in sums]
    if _has_floating_piece(rows, leaks):
        plain = [(np.abs(leak) > PLAIN_LEAK).any(axis=1) for leak in leaks]
        somewhere = anywhere(rows.comm, np.any(plain[0] & plain[1]))
        raise ConvergenceError(
            f"The problem is singular on {'a piece of ' if somewhere else ''}the domain: "
            "nothing fixes the level of the solution there. Add a Dirichlet condition, "
            f"or a reaction term. {HOW_TO_DECLARE}"
        )


def _has_floating_piece(rows: BlockRows, leaks: list[np.ndarray]) -> bool:
    """Whether, for one of the arrays, the mean over a connected piece's nodes is only rounding.

    Rounding can leave a single row with a larger sum than a faint reaction does, but not the mean.
    Stored zeros link nothing: a layer without diffusion cuts off what lies behind it.
    """
    comm, columns = rows.comm, rows.blocks.index.shape[1]
    piece = np.empty(columns, dtype=np.int32)
    kernels.library("graphs").connected_pieces(
        rows.blocks.structure, rows.block_size**2, columns, piece
    )
    roots = np.flatnonzero(piece[: rows.owned] == np.arange(rows.owned, dtype=np.int32))

    def with_plain_leaks(leak: np.ndarray) -> np.ndarray:
        """For each root, whether its piece has such a row on this rank."""
        found = np.zeros(rows.owned, dtype=bool)
        found[piece[np.flatnonzero(np.abs(leak) > PLAIN_LEAK) // rows.block_size]] = True
        return found[roots]

    plain = [with_plain_leaks(leak) for leak in leaks]
    if not anywhere(comm, not np.all(plain)):
        return False

    # Only the pieces that reach across ranks are gathered, and merged.
    theirs = Request(comm, rows.offsets, rows.ghosts).dense(rows.names[piece[: rows.owned]])
    ours = piece[rows.owned :]
    crossing = np.unique([rows.names[ours], theirs], axis=1)
    links = np.hstack(comm.allgather(crossing[:, np.isin(crossing[0], rows.names[roots])]))
    shared, ends = np.unique(links.ravel(), return_inverse=True)
    joints = sp.coo_array((np.ones(links.shape[1]), ends.reshape(2, -1)), (len(shared),) * 2)
    merged = csgraph.connected_components(joints, directed=False)[1]
    mine = (rows.first <= shared) & (shared < rows.first + rows.owned)
    local = shared[mine] - rows.first

    def joined(own: np.ndarray) -> np.ndarray:
        totals = np.zeros(rows.owned)
        totals[roots] = own
        sums = comm.allreduce(np.bincount(merged[mine], totals[local], len(shared)))
        totals[local] = sums[merged[mine]]
        return totals[roots]

    def by_piece(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(piece[: rows.owned], values, rows.owned)[roots]

    noise = 16 * EPSILON * joined(by_piece(None))
    totals = [
        joined(np.where(is_plain, np.inf, by_piece(leak.mean(axis=1))))
        for leak, is_plain in zip(leaks, plain, strict=True)
    ]
    return anywhere(comm, np.any(np.abs(totals) <= noise))
