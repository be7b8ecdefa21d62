"""Products of a distributed sparse matrix with vectors, at the speed of the memory.

PETSc multiplies an AIJ matrix entry by entry, and so reads an index for each value. Our kernel
reads PETSc's own arrays block by block.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import entries_structure
from cdmsgfem.preconditioner.sparse.petsc_storage import PLAIN_TYPES, StoredRows, stored_rows
from cdmsgfem.runtime import bindings
from cdmsgfem.runtime.arrays import applied_once, layout_of
from cdmsgfem.runtime.exchange import ownership
from cdmsgfem.runtime.ghosts import Ghosts
from cdmsgfem.runtime.parallel import comm_of, together


class Product:
    """A matrix as an operator on the owned entries of vectors. All is collective.

    It copies nothing, so the ``rows`` must outlive it unchanged in their pattern. A rank uses the
    ``block_size`` if all its blocks are full. The products allocate no array.
    """

    def __init__(self, comm: MPI.Comm, rows: StoredRows, block_size: int = 1) -> None:
        self._shape, self._ghosts = rows.owned.shape, None
        parts = [_in_nodes(part, block_size) for part in (rows.owned, rows.coupling)]
        if not all(parts):
            parts, block_size = [_in_nodes(part, 1) for part in (rows.owned, rows.coupling)], 1
        self._owned, self._coupling = parts
        self._library = kernels.library("products", B=block_size)
        if comm.size > 1:
            starts = rows.coupling.indptr[::block_size]
            self._coupled = bindings.indices(np.flatnonzero(starts[1:] != starts[:-1]))
            self._ghosts = Ghosts(comm, ownership(comm, self._shape[1]), rows.ghosts)

    def multiply(
        self, x: np.ndarray, y: np.ndarray, sign: float = 1.0, given: np.ndarray | None = None
    ) -> None:
        """y = given + sign · Ax. The given vector may be y itself."""
        self._check(y, x, y if given is None else given)
        library, ghosts = self._library, self._ghosts
        messages = ghosts.start_fetching(x) if ghosts else []
        library.multiply(self._owned, x, sign, given, y)
        if ghosts:
            MPI.Request.Waitall(messages)
            rows = self._coupled
            library.add_in_rows(self._coupling, rows, len(rows), ghosts.values, sign, y)

    def multiply_transposed(
        self, x: np.ndarray, y: np.ndarray, sign: float = 1.0, given: np.ndarray | None = None
    ) -> None:
        """y = given + sign · Aᵀx."""
        self._check(x, y, x)
        if given is not y:
            y[:] = 0.0 if given is None else given
        self._library.add_transposed(self._owned, x, sign, y)
        if ghosts := self._ghosts:
            ghosts.values[:] = 0.0
            self._library.add_transposed(self._coupling, x, sign, ghosts.values)
            ghosts.add_to(y)

    def _check(self, left: np.ndarray, right: np.ndarray, third: np.ndarray) -> None:
        fits = left.shape + right.shape == self._shape and third.shape == left.shape
        bindings.require(fits, "vectors of the matrix's sizes")


def _in_nodes(matrix: sp.csr_array, size: int) -> bindings.Structure | None:
    """The matrix with the indices of its blocks; ``None`` unless all are full."""
    entries = entries_structure(matrix)
    if size == 1:
        return entries
    library, nodes = kernels.library("products", B=size), matrix.shape[0] // size
    start, columns = np.empty(nodes + 1, np.int32), np.empty(matrix.nnz // size**2, np.int32)
    if not library.index_nodes(entries, start, columns):
        return None
    return library.Entries(rows=nodes, start=start, columns=columns, values=matrix.data)


class MatrixProduct:
    """The products with a PETSc matrix, by our kernel while its arrays are the ones first seen.

    All is collective. The products must stand inside ``collective``.
    """

    def __init__(self, matrix: PETSc.Mat, block_size: int = 1) -> None:
        self._matrix, self._state, self._product = matrix, matrix.stateGet(), None
        if matrix.getType() in PLAIN_TYPES and matrix.isAssembled():
            with together(comm := comm_of(matrix)), stored_rows(matrix) as rows:
                self._product = Product(comm, rows, block_size)

    def __call__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        transposed: bool = False,
        subtracted_from: np.ndarray | None = None,
    ) -> None:
        """y = Bx or Bᵀx, or else that vector less it."""
        matrix, product = self._matrix, self._product
        if product and matrix.stateGet() == self._state and matrix.isAssembled():
            multiply = product.multiply_transposed if transposed else product.multiply
            multiply(x, y, 1.0 if subtracted_from is None else -1.0, subtracted_from)
            return
        applied_once(matrix.multTranspose if transposed else matrix.mult, x, y, layout_of(matrix))
        if subtracted_from is not None:
            np.subtract(subtracted_from, y, out=y)
