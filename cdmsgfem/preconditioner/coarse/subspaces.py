"""The coarse levels of multigrid: a prolongation P, and its products with the matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.decomposition.geometry import Prolongation
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.block_lu import OverBudget
from cdmsgfem.preconditioner.sparse.petsc_storage import stored_rows
from cdmsgfem.runtime import bindings
from cdmsgfem.runtime.exchange import Request, ownership
from cdmsgfem.runtime.parallel import collective, comm_of, destroying

# An entry of PᵀBP below this share of its row's diagonal is what rounding has left of a zero.
ROUNDING = 1e-13


def constants_on_aggregates(
    matrix: PETSc.Mat, species: np.ndarray | None, size: int
) -> Prolongation:
    """Each column is 1 on about ``size`` unknowns of one species. Collective."""
    comm, library = comm_of(matrix), kernels.library("aggregates")
    with stored_rows(matrix) as stored:
        owned, rows = stored.owned, stored.owned.shape[0]
        bindings.require(species is None or len(species) == rows, "the species of each row")
        couplings = library.Couplings(
            rows=rows,
            start=bindings.indices(owned.indptr),
            columns=bindings.indices(owned.indices),
            values=owned.data,
            kinds=np.zeros(rows, np.int32) if species is None else bindings.indices(species),
        )
        labels, queue = np.empty((2, rows), dtype=np.int32)
        count = library.aggregate(couplings, tuning.STRENGTH, size, labels, np.empty(rows), queue)
    offsets, joined = ownership(comm, count), labels >= 0
    if offsets[-1] > max(4 * matrix.getSize()[0] / size, tuning.EXACT_UP_TO):
        raise OverBudget  # the strong links fall apart into small pieces
    entries = np.ones(joined.sum()), labels[joined], np.append(0, np.cumsum(joined))
    names = offsets[comm.rank] + np.arange(count)
    return Prolongation(sp.csr_array(entries, (rows, count)), names, count)


class Subspace:
    """A rank's rows of P and of BP, and the distributed ``matrix`` PᵀBP. All is collective.

    ``load`` and ``solution`` are its vectors. SciPy forms the products thrice as fast as PETSc.
    """

    def __init__(self, fine: PETSc.Mat, given: Prolongation) -> None:
        comm, P = comm_of(fine), given.rows
        with stored_rows(fine) as stored:
            request = Request(comm, ownership(comm, P.shape[0]), stored.ghosts)
            values, theirs, starts = request.sparse(P, names=given.names)
            extra = np.setdiff1d(theirs, given.names)
            names = np.concatenate([given.names, extra])
            by_name = np.argsort(names)
            columns = by_name[np.searchsorted(names, theirs, sorter=by_name)]
            beyond = sp.csr_array((values, columns, starts), (len(starts) - 1, len(names)))
            self._P = P = _compact(
                sp.csr_array((P.data, P.indices, P.indptr), (P.shape[0], len(names)))
            )
            self._BP = [_compact(stored.owned @ P), (stored.coupling @ beyond).tocoo()]
        restriction = P.T.tocsr()
        products = (restriction @ self._BP[0] + restriction @ self._BP[1]).tocoo()
        rows, columns, values = _beyond_rounding(products, names, given.block_size)
        self._values = np.empty(len(names))
        with collective(comm) as plain:
            self.matrix = matrix = PETSc.Mat().create(plain)
            matrix.setSizes(((given.owned, None),) * 2, given.block_size)
            matrix.setType("aij")
            matrix.setPreallocationCOO(rows, columns)
            matrix.setValuesCOO(values)
            self.solution, self.load = matrix.createVecs()
            self._local = PETSc.Vec().createWithArray(self._values, comm=PETSc.COMM_SELF)
            where = PETSc.IS().createGeneral(names.astype(PETSc.IntType), PETSc.COMM_SELF)
            with destroying(where):
                self._scatter = PETSc.Scatter().create(self.load, where, self._local, None)

    def restrict(self, r: np.ndarray, less: np.ndarray | None = None) -> None:
        """load = Pᵀr, or Pᵀ(r − Bᵀ less)."""
        self._values[:] = r @ self._P
        for part in self._BP if less is not None else ():
            self._values -= less @ part
        self.load.zeroEntries()
        self._scatter.scatter(self._local, self.load, addv=True, mode=True)

    def prolong(self, residual: np.ndarray | None = None) -> np.ndarray:
        """e = P solution. A residual loses Be."""
        self._scatter.scatter(self.solution, self._local)
        for part in self._BP if residual is not None else ():
            residual -= part @ self._values
        return self._P @ self._values

    def destroy(self) -> None:
        for item in (self._scatter, self._local, self.solution, self.load, self.matrix):
            item.destroy()


def _compact(matrix: sp.csr_array) -> sp.csr_array:
    """With narrow indices, since a product is as fast as the memory."""
    matrix.indices, matrix.indptr = (
        bindings.indices(matrix.indices),
        bindings.indices(matrix.indptr),
    )
    return matrix


def _beyond_rounding(matrix: sp.coo_array, names: np.ndarray, species: int) -> tuple:
    """The global rows, columns and values of the entries that count.

    The face terms of DG cancel on continuous functions, and would leave PᵀBP thrice as full.
    """
    rows, columns = (names[each].astype(PETSc.IntType) for each in (matrix.row, matrix.col))
    kept = np.abs(matrix.data) >= ROUNDING * np.abs(matrix.diagonal())[matrix.row]
    kept |= (rows - columns) % species != 0  # which have other units
    return rows[kept], columns[kept], matrix.data[kept]
