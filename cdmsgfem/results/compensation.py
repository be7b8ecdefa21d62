"""Fluxes that are too small for the digits of u.

Behind a barrier of 10⁻¹⁴, a good conductor's u is level but for its last two digits, and its flux
lies in those. For such a flux u is held as the sum of two doubles, high + low, and refined with a
residual that rounds neither. The flux is then read from both, by the terms of that same residual.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest, largest_by_row
from cdmsgfem.discrete.laws import STORED, NodalLaws
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.results.compensated_terms import CompensatedTerms
from cdmsgfem.results.terms import BudgetTerms

EPSILON = np.finfo(float).eps
AMPLIFICATION = 1e4  # of an amount's own rounding, by that of the cells from which it is drawn
LEAST_IN_TIME = 1e-4  # of the largest amount: in time, a smaller one counts as that large
NUDGE = 1e-7  # the share of u by which a difference quotient moves it
DEEPEST = 1e-23  # the residual that is aimed at, over the one that plain rounding leaves
TIGHTEST, LOOSEST = 1e-11, 1e-2  # the tolerance of one correction
MOST_CORRECTIONS = 150
SLOW, STALLED = 0.01, 0.9  # a correction over the last
SETTLED = 1e-6  # a linear residual over the last, above which another correction gains few digits
DIVERGED = 1e-5  # the last correction over the size of u

Reader: TypeAlias = Callable[[BudgetTerms, NDArray, NDArray | None], NDArray]
OfState: TypeAlias = Callable[[NDArray, NDArray, NDArray | None], NDArray]  # high, low, slopes
Amounts: TypeAlias = Callable[[NDArray], NDArray]
Inverse: TypeAlias = Callable[[NDArray, float], NDArray]


class Root(NamedTuple):
    """The solution ``u`` of a stage with a ``step``, which is infinite for a steady state.

    ``bounded`` is u within any bounds, and ``rounding`` has each field's ε Σ|term|. ``slopes`` and
    ``law_sizes`` are as a System has them.
    """

    u: NDArray
    bounded: NDArray
    slopes: NDArray | None
    step: float
    rounding: NDArray
    law_sizes: NDArray | None


class Compensator:
    """What the states of a model share: the plain ``terms`` of each field, and the others.

    ``inverse`` takes u, a step, the laws' sizes and an ExitStack. It gives the map from a residual
    and a tolerance to Newton's correction. Amounts should be right to the share ``accuracy``.
    """

    def __init__(
        self, model: DiscreteModel, inverse: Callable[..., Inverse], accuracy: float
    ) -> None:
        self.model, self.inverse, self.accuracy = model, inverse, accuracy
        self.terms = [BudgetTerms(problem, model.has_laws) for problem in model.problems]

    @cached_property
    def compensated(self) -> list[CompensatedTerms]:
        model, laws = self.model, self.model.flux_laws
        state = laws.state if laws else ()
        return [CompensatedTerms(problem, model.has_laws, state) for problem in model.problems]

    @property
    def is_linear(self) -> bool:
        return self.laws is None or (self.laws.is_linear and not self.model.flux_laws)

    @cached_property
    def laws(self) -> NodalLaws | None:
        """The nodal ones, apart from those that a run still steps with."""
        return self.model.nodal_laws(steady=False)


class Compensation:
    """Reads the field k of one ``root``, under that root's data. All is collective.

    A *reader* maps some terms, u and its rate to an array that is affine in the last two. The
    *amounts* of such a reading are the sizes of all that must be right in itself, on every rank.
    """

    def __init__(self, compensator: Compensator, root: Root) -> None:
        self._shared, self.root, self._model = compensator, root, compensator.model

    def is_needed(self, k: int, reader: Reader, amounts: Amounts, reading: NDArray) -> bool:
        """Whether rounding may have spoilt one of the ``amounts`` of a plain reading.

        That takes enough rounding in the whole field, and terms that cancel in that very amount.
        """
        root, accuracy, comm = self.root, self._shared.accuracy, self._model.comm
        allowed = accuracy * amounts(reading)
        if root.step < math.inf and (allowed < root.rounding[k]).any():
            faces = self._shared.terms[k].outflows(root.u[k], _row(root.slopes, k))
            allowed = allowed.clip(accuracy * LEAST_IN_TIME * comm.allreduce(np.abs(faces).sum()))
        if accuracy >= 1 or not (at_risk := allowed < root.rounding[k]).any():
            return False

        noise = self.noise(k, reader, amounts)
        if root.step == math.inf and not self._shared.is_linear:
            # Newton's method ends at the rounding of the whole field, wherever it still has work.
            allowed = np.zeros(allowed.shape)
        return bool((at_risk & (allowed < noise)).any())

    def noise(self, k: int, reader: Reader, amounts: Amounts) -> NDArray:
        """About the most that the rounding of u and of its fluxes does to each plain amount.

        A random change of u's last digits shows how large the terms are that cancel in it, and also
        the rounding of those that cancel whatever u is.
        """
        u, terms = self.root.u, self._shared.terms[k]

        def plain(high: NDArray, low: NDArray, slopes: NDArray | None) -> NDArray:
            return reader(terms, (high + low)[k], _row(slopes, k))

        shares = np.random.default_rng(self._model.comm.rank).normal(size=u.shape)
        sizes = np.abs(self._response(plain, shares * u, math.inf, 100 * EPSILON))
        return AMPLIFICATION * EPSILON * amounts(sizes)

    def read(self, k: int, reader: Reader, bounded: bool = True) -> NDArray:
        """The reading of the refined root."""
        (high, low), root = self._refined, self.root
        moves = (root.bounded - root.u)[k] * bounded
        # Bounds also answer to the error that is now gone, and those moves go with it.
        error = largest(self._model.comm, (high - root.u)[k])
        moves[np.abs(moves) <= 100 * (error + EPSILON * np.abs(high[k]))] = 0
        return self._value(partial(self._reading, k, reader, moves), high, low)

    def of_residual(self, k: int, reader: Reader, residual: NDArray, step: float) -> NDArray:
        """What a reading gains if a stage of that step is rid of a residual that rounding left."""
        root, reading = self.root, partial(self._reading, k, reader, 0.0)
        with ExitStack() as cleanup:
            inverse = self._shared.inverse(root.u, step, root.law_sizes, cleanup)
            change = inverse(residual, TIGHTEST)
            change += inverse(residual + self._response(self._residual, change, step), 1e-5)
        return self._response(reading, change, step)

    @cached_property
    def _refined(self) -> tuple[NDArray, NDArray]:
        root, comm = self.root, self._model.comm
        high, low, sizes = root.u, np.zeros(root.u.shape), largest_by_row(comm, root.u)
        moved, left, wanted = math.inf, np.full(len(high), math.inf), DEEPEST * root.rounding
        is_linear, is_slow = self._shared.is_linear, False
        tightest = TIGHTEST if is_linear else LOOSEST  # fast reactions leave no more within reach
        with ExitStack() as cleanup:
            inverse = self._shared.inverse(root.u, root.step, root.law_sizes, cleanup)
            for _ in range(MOST_CORRECTIONS):
                high, low = _two_sum(high, low)
                if is_slow:  # a u that is nothing to the range may be far from its root
                    cleanup.close()
                    inverse = self._shared.inverse(high, root.step, root.law_sizes, cleanup)
                residual = self._value(self._residual, high, low)
                last_left, left = left, comm.allreduce(np.abs(residual).sum(axis=1))
                rtol = np.clip(1 / (_share(left, wanted) or 1.0), tightest, LOOSEST)
                low += (change := inverse(residual, rtol))
                last_moved, moved = moved, _share(largest_by_row(comm, change), sizes)
                if is_linear:
                    is_settled = (rtol * left <= 2 * wanted) | (left >= SETTLED * last_left)
                else:
                    is_settled = (left <= wanted) | (left >= STALLED * last_left)
                if is_settled.all() and not 4 * EPSILON < moved < STALLED * last_moved:
                    break
                is_slow = not is_linear and moved > SLOW * last_moved
            else:
                moved = math.inf
        if not moved <= DIVERGED:
            raise ConvergenceError(
                "Its corrections do not settle. Lower the contrast, or tie each good conductor "
                "more firmly to a boundary condition."
            )
        return high, low

    def _reading(
        self,
        k: int,
        reader: Reader,
        moves: NDArray | float,
        high: NDArray,
        low: NDArray,
        slopes: NDArray | None,
    ) -> NDArray:
        u = np.array([high[k], low[k] + moves])
        return reader(self._shared.compensated[k], u, _row(slopes, k))

    def _residual(self, high: NDArray, low: NDArray, slopes: NDArray | None) -> NDArray:
        pairs, terms = np.stack([high, low], axis=1), enumerate(self._shared.compensated)
        return np.array([each.residual(pairs[k], _row(slopes, k)) for k, each in terms])

    def _value(self, function: OfState, high: NDArray, low: NDArray) -> NDArray:
        """That at high + low. The laws of the fluxes see low through a difference quotient."""
        slopes, comm = self._slopes(high, low, self.root.step), self._model.comm
        self._model.set_state(high)
        value = function(high, low, slopes)
        if not self._model.flux_laws:
            return value
        # One scale for all that is mere rounding keeps the quotient's own rounding the same.
        share = _share(largest_by_row(comm, low), largest_by_row(comm, high))
        scale = max(NUDGE / max(EPSILON, share / 100), 1.0)
        self._model.set_state(high + scale * low)
        return value + (function(high, low, slopes) - value) / scale

    def _response(
        self, function: OfState, change: NDArray, step: float, nudge: float = NUDGE
    ) -> NDArray:
        """The derivative along a change of the root's u, in a stage of that step."""
        u, comm, values = self.root.u, self._model.comm, []
        scale = nudge / (_share(largest_by_row(comm, change), largest_by_row(comm, u)) or 1.0)
        for low in scale * change, np.zeros(u.shape):
            self._model.set_state(u + low)
            values.append(function(u, low, self._slopes(u, low, step)))
        return (values[0] - values[1]) / scale

    def _slopes(self, high: NDArray, low: NDArray, step: float) -> NDArray | None:
        """Those of the root, if a stage of that step ended at high + low instead."""
        root, laws = self.root, self._shared.laws
        if root.slopes is None:
            return None
        slopes, slope = root.slopes.copy(), ((high - root.u) + low) / step
        slopes[0] += slope
        if laws:
            laws.sizes[:] = root.law_sizes
            laws.follow()
            slopes[2] = laws.values(high)[1]
            for (kind, i, j), derivative in laws.slopes(high).items():
                if kind != STORED:
                    slopes[2, i] += derivative * low[j]
                elif step < math.inf:
                    slopes[1, i] += derivative * slope[j]
        return slopes


def _two_sum(a: NDArray, b: NDArray) -> tuple[NDArray, NDArray]:
    """Knuth's: the rounded sum, and exactly what rounding took from it."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _share(parts: NDArray, wholes: NDArray) -> float:
    return float((parts[wholes > 0] / wholes[wholes > 0]).max(initial=0))


def _row(slopes: NDArray | None, k: int) -> NDArray | None:
    return None if slopes is None else slopes[:, k]
