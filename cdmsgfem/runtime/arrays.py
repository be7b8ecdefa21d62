"""PETSc's operators, applied to NumPy's arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from cdmsgfem.runtime.parallel import destroying

Operator = Callable[[PETSc.Vec, PETSc.Vec], Any]
Layout = tuple[tuple[int, int], PETSc.Comm]


def applied(
    operator: Operator,
    x: np.ndarray,
    vectors: tuple[PETSc.Vec, PETSc.Vec],
    result: np.ndarray | None = None,
) -> np.ndarray:
    """The image of the owned entries x. Two vectors of their layout stand for both, uncopied."""
    y, (source, image) = np.empty(len(x)) if result is None else result, vectors
    source.placeArray(x)
    image.placeArray(y)
    try:
        operator(source, image)
    finally:
        source.resetArray()
        image.resetArray()
    return y


def layout_of(matrix: PETSc.Mat) -> Layout:
    """That of a square matrix's vectors."""
    return matrix.getSizes()[0], matrix.comm


def applied_once(operator: Operator, x: np.ndarray, y: np.ndarray, layout: Layout) -> None:
    """y = the image of x, for a caller that keeps no vectors of PETSc's. Collective."""
    sizes, comm = layout
    source, image = (PETSc.Vec().createWithArray(v, sizes, comm=comm) for v in (x, y))
    with destroying(source), destroying(image):
        operator(source, image)
