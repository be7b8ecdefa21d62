"""The equation that a solution solves, with the data as they were when it was found."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.data.point_sources import Deltas, Points
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.discrete.fluid import SteadyFlow
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.results.budget import Budget, budget_of, row_sizes
from cdmsgfem.results.compensation import Amounts, Compensation, Reader
from cdmsgfem.results.crossing import Passage
from cdmsgfem.results.flux import amounts_of, reconstruct
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.results.totals import BudgetTotals


@dataclass(frozen=True)
class State:
    """A steady u has ``resolved``; one in time has ``totals``, and after a step its ``rate``.

    The error of an outflow is a weighted sum of the residual's entries, with weights of about 0 to
    1. So a steady u resolves the amounts down to their sum over the accuracy wanted. For smaller
    ones ``refine`` gives u and its rate to the level of rounding, within any bounds if asked to.
    Those that even this leaves open are read by a ``compensation``, among whose fields u has a
    ``place``. All is collective.
    """

    u: fem.Function
    terms: BudgetTerms
    data: Snapshot
    resolved: float | None = None
    rate: NDArray | None = None
    totals: BudgetTotals | None = None
    refine: Callable[[bool], tuple[fem.Function, NDArray | None]] | None = None
    origin: Callable[[], Any] | None = None  # what answers for the goals of a steady u
    compensation: Compensation | None = None
    place: int = 0

    def outflow(self, key: Any, out_of: Any = None) -> float:
        """The present flux through some faces, by default the boundary, out of any one region."""
        passage = Passage(self.terms, key, out_of)

        def net(parts: NDArray) -> float:
            return self.terms.problem.mesh.comm.allreduce(float(parts.sum()))

        with self.data.restored():
            return net(self._resolved(passage.outflows, lambda parts: np.abs([net(parts)])))

    def budget(self) -> Budget:
        """The present rates, or in time the totals since the start."""
        terms, u = self.terms, owned_part(self.u.x)
        with self.data.restored():
            noise = terms.rounding(u, self.rate)
            if self.totals is not None:
                with _refining():
                    losses = self.totals.losses(self.place)
                # Over a long time rounding can add up to a change of the content, which must show.
                stored = self.u.function_space.mesh.comm.allreduce(
                    np.abs(terms.split(losses)[0]["storage"]).sum()
                )
                content = np.outer(np.arange(terms.rows) == 0, u)
                noise *= self.totals.duration * (
                    stored <= 1e6 * terms.rounding(0 * u, content, 0.0)
                )
                return budget_of(losses, terms, noise, cumulative=True)
            losses = self._resolved(BudgetTerms.losses, partial(row_sizes, terms))
            return budget_of(losses, terms, noise, cumulative=False)

    def flux(self) -> fem.Function:
        """−A(∇u − g) + bu in H(div)."""
        steady = self.resolved is not None

        def coefficients(terms: BudgetTerms, u: NDArray, rate: NDArray | None) -> NDArray:
            return reconstruct(terms, u, rate).x.array.copy()

        with self.data.restored():
            # To a second problem, the residual of this one would be a source.
            u, rate = self._refined(bounded=False) if steady else (self.u, self.rate)
            sigma = reconstruct(self.terms, owned_part(u.x), rate, steady or rate is not None)
            amounts, plain = amounts_of(self.terms.problem), sigma.x.array
            sigma.x.array[:] = self._compensated(coefficients, amounts, plain, not steady)
        return sigma

    @cached_property
    def as_flow(self) -> SteadyFlow:
        """A steady solution as the flow of other problems."""
        terms, problem, sigma = self.terms, self.terms.problem, self.flux()
        points, exchanges, rates = problem.data.point_sources, terms.exchanges, np.zeros(0)

        def by_part(amounts: NDArray) -> NDArray:
            sums = [np.abs(row).sum() for row in exchanges.rows(amounts).values()]
            return problem.mesh.comm.allreduce(np.array(sums))

        with self.data.restored():
            if problem.deltas:
                rates = points.reader(points.rates, problem.deltas.shares)(0.0)
            u, rate = self._refined(bounded=False) if self.refine else (self.u, self.rate)
            amounts = terms.exchanged(owned_part(u.x), rate)
            if exchanges.parts:
                amounts = self._compensated(BudgetTerms.exchanged, by_part, amounts, bounded=False)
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

    def _resolved(self, reader: Reader, amounts: Amounts) -> NDArray:
        """A reading by the cheapest means that gets each of its amounts right."""
        reading = reader(self.terms, owned_part(self.u.x), self.rate)
        better = self._compensated(reader, amounts, reading)
        if better is reading and any(0 < x < (self.resolved or 0.0) for x in amounts(reading)):
            u, rate = self._refined()
            return self._compensated(reader, amounts, reader(self.terms, owned_part(u.x), rate))
        return better

    def _refined(self, bounded: bool = True) -> tuple[fem.Function, NDArray | None]:
        assert self.refine is not None
        with _refining():
            return self.refine(bounded)

    def _compensated(
        self, reader: Reader, amounts: Amounts, reading: NDArray, bounded: bool = True
    ) -> NDArray:
        """That very reading, or a better one if rounding may have spoilt it."""
        compensation = self.compensation
        if compensation is None or not compensation.is_needed(self.place, reader, amounts, reading):
            return reading
        with _refining():
            return compensation.read(self.place, reader, bounded)


@contextmanager
def _refining() -> Iterator[None]:
    try:
        yield
    except ConvergenceError as error:
        message = f"The solve could not be refined until its fluxes are right. {error}"
        raise ConvergenceError(message, error.report, error.u) from None
