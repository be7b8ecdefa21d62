"""A rank's rows of a PETSc matrix, read where PETSc stores them.

petsc4py can only copy them out row by row, which takes as long as some ten iterations.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.runtime.parallel import collective, comm_of, destroying

PLAIN_TYPES = ("seqaij", "mpiaij")


class StoredRows(NamedTuple):
    """The columns of the owned unknowns, and those of the ``ghosts``, which ascend."""

    owned: sp.csr_array
    coupling: sp.csr_array
    ghosts: np.ndarray


@contextmanager
def stored_rows(matrix: PETSc.Mat) -> Iterator[StoredRows]:
    """Read-only views. Those of a plain AIJ matrix are valid while its pattern stays as it is.

    Another type is converted, collectively, for the length of the block.
    """
    with ExitStack() as cleanup:
        if matrix.getType() not in PLAIN_TYPES:
            with collective(comm_of(matrix)):
                matrix = cleanup.enter_context(destroying(matrix.convert("aij", PETSc.Mat())))
        rows, whole = matrix.getLocalSize()[0], ctypes.c_void_p(matrix.handle)
        if matrix.getType() == "seqaij":
            yield StoredRows(_view(whole, rows), sp.csr_array((rows, 0)), np.empty(0, np.int64))
            return
        owned, coupling, ghosts = _outputs("MatMPIAIJGetSeqAIJ", whole, 3)
        count = np.zeros(2, dtype=PETSc.IntType)
        _call("MatGetLocalSize", coupling, None, ctypes.c_void_p(count.ctypes.data))
        names = _array(ghosts, PETSc.IntType, count[0]).astype(np.int64)
        yield StoredRows(_view(owned, rows), _view(coupling, rows, len(names)), names)


@cache
def linked_library() -> ctypes.CDLL:
    """PETSc's C functions, and those of the libraries that it links."""
    return ctypes.CDLL(PETSc.__file__)


def _view(handle: ctypes.c_void_p, rows: int, columns: int | None = None) -> sp.csr_array:
    starts, indices, values = _outputs("MatSeqAIJGetCSRAndMemType", handle, 3, None)
    # SciPy's constructor might copy the arrays, to change their type or to trim them.
    view = sp.csr_array((rows, rows if columns is None else columns))
    view.indptr = _array(starts, PETSc.IntType, rows + 1)
    view.indices = _array(indices, PETSc.IntType, view.indptr[-1])
    view.data = _array(values, np.float64, view.indptr[-1])
    return view


def _array(address: ctypes.c_void_p, dtype: Any, length: int) -> np.ndarray:
    if not length:
        return np.empty(0, dtype)
    memory = (ctypes.c_char * (int(length) * np.dtype(dtype).itemsize)).from_address(
        address.value or 0
    )
    array = np.frombuffer(memory, dtype)
    array.flags.writeable = False
    return array


def _outputs(name: str, handle: ctypes.c_void_p, count: int, *rest: None) -> list[ctypes.c_void_p]:
    pointers = [ctypes.c_void_p() for _ in range(count)]
    _call(name, handle, *map(ctypes.byref, pointers), *rest)
    return pointers


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(linked_library(), name)(*arguments):
        raise PETSc.Error(code)
