"""Keeping a species within bounds, without a change of its mass or of the matrix.

What a node lacks is taken from its neighbours. A node is a cell of a discontinuous scheme, whose
values then shrink towards the bound as far as its mass demands. An overshoot is no larger than the
scheme's error, and so neither is the change.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.matrices import Pattern
from cdmsgfem.assembly.vectors import extremes
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.discrete.lumped import LumpedMass
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.runtime.parallel import anywhere, warn
from cdmsgfem.solvers.redistribution import Redistribution

# Shares of the mass: one that the linear solves leave open anyway, and one that is no overshoot.
NEGLIGIBLE, FORCED = 1e-9, 0.02
SLACK = 1e-2  # of the range: by so much, sampled data may pass a bound that they only touch
FORCING = "A source, a rate, a flux or the velocity's divergence may force u past it"


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf


def checked_bounds(given: Any, name: str = "bounds") -> Bounds | None:
    """The pair as numbers, or None if it bounds nothing."""
    if given is None:
        return None
    pair = (
        tuple(given) if isinstance(given, tuple | list | np.ndarray) and np.iterable(given) else ()
    )
    if len(pair) != 2 or not all(end is None or isinstance(end, Real) for end in pair):
        raise InputError(
            f"{name} must be a pair (low, high) of numbers or None, not {given!r:.60}."
        )
    bounds = Bounds(*(f if e is None else float(e) for e, f in zip(pair, Bounds(), strict=True)))
    if not bounds.low < bounds.high:
        raise InputError(f"{name} must have low < high, but is {given!r:.60}.")
    return None if bounds == Bounds() else bounds


class Limited(NamedTuple):
    """u and m within the bounds, and the mass ``drawn`` from outside at each unknown."""

    u: NDArray
    stored: NDArray | None
    drawn: NDArray | float


class Limiter:
    """Limits one species, whose ``fixed`` unknowns stay. All is collective."""

    def __init__(
        self,
        problem: DiscreteProblem,
        bounds: Bounds,
        name: str,
        pattern: Pattern,
        cleanup: ExitStack,
        steady: bool = False,
    ) -> None:
        self._problem, self.bounds, self._name = problem, bounds, name
        self._comm, self._block = problem.mesh.comm, pattern.block
        V, eq = problem.V, problem.equation
        self._volumes = LumpedMass(V, fem.Constant(problem.mesh, 1.0), eq.dx)
        self._masses = self._volumes if steady else LumpedMass(V, eq.s, eq.dx)
        self._redistribution = Redistribution(pattern, cleanup)
        self._is_open = problem.openings.unknowns.reshape(-1, self._block).any(axis=1)
        self._fixed, self._contents = problem.fixed_unknowns, [0.0, 0.0]
        self._far, self._has_warned = [0.0, 0.0], False

    def check_initial(self, u: NDArray) -> None:
        """Refuse a state whose means by node pass a bound."""
        self._refuse("initial", u.reshape(-1, self._block).mean(axis=1))

    def check_data(self) -> None:
        """Refuse values at the boundary or in a well that pass a bound."""
        for name, values in self._problem.given_values().items():
            self._refuse(name, values)

    def with_bounded_outflow(
        self, u: NDArray, mean: NDArray, h: float, data: Snapshot
    ) -> tuple[NDArray, NDArray | float]:
        """u after a step of length h, had the velocity carried out only values within the bounds.

        The step has carried out the ``mean`` of its stages. Also returns what that draws.
        """
        masses = self._masses.under(data)
        excess = (mean - mean.clip(*self.bounds)) * self._problem.openings.unknowns * (masses > 0)
        excess[self._fixed] = 0
        if not anywhere(self._comm, excess.any()):
            return u, 0.0
        drawn = h * self._problem.openings.outflow_rates.under(data) * excess
        return u + drawn / np.where(masses > 0, masses, 1.0), drawn

    def limited(
        self,
        u: NDArray,
        data: Snapshot,
        may_retreat: bool = False,
        stored: NDArray | None = None,
        stored_at: Callable[[float], NDArray] | None = None,
    ) -> Limited | None:
        """None if u is within the bounds. A species with m also gives its law as ``stored_at``.

        With ``may_retreat``, an overshoot that a shorter step might avoid raises.
        """
        least, most = extremes(self._comm, u)
        low, high = self.bounds
        masses, drawn, far = self._masses.under(data), 0.0, [0.0, 0.0]
        for side, (sign, bound, other) in enumerate([(1, low, low), (-1, high, max(low, least))]):
            if math.isfinite(bound):
                content = self._comm.allreduce(float(masses @ np.abs(u - other)))
                self._contents[side] = max(self._contents[side], content)
            if sign * ((least, most)[side] - bound) >= 0:
                continue
            parts = [(masses, sign * (u - bound))]
            if stored is not None and stored_at is not None:
                at_bound = stored_at(bound)
                parts.append((self._volumes.under(data), sign * (stored - at_bound)))
            noise = 1e-14 * abs(bound) * self._comm.allreduce(float(masses.sum()))
            shares, taken, far[side] = self._shares(parts, side, noise, may_retreat)
            kept = [shares * distance.clip(0) for _, distance in parts]
            u, drawn = bound + sign * kept[0], drawn + sign * taken
            stored = at_bound + sign * kept[1] if kept[1:] else stored
        if least >= low and most <= high:
            return None
        self._note(far)
        return Limited(u.clip(low, high), stored, drawn)

    def _shares(
        self, parts: list[tuple[NDArray, NDArray]], side: int, noise: float, may_retreat: bool
    ) -> tuple[NDArray, NDArray, float]:
        """The share of its room that each unknown keeps, what it drew, and what went far."""
        block, ones = self._block, np.ones(self._block)
        room, spare = np.zeros((2, len(parts[0][1])))
        for masses, distance in parts:
            room += masses * distance
            spare += masses * distance.clip(0)
        content = self._contents[side]
        negligible = NEGLIGIBLE * content + noise
        left, drawn, far, unplaced = self._redistribution.settled(
            room.reshape(-1, block) @ ones, self._is_open, negligible
        )
        if unplaced or (may_retreat and far > FORCED * content + noise):
            bound = self.bounds[side]
            raise ConvergenceError(
                f"{self._name} passes its bound {bound:g} by more mass than its neighbours have "
                f"room for. {FORCING}: widen bounds, or mend those data."
            )
        # What a fixed unknown gives away, its wall restores.
        fixed = self._fixed[::block] // block
        drawn[fixed] += room.reshape(-1, block)[fixed].sum(axis=1).clip(0) - left[fixed]
        spare = spare.reshape(-1, block) @ ones
        shares = np.repeat(np.divide(left, spare, out=np.ones(len(left)), where=spare > 0), block)
        shares[self._fixed] = 1
        return shares, np.repeat(drawn / block, block), far if far > noise else 0.0

    def _note(self, far: list[float]) -> None:
        self._far = [before + now for before, now in zip(self._far, far, strict=True)]
        for bound, moved, content in zip(self.bounds, self._far, self._contents, strict=True):
            if moved > FORCED * content > 0 and not self._has_warned:
                self._has_warned = True
                warn(
                    self._comm,
                    f"To keep {self._name} within its bound {bound:g}, {moved / content:.0%} of "
                    f"its mass has moved over many cells. {FORCING}, and then the bounded result "
                    "does not solve the equation. If not, take a finer mesh or shorter steps.",
                )

    def _refuse(self, name: str, values: NDArray) -> None:
        (low, high), (least, most) = self.bounds, extremes(self._comm, values)
        slack = SLACK * min(high - low, max(most - least, abs(most), abs(least)))
        if least < low - slack or most > high + slack:
            raise InputError(
                f"{name} takes {self._name} to {least if least < low - slack else most:.6g}, "
                f"outside bounds=({low:g}, {high:g}). Widen them, or mend those data."
            )
