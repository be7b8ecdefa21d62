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
from cdmsgfem.assembly.vectors import filled
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.forms.equation import Split
from cdmsgfem.results.terms import BudgetTerms


class CompensatedTerms(BudgetTerms):
    """They take u as two rows, whose sum is never rounded. The data must have a weight of one.

    The Functions of a model's ``state`` are split too, so that a law sees a level one as level.
    """

    def __init__(self, problem: DiscreteProblem, laws: bool, state: Sequence[fem.Function]) -> None:
        super().__init__(problem, laws)
        broken, self._state = problem.V, state
        if problem.scheme.continuous:
            broken = fem.functionspace(problem.mesh, ("DG", problem.degree))
        self._splits = {
            function: Split(fem.Function(problem.sampler.space(0)), fem.Function(broken))
            for function in (self._arguments[0], *state)
        }
        self.equation = replace(problem.equation, split=self._splits[self._arguments[0]])

    def take(self, u: NDArray, rate: NDArray | None) -> list[fem.Function]:
        own, nodes = self._arguments[0], self.problem.V.dofmap.list
        _fill(self._splits[own], *(filled(own, row).x.array[nodes] for row in u))
        for function in self._state:
            _fill(self._splits[function], function.x.array[nodes], 0.0)
        return super().take(u[0] + u[1], rate)

    def expanded(self, term: Any) -> Any:
        return ufl.replace(term, {u: level + rest for u, (level, rest) in self._splits.items()})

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


def _fill(split: Split, high: NDArray, low: NDArray | float) -> None:
    """From values by cell and by node. The level is the first of each cell."""
    level = high[:, :1]
    for function, values in zip(split, (level, (high - level) + low), strict=True):
        function.x.array[function.function_space.dofmap.list] = values
