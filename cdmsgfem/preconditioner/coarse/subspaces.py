"""A coarse level of multigrid: a prolongation P, and the Galerkin matrix."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner.decomposition.geometry import Prolongation
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import entries_structure
from cdmsgfem.preconditioner.sparse.matrix_products import galerkin_product
from cdmsgfem.preconditioner.sparse.petsc_storage import stored_rows
from cdmsgfem.runtime.exchange import Request, owners, ownership, route
from cdmsgfem.runtime.ghosts import Ghosts
from cdmsgfem.runtime.parallel import collective, comm_of

# An entry of PᵀBP below this share of its row's diagonal is what rounding has left of a zero.
ROUNDING = 1e-13


class Subspace:
    """A rank's rows of P, and the distributed ``matrix`` PᵀBP. All is collective.

    ``load`` and ``solution`` are the owned entries of its vectors. The transfers allocate nothing.
    ``is_continuous`` says that P holds the continuous functions of a finite element space.
    """

    def __init__(self, fine: PETSc.Mat, given: Prolongation, is_continuous: bool = False) -> None:
        comm, owned = comm_of(fine), given.owned
        offsets = ownership(comm, owned)
        first = offsets[comm.rank]
        with stored_rows(fine) as stored:
            request = Request(comm, ownership(comm, given.rows.shape[0]), stored.ghosts)
            values, theirs, starts = request.sparse(given.rows, names=given.names)
            every = np.concatenate([given.names, theirs])
            ghosts = np.unique(every[(every < first) | (every >= first + owned)])

            def numbers(names: np.ndarray) -> np.ndarray:
                is_own = (first <= names) & (names < first + owned)
                local = np.where(is_own, names - first, owned + np.searchsorted(ghosts, names))
                return local.astype(np.int32)

            width, rows = owned + len(ghosts), given.rows
            P = sp.csr_array(
                (rows.data, numbers(given.names)[rows.indices], rows.indptr), (rows.shape[0], width)
            )
            beyond = sp.csr_array((values, numbers(theirs), starts), (len(starts) - 1, width))
            R = P.T.tocsr()
            part = galerkin_product(R, stored[:2], [P, beyond])
        self._P, self._R = entries_structure(P), entries_structure(R)
        self._kernels, self._ghosts = kernels.library("aggregates"), Ghosts(comm, offsets, ghosts)
        self._load, self._solution = np.empty((2, width))
        self.load, self.solution = self._load[:owned], self._solution[:owned]
        names = np.append(first + np.arange(owned), ghosts)
        rows, names = _summed(comm, part, names, offsets)
        if is_continuous and given.species is None:
            _drop_rounding(rows, rows.diagonal(np.searchsorted(names, first)))
        columns = names[rows.indices]
        csr = *(each.astype(PETSc.IntType) for each in (rows.indptr, columns)), rows.data
        with collective(comm) as plain:
            self.matrix = PETSc.Mat().createAIJ(((owned, None),) * 2, csr=csr, comm=plain)

    def restrict(self, r: np.ndarray) -> None:
        """load = Pᵀr."""
        self._kernels.transfer(self._R, r, self._load)
        self._ghosts.values[:] = self._load[len(self.load) :]
        self._ghosts.add_to(self.load)

    def prolong(self, x: np.ndarray) -> None:
        """x = P solution."""
        self._ghosts.fetch(self.solution)
        self._solution[len(self.solution) :] = self._ghosts.values
        self._kernels.transfer(self._P, self._solution, x)

    def destroy(self) -> None:
        self.matrix.destroy()


def _summed(
    comm: MPI.Comm, part: sp.csr_array, names: np.ndarray, offsets: np.ndarray
) -> tuple[sp.csr_array, np.ndarray]:
    """The owned rows of the sum of the ranks' parts, and the ascending names of its columns.

    A part's rows and columns have these global ``names``. Zeros stay, so that the pattern is
    symmetric.
    """
    first, owned = offsets[comm.rank], int(offsets[comm.rank + 1] - offsets[comm.rank])
    starts, end = part.indptr[: owned + 1], part.indptr[owned]
    wanted = np.repeat(names[owned:], np.diff(part.indptr[owned:]))
    sent = wanted, names[part.indices[end:]], part.data[end:]
    rows, columns, values = route(comm, owners(offsets, wanted), *sent)
    order, every = np.argsort(rows, kind="stable"), np.union1d(names, columns)
    ours, theirs = (np.searchsorted(every, each).astype(np.int32) for each in (names, columns))
    places = starts[rows[order] - first]
    entries = (
        np.insert(part.data[:end], places, values[order]),
        np.insert(ours[part.indices[:end]], places, theirs[order]),
        starts + np.searchsorted(rows[order], first + np.arange(owned + 1)).astype(np.int32),
    )
    # Two transpositions sort the rows in linear time.
    by_columns = sp.csr_array(entries, (owned, len(every))).tocsc()
    by_columns.sum_duplicates()
    return by_columns.tocsr(), every


def _drop_rounding(rows: sp.csr_array, diagonal: np.ndarray) -> None:
    """The face terms of DG cancel on continuous functions, and would leave PᵀBP thrice as full."""
    least = ROUNDING * np.repeat(np.abs(diagonal), np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < least] = 0.0
    rows.eliminate_zeros()
