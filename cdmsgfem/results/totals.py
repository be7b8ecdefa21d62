"""The budget of a run: the losses of each stage, times its weight in the stepper's quadrature."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import add_multiples
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.results.terms import BudgetTerms

MOST_PENDING = 1_000_000  # numbers in the stages that wait to be assembled


class _Stages:
    """Stages under the same data, whose losses are linear in u and its slopes, which it sums."""

    def __init__(self, terms: BudgetTerms, data: Snapshot) -> None:
        self._terms, self.data, self.weight = terms, data, 0.0
        self.sums = np.zeros((1 + terms.rows, terms.problem.V.dofmap.index_map.size_local))
        self.moves: NDArray | None = None

    @cached_property
    def losses(self) -> NDArray:
        with self.data.restored():
            losses = self._terms.losses(self.sums[0], self.sums[1:], self.weight)
            if self.moves is not None:
                losses += self._terms.of_moves(self.moves[:-1], self.moves[-1])
        return losses


class BudgetTotals:
    """The losses since the start. All is collective.

    Nothing is assembled until it is asked for, or until the waiting stages take too much memory.
    """

    def __init__(self, terms: BudgetTerms, data: Snapshot) -> None:
        self._terms, self.duration, problem = terms, 0.0, terms.problem
        self._present, self._pending = _Stages(terms, data), tuple[_Stages, ...]()
        self._settled: NDArray | float = 0.0
        self._inputs = [problem.forms.a, problem.forms.L, problem.forms.m]
        self._inputs += [problem.wells.flows] if problem.wells else []
        self._inputs += [problem.fluid.wells] if problem.fluid and problem.fluid.deltas else []
        self._size = (1 + terms.rows) * problem.V.dofmap.index_map.size_global

    def add(self, weight: float, u: NDArray, slopes: NDArray, data: Snapshot) -> None:
        """Count a stage, whose weight is a length of time."""
        if not weight:
            return
        if data is not self._present.data and data.differs(self._present.data, *self._inputs):
            self._pending += (self._present,)
            self._present = _Stages(self._terms, data)
            if len(self._pending) * self._size > MOST_PENDING:
                self._settled, self._pending = self._earlier_losses(), ()
        for total, values in zip(self._present.sums, (u, *slopes), strict=True):
            add_multiples(total, [(weight, values)])
        self._present.data = data
        self._present.weight += weight
        self.duration += weight

    def move(self, change: NDArray, drawn: NDArray | float) -> None:
        """Count what bounds have changed at the end of a step."""
        moves, before = np.vstack([change, drawn + np.zeros(change.shape[1])]), self._present.moves
        self._present.moves = moves if before is None else before + moves

    def copy(self) -> BudgetTotals:
        """The totals as they stand, which later stages leave alone."""
        twin = copy.copy(self)
        twin._present = copy.copy(self._present)
        twin._present.sums = self._present.sums.copy()
        return twin

    def losses(self) -> NDArray:
        """As ``BudgetTerms`` lists them."""
        return self._earlier_losses() + self._present.losses

    def _earlier_losses(self) -> NDArray | float:
        return sum((stages.losses for stages in self._pending), self._settled)
