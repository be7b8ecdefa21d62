"""The bounds of all fields on a system's states, with budgets that are those of the result."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import add_multiples, largest
from cdmsgfem.discrete.system import System
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.solvers.bounds import Bounds, Limiter
from cdmsgfem.solvers.runge_kutta import Stage


class Moves(NamedTuple):
    """How limiting has changed a state, and what each field has drawn from outside."""

    change: NDArray
    drawn: list[NDArray | float]


class BoundedStates:
    """Limits each field that has bounds. All is collective."""

    def __init__(self, system: System, bounds: Sequence[Bounds | None], cleanup: ExitStack) -> None:
        self._system, names = system, system.model.names
        self.limiters = {
            k: Limiter(system.problems[k], pair, names[k], system.pattern, cleanup, system.steady)
            for k, pair in enumerate(bounds)
            if pair
        }

    def check_data(self) -> None:
        """Refuse data that pass a bound."""
        for limiter in self.limiters.values():
            limiter.check_data()

    def limited(self, state: NDArray, stages: Sequence[Stage] = ()) -> tuple[NDArray, Moves | None]:
        """The state within the bounds, which is the same array if it needs no moves.

        After the ``stages`` of a step, an overshoot that a shorter step might avoid raises.
        """
        system, laws, new = self._system, self._system.laws, None
        drawn: list[NDArray | float] = [0.0] * len(system.problems)
        for k, limiter in self.limiters.items():
            u = state[0, k]
            law: tuple = ()
            if laws and laws.stores[k]:
                law = state[1, k], partial(self._stored_at, state[0], k)
            if stages:
                h = sum(stage.weight for stage in stages)
                mean = add_multiples(0 * u, ((s.weight / h, s.state[0, k]) for s in stages))
                u, drawn[k] = limiter.with_bounded_outflow(u, mean, h, system.data)
            found = limiter.limited(u, system.data, bool(stages), *law)
            if found or isinstance(drawn[k], np.ndarray):
                new = state.copy() if new is None else new
                new[0, k] = found.u if found else u
                drawn[k] += found.drawn if found else 0.0
                if found and law:
                    new[1, k] = found.stored
        return (state, None) if new is None else (new, Moves(new - state, drawn))

    def limited_steady(self, u: NDArray, unsolved: NDArray) -> NDArray:
        """A steady u within the bounds, which loses as much mass as the given one does.

        That holds up to the mass that each field has ``unsolved``. To make up for a mere error of
        the solve at a wall of a good conductor, u would have to move far at a wall of a poor one.
        """
        system, new = self._system, u.copy()
        self.check_data()
        for k, limiter in self.limiters.items():
            try:
                found = limiter.limited(u[k], system.data)
            except ConvergenceError as error:
                raise InputError(str(error)) from None
            if found:
                new[k] = self._balanced(k, u, found.u, limiter.bounds, unsolved[k])
        return new

    def _balanced(
        self, k: int, u: NDArray, bounded: NDArray, bounds: Bounds, unsolved: float
    ) -> NDArray:
        """Each unknown at which mass is lost moves by the same small share of its room.

        The column sums κ of K are what each unknown loses, by outflow and by reaction.
        """
        system, part, free = self._system, self._system.parts[k], u[k]
        losses = system.losses(k, u)
        room = np.minimum(bounded - bounds.low, bounds.high - bounded)
        noise = 1e-9 * np.maximum(part.K.diagonal(), 1e-3 * largest(system.comm, losses))
        direction = room * losses / (np.abs(losses) + noise + 1e-300)
        defect, effect = system.comm.allreduce(
            np.array([losses @ (free - bounded), losses @ direction])
        )
        defect -= np.clip(defect, -unsolved, unsolved)
        share = np.clip(defect / effect, -1, 1) if effect > 0 else 0.0
        return (bounded + share * direction).clip(*bounds)

    def _stored_at(self, u: NDArray, k: int, bound: float) -> NDArray:
        assert self._system.laws is not None
        return self._system.laws.values(np.where(np.arange(len(u))[:, None] == k, bound, u))[0, k]
