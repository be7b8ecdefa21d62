"""The budget of a run: the losses of each stage, times its weight in the stepper's quadrature.

Over a long time, the rounding of the fluxes adds up. The stages are then read by the compensated
terms, and the sum of their residuals is removed by one stage as long as the run.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import add_multiples
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.results.budget import budget_of, row_sizes, sizes_of
from cdmsgfem.results.compensation import LEAST_IN_TIME, Compensation, Compensator
from cdmsgfem.results.terms import BudgetTerms

MOST_PENDING = 1_000_000  # numbers in the stages that wait to be assembled


class _Sums(NamedTuple):
    """The ``losses`` of some stages, and the ``residual`` of those that were compensated."""

    losses: NDArray | float = 0.0
    residual: NDArray | float = 0.0

    def plus(self, others: Sequence[_Sums]) -> _Sums:
        return _Sums(*map(sum, zip(self, *others, strict=True)))


class _Stages:
    """Stages under the same data, whose losses are linear in u and its slopes, which it sums."""

    def __init__(self, compensator: Compensator, k: int, data: Snapshot) -> None:
        self._compensator, self._k, self._terms = compensator, k, compensator.terms[k]
        self.data, self.weight, V = data, 0.0, self._terms.problem.V
        self.sums = np.zeros((1 + self._terms.rows, V.dofmap.index_map.size_local))
        self.moves: NDArray | None = None
        self._fixed = self._terms.problem.fixed_unknowns
        self._first = self._rises = np.zeros(len(self._fixed))

    def add(self, weight: float, u: NDArray, slopes: NDArray, data: Snapshot) -> None:
        for total, values in zip(self.sums, (u, *slopes), strict=True):
            add_multiples(total, [(weight, values)])
        # No correction reaches the fixed values, so their mean must not be rounded.
        if len(self._fixed):
            self._first = self._first if self.weight else u[self._fixed]
            self._rises = self._rises + weight * (u[self._fixed] - self._first)
        self.data, self.weight = data, self.weight + weight

    @cached_property
    def plain(self) -> _Sums:
        with self.data.restored():
            losses = self._terms.losses(self.sums[0], self.sums[1:], self.weight)
            return _Sums(losses + self._of_moves())

    @cached_property
    def compensated(self) -> _Sums:
        if not (weight := self.weight):
            return self.plain
        terms, (mean, *slopes) = self._compensator.compensated[self._k], self.sums / weight
        u, rate = np.array([mean, 0 * mean]), np.array(slopes)
        u[:, self._fixed] = self._first, self._rises / weight
        with self.data.restored():
            losses = weight * terms.losses(u, rate) + self._of_moves()
            return _Sums(losses, weight * terms.residual(u, rate))

    def _of_moves(self) -> NDArray | float:
        moves = self.moves
        return 0.0 if moves is None else self._terms.of_moves(moves[:-1], moves[-1])


class BudgetTotals:
    """The losses of each field since the start.

    Nothing is assembled until it is asked for, or until the waiting stages take too much memory.
    The caller keeps ``last`` at the root of a recent step, and in a copy at that of the last one.
    Arrays are by field, as a System has them. All is collective.
    """

    def __init__(self, compensator: Compensator, data: Snapshot) -> None:
        self._compensator, self._terms = compensator, compensator.terms
        count, index_map = len(self._terms), self._terms[0].problem.V.dofmap.index_map
        self._present = [_Stages(compensator, k, data) for k in range(count)]
        self._pending, self._settled = [tuple[_Stages, ...]()] * count, [_Sums()] * count
        self._inputs = list(map(_inputs, self._terms))
        self._size = (1 + self._terms[0].rows) * index_map.size_global
        self.duration = self._span = 0.0  # the sums of the weights, and of their sizes
        self._rounding, self._judged = np.zeros((2, count))
        self._is_compensated = False
        self.last: Compensation | None = None

    def add(self, weight: float, u: NDArray, slopes: NDArray, data: Snapshot) -> None:
        """Count a stage, whose weight is a length of time."""
        if not weight:
            return
        for k, present in enumerate(self._present):
            if data is not present.data and data.differs(present.data, *self._inputs[k]):
                self._pending[k] += (present,)
                self._present[k] = present = _Stages(self._compensator, k, data)
                if len(self._pending[k]) * self._size > MOST_PENDING:
                    self._settle(k)
            present.add(weight, u[k], slopes[:, k], data)
        assert self.last is not None
        self.duration, self._span = self.duration + weight, self._span + abs(weight)
        self._rounding += abs(weight) * self.last.root.rounding

    def move(self, change: NDArray, drawn: Sequence[NDArray | float]) -> None:
        """Count what bounds have changed at the end of a step."""
        for k, present in enumerate(self._present):
            moves = np.vstack([change[:, k], drawn[k] + np.zeros(change.shape[2])])
            present.moves = moves if present.moves is None else present.moves + moves

    def copy(self) -> BudgetTotals:
        """The totals as they stand, which later stages leave alone."""
        twin = copy.copy(self)
        twin._present, twin._rounding = list(map(copy.copy, self._present)), self._rounding.copy()
        twin._pending, twin._settled = self._pending.copy(), self._settled.copy()
        for present in twin._present:
            present.sums = present.sums.copy()
        return twin

    def losses(self, k: int) -> NDArray:
        """Those of a field, as ``BudgetTerms`` lists them, under the data of the last stage."""
        waiting = [(*earlier, self._present[i]) for i, earlier in enumerate(self._pending)]
        is_spoilt = self._is_compensated or self._is_spoilt(k, waiting[k])
        if not (is_spoilt and self.last):
            return np.asarray(self._sums(k, waiting[k], False).losses)
        sums = [self._sums(i, stages, True) for i, stages in enumerate(waiting)]
        mean = np.array([each.residual for each in sums]) / self.duration
        gain = self.last.of_residual(k, BudgetTerms.losses, mean, self.duration)
        return sums[k].losses + self.duration * gain

    def _settle(self, k: int) -> None:
        """Assemble a field's waiting stages. Rounding is judged anew when it has doubled."""
        if not self._is_compensated and self._rounding[k] >= 2 * self._judged[k]:
            self._is_compensated = self._is_spoilt(k, self._pending[k])
            self._judged[k] = self._rounding[k]
        self._settled[k] = self._sums(k, self._pending[k], self._is_compensated)
        self._pending[k] = ()

    def _sums(self, k: int, stages: Sequence[_Stages], is_compensated: bool) -> _Sums:
        return self._settled[k].plus([x.compensated if is_compensated else x.plain for x in stages])

    def _is_spoilt(self, k: int, stages: Sequence[_Stages]) -> bool:
        """Whether rounding shows as an imbalance, or may hide in a row.

        An imbalance is left to be seen if rounding cannot explain it. So it is if nothing lets u
        in or out, for then the content itself has drifted.
        """
        losses, accuracy = self._sums(k, stages, False).losses, self._compensator.accuracy
        budget = budget_of(np.asarray(losses), self._terms[k], 0.0, cumulative=False)
        sizes = sizes_of(budget)
        allowed = accuracy * sizes.clip(LEAST_IN_TIME * sizes.max())
        gap, rounding = budget.imbalance * sizes.max(), self._rounding[k]
        if accuracy >= 1 or rounding <= allowed.min() or gap > rounding:
            return False
        noise = self._noise(k) * self._span
        return bool(
            noise.any() and (gap > allowed.min() or (allowed < noise.clip(0, rounding)).any())
        )

    def _noise(self, k: int) -> NDArray:
        assert self.last is not None
        return self.last.noise(k, BudgetTerms.losses, partial(row_sizes, self._terms[k]))


def _inputs(terms: BudgetTerms) -> list:
    """The forms and data on which the losses depend."""
    problem = terms.problem
    inputs = [problem.forms.a, problem.forms.L, problem.forms.m]
    inputs += [problem.wells.flows] if problem.wells else []
    return inputs + ([problem.fluid.wells] if problem.fluid and problem.fluid.deltas else [])
