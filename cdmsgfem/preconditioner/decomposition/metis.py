"""METIS's k-way partitioner, from the library that PETSc links. petsc4py does not wrap it."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.sparse.petsc_storage import linked_library
from cdmsgfem.runtime.bindings import require, require_within

METIS_OK = 1
# With many more parts METIS leaves some empty, and complains on standard output.
MOST_PARTS = 5000


def metis_labels(offsets: np.ndarray, neighbours: np.ndarray, count: int) -> np.ndarray | None:
    """A part for each node of a symmetric graph without loops; ``None`` if METIS cannot say."""
    k_way = _k_way()
    if k_way is None or count > MOST_PARTS:
        return None
    require(offsets[-1] == len(neighbours), "a neighbour for each edge")
    require_within(neighbours, len(offsets) - 1, "neighbours")
    # PETSc accepts only a METIS whose integers are as wide as its own.
    nodes, constraints, offsets, neighbours, parts, cut = (
        np.array(values, dtype=PETSc.IntType)
        for values in (len(offsets) - 1, 1, offsets, neighbours, count, 0)
    )
    labels = np.empty(len(offsets) - 1, dtype=PETSc.IntType)
    defaults = [None] * 3
    arguments = nodes, constraints, offsets, neighbours, *defaults, parts, *defaults, cut, labels
    status = k_way(*(None if a is None else ctypes.c_void_p(a.ctypes.data) for a in arguments))
    return labels if status == METIS_OK else None


@cache
def _k_way() -> Callable[..., int] | None:
    if not PETSc.Sys.hasExternalPackage("metis"):
        return None
    return getattr(linked_library(), "METIS_PartGraphKway", None)
