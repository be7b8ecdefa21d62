"""PETSc's operators, applied to NumPy's arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

Operator = Callable[[PETSc.Vec, PETSc.Vec], Any]


def applied(operator: Operator, x: np.ndarray, vectors: tuple[PETSc.Vec, PETSc.Vec]) -> np.ndarray:
    """The image of the owned entries x. Two vectors of their layout stand for both, uncopied."""
    y, (source, image) = np.empty(len(x)), vectors
    source.placeArray(x)
    image.placeArray(y)
    try:
        operator(source, image)
    finally:
        source.resetArray()
        image.resetArray()
    return y
