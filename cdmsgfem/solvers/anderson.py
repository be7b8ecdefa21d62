"""Anderson's acceleration of the corrections of a lagged Jacobian."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest_by_row

DEPTH = 5  # the earlier corrections that count


class Anderson:
    """Takes the combination of the last iterates whose correction is least. All is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._history: list[tuple[NDArray, NDArray]] = []

    def restart(self) -> None:
        """Forget the corrections so far, which were another Jacobian's or another equation's."""
        self._history = []

    def improved(self, u: NDArray, change: NDArray, units: NDArray | float) -> NDArray:
        """The change of u, by field, in place of a plain one. Each counts in its ``units``."""
        earlier, self._history = self._history, [*self._history[1 - DEPTH :], (u, change)]
        if not earlier:
            return change
        sizes = largest_by_row(self._comm, earlier[0][1] / units)[:, None]
        scales = np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 0) / units
        columns = [change - before for _, before in earlier]
        rows = np.array([(scales * each).ravel() for each in (*columns, change)])
        products = self._comm.allreduce(rows[:-1] @ rows.T)
        if not np.isfinite(products).all():
            return change
        weights = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-12)[0]
        pairs = zip(weights, earlier, columns, strict=True)
        return change - sum(weight * (u - x + column) for weight, (x, _), column in pairs)
