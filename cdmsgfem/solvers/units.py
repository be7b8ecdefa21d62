"""The units of the unknowns in a linear solve, where the solubility S differs between materials.

A solver holds the error to a share of the largest unknown. A material that takes up 10⁻⁸ of its
neighbour would go unwatched, though its u / S is as large, and sets the flux. So the unknown is
the larger of u and S₀ u / S, where S₀ makes the maxima of these two equal.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest_by_row
from cdmsgfem.discrete.system import System
from cdmsgfem.runtime.parallel import destroying

DRIFT = 10.0  # the factor by which S₀ may change before the matrix is scaled anew


class Units:
    """u over the unknown, as ``values`` by node and by field, if any field has a solubility.

    All is collective.
    """

    def __init__(self, system: System) -> None:
        self._system, self._references = system, dict[int, float]()
        self.values: NDArray | None = None

    def follow(self, u: NDArray) -> bool:
        """Take S₀ from a state, if that calls for another one. Returns whether it does."""
        has_changed = False
        for i, solubility in self._system.solubilities.items():
            S = solubility.present()[0]
            size, level, most = largest_by_row(self._system.comm, np.array([u[i], u[i] / S, S]))
            reference = self._references.setdefault(i, most)
            if 0 < level < np.inf and not 1 / DRIFT < size / level / reference < DRIFT:
                self._references[i], has_changed = size / level, True
        return has_changed

    def scale_matrix(self) -> None:
        """Make the system's new matrix that of those unknowns."""
        system = self._system
        if not system.solubilities:
            return
        units = np.ones(system.shape[1:])
        for i, solubility in system.solubilities.items():
            units[i] = np.minimum(solubility.present()[0] / self._references[i], 1.0)
        self.values = units.T.ravel()
        with destroying(system.matrix.createVecRight()) as columns:
            columns.array_w[:] = self.values
            system.matrix.diagonalScale(None, columns)

    def by_field(self) -> NDArray | float:
        """The values by field and by node."""
        return 1.0 if self.values is None else self.values.reshape(-1, self._system.shape[1]).T

    def times(self, x: NDArray) -> NDArray:
        """u from the unknowns."""
        return x if self.values is None else self.values * x

    def of(self, u: NDArray) -> NDArray:
        """The unknowns from u."""
        return u if self.values is None else u / self.values
