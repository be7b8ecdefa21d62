"""Sparse matrices that the kernels write row by row.

SciPy would form RBP in two products of two passes each, and store BP between them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.block_lu import OverBudget
from cdmsgfem.preconditioner.sparse.blocks import entries_structure
from cdmsgfem.runtime import bindings


def galerkin_product(
    R: sp.csr_array, parts: Sequence[sp.csr_array], P: Sequence[sp.csr_array]
) -> sp.csr_array:
    """R Σ partsₖ Pₖ for two parts, with unsorted rows. Entries that cancel stay in the pattern."""
    library, (width, owned) = kernels.library("aggregates"), R.shape
    for part, rows in zip(parts, P, strict=True):
        fits = part.shape == (owned, rows.shape[0]) and rows.shape[1] == width
        bindings.require(fits and len(parts) == 2 and P[0].shape[0] == owned, "matching shapes")
    length = sum(part.shape[1] for part in parts)
    row = library.Result(
        capacity=length,
        start=np.empty(0, np.int32),
        columns=np.empty(length + 1, np.int32),
        values=np.zeros(length),
        place=np.full(length, -1, np.int32),
    )
    sides = (
        bindings.Structure.array("Entries", [entries_structure(part) for part in side])
        for side in (parts, P)
    )
    arguments = entries_structure(R), *sides, row, width
    return written_by_rows(library.galerkin, arguments, (width, width), 100 * width)


def written_by_rows(
    kernel: Callable[..., int], arguments: tuple, shape: tuple[int, int], expected: int
) -> sp.csr_array:
    """The matrix that a kernel writes, and resumes whenever its room has been doubled.

    Room that is never touched costs nothing, so the ``expected`` entries may be generous.
    """
    start, place = np.zeros(shape[0] + 1, np.int32), np.full(shape[1], -1, np.int32)
    columns, values, done = np.empty(0, np.int32), np.empty(0), 0
    while done < shape[0]:
        if len(columns) == bindings.LARGEST_INDEX:
            raise OverBudget
        capacity = min(max(expected, 2 * len(columns)) + shape[1] + 1, bindings.LARGEST_INDEX)
        columns, values = (_with_room(each[: start[done]], capacity) for each in (columns, values))
        result = kernels.library("aggregates").Result(
            capacity=capacity, start=start, columns=columns, values=values, place=place
        )
        done = kernel(*arguments, result, done)
    matrix = sp.csr_array(shape)  # the constructor would copy the arrays, to trim them
    matrix.indptr, matrix.indices, matrix.data = start, columns[: start[-1]], values[: start[-1]]
    return matrix


def _with_room(entries: np.ndarray, capacity: int) -> np.ndarray:
    array = np.empty(capacity, entries.dtype)
    array[: len(entries)] = entries
    return array
