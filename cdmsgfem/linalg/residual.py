"""The true residual of an iterate."""

from __future__ import annotations

import itertools
import math

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.linalg.system import LinearSystem
from cdmsgfem.preconditioner.strategy.statistics import EPSILON
from cdmsgfem.runtime.parallel import anywhere


class Residual:
    """r = b − Bx for the ``load`` b, in the rows that are not strongly ``fixed``.

    The unit rows of fixed unknowns know nothing of the equation's units, and could swamp the norm.
    So those unknowns get their values at once, and the ``reference`` is the residual's norm at
    ``rest``: with only them. A species that must vanish counts as fixed too: the rounding that a
    preconditioner spills into it could never be small against its own size.
    """

    def __init__(self, system: LinearSystem, b: np.ndarray) -> None:
        if anywhere(system.comm, not np.isfinite(b).all()):
            raise InputError("The right-hand side has NaN or infinite entries: check the data.")
        self._system, self.load, self.fixed = system, b.copy(), system.fixed
        # As in PETSc, what lies outside the declared range of B is left out of b.
        if not system.remove_null_space(self.load, left=True) and (absent := self._absent()):
            self.fixed = np.union1d(self.fixed, np.concatenate(absent))
        self.rest = np.zeros(len(b))
        self.impose(self.rest)
        moved = anywhere(system.comm, self.rest.any())
        self.at_rest = self.of(self.rest) if moved else self._without_fixed(self.load.copy())
        self.reference = system.norm(self.at_rest)

    def impose(self, x: np.ndarray) -> None:
        """Give x its fixed values, and no part in the null space."""
        self._system.remove_null_space(x)
        load, diagonal = self.load[self.fixed], self._system.diagonal[self.fixed]
        x[self.fixed] = load / np.where(load == 0, 1.0, diagonal)

    def of(self, x: np.ndarray) -> np.ndarray:
        """The residual of an x that has its fixed values."""
        return self._without_fixed(self._system.subtracted_from(self.load, x))

    def relative(self, r: np.ndarray) -> float:
        """A residual's norm over the reference."""
        norm = self._system.norm(r)
        return norm / (self.reference or 1.0) if math.isfinite(norm) else math.inf

    def checksum(self) -> int:
        """That of the fixed rows. It changes when a residual shows that one is not."""
        return self._system.comm.allreduce(len(self.fixed) + int(self.fixed.sum()))

    def _absent(self) -> list[np.ndarray]:
        """The unknowns of the species that have no load, and that no other species feeds."""
        system, fed = self._system, self.load
        absent = system.strategy.species if system.strategy else []
        for is_load in itertools.chain([True], itertools.repeat(False)) if absent else ():
            is_fed = system.comm.allreduce(np.array([fed[rows].any() for rows in absent], int))
            absent = list(itertools.compress(absent, is_fed == 0))
            if not absent or not (is_load or is_fed.any()):
                break
            probe = system.noise.copy()
            probe[np.concatenate(absent)] = 0.0
            fed = system.times(probe)
        return absent

    def _without_fixed(self, r: np.ndarray) -> np.ndarray:
        # An entry that is lost beside the diagonal can still multiply a species in large units.
        holds = np.abs(r[self.fixed]) <= 8 * EPSILON * np.abs(self.load[self.fixed])
        self.fixed = self.fixed[holds | ~np.isfinite(r[self.fixed])]
        r[self.fixed] = 0.0
        return r
