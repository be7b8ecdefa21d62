"""The bounds of all species, on the states of a run in time."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.discrete.coupled import CoupledSystem
from cdmsgfem.discrete.system import System
from cdmsgfem.solvers.bounds import Bounds, Limiter


class Moves(NamedTuple):
    """How limiting has changed a state, and what each species has drawn from outside."""

    change: NDArray
    drawn: list[NDArray | float]


class BoundedStates:
    """Limits each species that has bounds. All is collective."""

    def __init__(
        self,
        system: System | CoupledSystem,
        names: Sequence[str],
        bounds: Sequence[Bounds | None],
        cleanup: ExitStack,
    ) -> None:
        self._system = system
        self.limiters = {
            k: Limiter(system.problems[k], pair, names[k], system.pattern, cleanup)
            for k, pair in enumerate(bounds)
            if pair
        }

    def check_data(self) -> None:
        """Refuse data that pass a bound."""
        for limiter in self.limiters.values():
            limiter.check_data()

    def limited(self, state: NDArray, may_retreat: bool) -> tuple[NDArray, Moves | None]:
        """The state within the bounds, which is the same array if it needs no moves."""
        system, new = self._system, None
        rows = state.reshape(system.shape)
        drawn: list[NDArray | float] = [0.0] * len(system.problems)
        for k, limiter in self.limiters.items():
            law: tuple = ()
            if isinstance(system, CoupledSystem) and system.laws.stores[k]:
                law = rows[1, k], partial(_stored_at, system, rows[0], k)
            if found := limiter.limited(rows[0, k], system.data, may_retreat, *law):
                new = rows.copy() if new is None else new
                new[0, k], drawn[k] = found.u, found.drawn
                if law:
                    new[1, k] = found.stored
        return (state, None) if new is None else (new.ravel(), Moves(new - rows, drawn))


def _stored_at(system: CoupledSystem, u: NDArray, k: int, bound: float) -> NDArray:
    return system.laws.values(np.where(np.arange(len(u))[:, None] == k, bound, u))[0, k]
