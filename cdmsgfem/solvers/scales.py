"""What the error of each field is set against. No constant added to a field changes that."""

from __future__ import annotations

import math

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes_by_row, largest_by_row

TRACE = 1e-6  # of the largest range so far, below which a field counts as gone


class Scales:
    """Follows the least and the greatest value of each field so far. All is collective.

    ``floors`` is the least scale of each, since the errors of the others feed into it. ``ramps``
    is another, for a field that a conditional may hold within the width of its ramp.
    """

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm, self.floors = comm, np.zeros(count)
        self.low, self.high = np.full(count, np.inf), np.full(count, -np.inf)
        self.sizes, self.ramps = np.zeros(count), np.zeros(count)

    def reach(self, u: NDArray) -> None:
        """Count a state among those so far."""
        least, most = extremes_by_row(self.comm, u)
        self.low, self.high = np.minimum(self.low, least), np.maximum(self.high, most)
        self.sizes = np.maximum(self.high, -self.low)

    def of(self, u: NDArray, change: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each field's scale, its largest magnitude, and whether it is well mixed.

        The scale is its range. A well-mixed field has none, and takes its latest ``change``.
        """
        least, most = extremes_by_row(self.comm, u)
        ranges, traces = (
            most - least,
            TRACE * (np.maximum(self.high, most) - np.minimum(self.low, least)),
        )
        if (is_mixed := ranges <= traces).any():
            ranges = np.maximum(
                traces, np.where(is_mixed, largest_by_row(self.comm, change), ranges)
            )
        return np.max([ranges, self.floors, self.ramps], axis=0), np.maximum(most, -least), is_mixed


def largest_ratio(values: NDArray, limits: NDArray) -> float:
    """The largest value over its limit, where 0 / 0 is 0. There is one of each for each field."""
    largest = 0.0
    for value, limit in zip(values.tolist(), limits.tolist(), strict=True):
        if value:
            largest = max(largest, value / limit if limit and value < math.inf else math.inf)
    return largest
