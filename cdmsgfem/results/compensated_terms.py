"""The terms of the budget and of the residual, free of the rounding that the level of u brings.

A diffusive flux is a conductance times a difference of u. The plain kernels round u, or its product
with the conductance, before they subtract, and so err by ε|u| times the conductance. These take u
as a level in each cell plus a rest, and subtract the levels first. A level u then has no flux at
all, and a nearly level one has a flux that is right to the last digits.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.integrals import Integrals
from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.discrete.levels import Levels
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.results.terms import BudgetTerms


class CompensatedTerms(BudgetTerms):
    """They take u as two rows, whose sum is never rounded. The data must have a weight of one.

    The Functions of a model's ``state`` are split too, so that a law sees a level one as level.
    """

    def __init__(self, problem: DiscreteProblem, laws: bool, state: Sequence[fem.Function]) -> None:
        super().__init__(problem, laws)
        self._levels, self._state = Levels(problem), {each: Levels(problem) for each in state}
        self.equation = replace(problem.equation, split=self._levels.split)

    def take(self, u: NDArray, rate: NDArray | None) -> list[fem.Function]:
        self._levels.take(*u)
        for function, levels in self._state.items():
            levels.take(owned_part(function.x), 0.0)
        return super().take(u[0] + u[1], rate)

    def expanded(self, term: Any) -> Any:
        pairs = (self._state | {self._arguments[0]: self._levels}).items()
        return ufl.replace(term, {u: each.split.level + each.split.rest for u, each in pairs})

    def residual(self, u: NDArray, rate: NDArray | None) -> NDArray:
        """That of the owned unknowns' equations, and zero where they are fixed."""
        self.take(u, rate)
        residual = (self._form.vector().array + self._stored(rate))[: u.shape[1]]
        residual[self.problem.fixed_unknowns] = 0
        return residual

    def _steady_residual(self, near: NDArray) -> Callable[[], NDArray]:
        form = self._form.within(near)
        return lambda: form.vector().array

    @cached_property
    def _form(self) -> Integrals:
        a, L, *_ = self.problem.forms_of(self._arguments[0], self.equation)
        return self.compiled(a - L)[0]
