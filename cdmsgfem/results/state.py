"""The equation that a solution solves, with the data as they were when it was found."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.data.point_sources import Deltas, Points
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.discrete.fluid import SteadyFlow
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.results.budget import Budget, budget_of
from cdmsgfem.results.crossing import Passage
from cdmsgfem.results.flux import reconstruct
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.results.totals import BudgetTotals


@dataclass(frozen=True)
class State:
    """A steady u has ``resolved``; one in time has ``totals``, and after a step its ``rate``.

    The error of an outflow is a weighted sum of the residual's entries, with weights of about 0 to
    1. So a steady u resolves the amounts down to their sum over the accuracy wanted. For smaller
    ones ``refine`` gives u and its rate to the level of rounding, within any bounds if asked to.
    All is collective.
    """

    u: fem.Function
    terms: BudgetTerms
    data: Snapshot
    resolved: float | None = None
    rate: NDArray | None = None
    totals: BudgetTotals | None = None
    refine: Callable[[bool], tuple[fem.Function, NDArray | None]] | None = None
    origin: Callable[[], Any] | None = None  # what answers for the goals of a steady u

    def outflow(self, key: Any, out_of: Any = None) -> float:
        """The present flux through some faces, by default the boundary, out of any one region."""
        passage = Passage(self.terms, key, out_of)

        def through(u: fem.Function, rate: NDArray | None) -> float:
            return passage.outflow(owned_part(u.x), rate)

        with self.data.restored():
            amount = through(self.u, self.rate)
            return through(*self._refined()) if self._cannot_resolve([amount]) else amount

    def budget(self) -> Budget:
        """The present rates, or in time the totals since the start."""
        terms, u = self.terms, owned_part(self.u.x)
        with self.data.restored():
            noise = terms.rounding(u, self.rate)
            if self.totals is not None:
                losses = self.totals.losses()
                # Over a long time rounding can add up to a change of the content, which must show.
                stored = self.u.function_space.mesh.comm.allreduce(
                    np.abs(terms.split(losses)[0]["storage"]).sum()
                )
                content = np.outer(np.arange(terms.rows) == 0, u)
                noise *= self.totals.duration * (
                    stored <= 1e6 * terms.rounding(0 * u, content, 0.0)
                )
                return budget_of(losses, terms, noise, cumulative=True)
            budget = budget_of(terms.losses(u, self.rate), terms, noise, cumulative=False)
            if self._cannot_resolve(map(max, budget.rows.values())):
                refined, rate = self._refined()
                return budget_of(
                    terms.losses(owned_part(refined.x), rate), terms, noise, cumulative=False
                )
            return budget

    def flux(self) -> fem.Function:
        """−A(∇u − g) + bu in H(div)."""
        steady = self.resolved is not None
        with self.data.restored():
            # To a second problem, the residual of this one would be a source.
            u, rate = self._refined(bounded=False) if steady else (self.u, self.rate)
            return reconstruct(self.terms, owned_part(u.x), rate, steady or rate is not None)

    @cached_property
    def as_flow(self) -> SteadyFlow:
        """A steady solution as the flow of other problems."""
        terms, problem, sigma = self.terms, self.terms.problem, self.flux()
        points, exchanges, rates = problem.data.point_sources, terms.exchanges, np.zeros(0)
        with self.data.restored():
            if problem.deltas:
                rates = points.reader(points.rates, problem.deltas.shares)(0.0)
            u, rate = self._refined(bounded=False) if self.refine else (self.u, self.rate)
            amounts = terms.exchanged(owned_part(u.x), rate)
        taken = {
            p.tag: exchanges.by_cell(amounts * (exchanges.tags == p.tag)) for p in exchanges.parts
        }
        return SteadyFlow(problem, self.data, sigma, rates, taken)

    def pumped(self, place: Any) -> float:
        """u in the fluid that a screen or a point draws."""
        problem, data = self.terms.problem, self.data
        flow = problem.fluid.problem if problem.fluid else problem
        if problem.fluid and isinstance(problem.fluid.flow, SteadyFlow):
            data = problem.fluid.flow.data
        if found := flow.data.point_sources.matching(place):
            deltas, k = flow.deltas, found[0]
        elif problem.wells and (found := problem.data.wells.matching(place)):
            degree = problem.degree * (problem.velocity.with_divergence is not None)
            deltas = Deltas(problem.data.wells, problem.wells.shares, degree, 2 * problem.degree)
            k = found[0]
        else:
            points, k = Points("pumped", [(place, 0.0)], problem.sampler), 0
            with data.restored():
                shares = points.shares(flow.diffusion.A)
            deltas = Deltas(points, shares, problem.degree, 2 * problem.degree)
        assert deltas is not None
        return problem.mesh.comm.allreduce(float(deltas.by_place(deltas.tested(self.u))[k]))

    def _cannot_resolve(self, amounts: Iterable[float]) -> bool:
        return any(0 < abs(amount) < (self.resolved or 0.0) for amount in amounts)

    def _refined(self, bounded: bool = True) -> tuple[fem.Function, NDArray | None]:
        assert self.refine is not None
        try:
            return self.refine(bounded)
        except ConvergenceError as error:
            message = f"The solve could not be refined until its fluxes are right. {error}"
            raise ConvergenceError(message, error.report, error.u) from None
