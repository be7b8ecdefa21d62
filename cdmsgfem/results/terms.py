"""The terms of the budget, by cell and by boundary face, exactly as the scheme counts them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import interior_faces
from cdmsgfem.assembly.integrals import BOUNDARY, CELLS, INTERIOR, Integrals, integrals
from cdmsgfem.assembly.vectors import filled, owned_part
from cdmsgfem.data.wells import amounts
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.strong import cells_at, multiplicities, nodes_on
from cdmsgfem.forms import budget, cg
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.geometry import face_jacobian
from cdmsgfem.forms.terms import normal_diffusion
from cdmsgfem.results.exchanges import Exchanges
from cdmsgfem.results.fluid import FluidTerms


class BudgetTerms:
    """The *losses* of mass: one array of the terms of the owned cells, of the wells, of the
    ``exchanges``, of a flow's fluid and of the boundary's faces.

    They are linear in the owned unknowns of u and of its ``rate``, and in the ``weight`` of the
    sources and the boundary data, so they can be integrated in time through those. A model's state,
    on which the coefficients may depend, counts among the data. The rate has the
    row ∂u/∂t, and for a species with ``laws`` also ∂m/∂t and r. All is collective.
    """

    def __init__(self, problem: DiscreteProblem, laws: bool = False) -> None:
        self.problem, self._weight = problem, fem.Constant(problem.mesh, 1.0)
        self.rows, self.equation = 3 if laws else 1, problem.equation

    def take(self, u: NDArray, rate: NDArray | None) -> list[fem.Function]:
        """The Functions of u and of its rate, which now have these values."""
        rows = [0.0] * self.rows if rate is None else rate
        return [filled(*pair) for pair in zip(self._arguments, (u, *rows), strict=True)]

    def expanded(self, term: Any) -> Any:
        """A form or an expression in those Functions, as it is to be compiled."""
        return term

    def compiled(self, *forms: ufl.Form) -> list[Integrals]:
        """Some forms in those Functions."""
        return integrals(self.problem.mesh, *map(self.expanded, forms))

    def losses(self, u: NDArray, rate: NDArray | None, weight: float = 1.0) -> NDArray:
        """Those of the cells, and then the ``outflows``."""
        faces = self.outflows(u, rate, weight)
        return self._with_cells(self.exchanged(u, rate, weight), faces, weight)

    def of_moves(self, change: NDArray, drawn: NDArray) -> NDArray:
        """Those of a change that bounds have made, which has ``drawn`` mass from outside."""
        self._weight.value = 0.0
        self.take(0 * drawn, change)
        exchanges, V = self.exchanges, self.problem.V
        held = exchanges.amounts(None, lambda: filled(fem.Function(V), drawn).x.array)
        outside = drawn * ~exchanges.has_node[: len(drawn)] if self.problem.held else drawn
        return self._with_cells(held, -self.problem.openings.by_face(outside), 0.0)

    def outflows(self, u: NDArray, rate: NDArray | None, weight: float = 1.0) -> NDArray:
        """Through each of the boundary's facets. It assembles on the cells there, and no others."""
        problem, self._weight.value = self.problem, weight
        self.take(u, rate)
        faces = self._on_faces[0].by_entity(BOUNDARY, np.zeros((len(problem.fixed), 1)))[:, 0]
        if problem.equation.fixed:
            _, shares, residuals = self.at_fixed_faces(u, rate, weight)
            faces[problem.fixed] -= (shares * residuals).sum(axis=1)
        return faces

    def at_fixed_faces(
        self, u: NDArray, rate: NDArray | None, weight: float = 1.0
    ) -> tuple[NDArray, NDArray, NDArray]:
        """By strongly fixed face: its nodes, its shares of them, and their residuals.

        With the flux of u on those faces in it, a residual is what that flux misses.
        """
        self._weight.value = weight
        self.take(u, rate)
        nodes, shares, near, steady = self._fixed_nodes
        residual = steady() + self._stored(rate, near) + self._on_faces[1].vector().array
        return nodes, shares, residual[nodes]

    def exchanged(self, u: NDArray, rate: NDArray | None, weight: float = 1.0) -> NDArray:
        """What rivers and fixed parts take out, as ``exchanges`` lists it."""
        if not self.exchanges.parts:
            return np.zeros(0)
        self._weight.value = weight
        self.take(u, rate)
        return self.exchanges.amounts(
            self._exchange, lambda: self._near_held() + self._stored(rate, self.exchanges.near)
        )

    def carried_off(self, u: NDArray, tags: list[int]) -> float:
        """This rank's share of what some rivers and fixed parts of the flow take out."""
        assert self._fluid is not None
        self._weight.value = 1.0
        self.take(u, None)
        return self._fluid.taken_by(tags)

    def through_sides(self, u: NDArray) -> NDArray:
        """What leaves the two cells of each interior face through it, if u is discontinuous."""
        self.take(u, None)
        count = len(interior_faces(self.problem.mesh).cells)
        return self._through_sides.by_entity(INTERIOR, np.zeros((count, 2)))

    @cached_property
    def exchanges(self) -> Exchanges:
        return Exchanges(self.problem)

    def split(self, losses: NDArray, in_time: bool = True) -> tuple[dict[str, NDArray], NDArray]:
        """By name, the terms of the cells, wells, rivers and fixed parts; and the outflows."""
        count, places = len(self._densities), self.problem.data.wells.places()
        ends = np.cumsum(
            [
                count * self.problem.sampler.owned,
                2 * len(places),
                len(self.exchanges.tags),
                self._fluid.size if self._fluid else 0,
            ]
        )
        cells, wells, exchanged, fluid, faces = np.split(losses, ends)
        rows = dict(zip(self._densities, cells.reshape(-1, count).T, strict=True))
        rows.pop("wells", None)
        if "rates" in rows:
            rows["rates"] = rows["rates"] + rows.pop("gradient rates")
        for k, place in enumerate(places):
            rows[f"well {k + 1} at {place}"] = wells[k :: len(places)]
        rows |= self.exchanges.rows(exchanged)
        return rows | self._fluid.rows(fluid, in_time) if self._fluid else rows, faces

    def rounding(self, u: NDArray, rate: NDArray | None, weight: float = 1.0) -> float:
        """About ε Σ|term| over the terms of the equations: the mass that rounding leaves open."""
        # Under random signs the terms of a row no longer cancel.
        (a, L), comm = self.problem.integrals, self.problem.mesh.comm
        signs = np.random.default_rng(comm.rank).choice((-1.0, 1.0), len(u))
        self.take(signs * u, None if rate is None else signs * rate)
        terms = np.abs(a.vector(self._arguments[0]).array + self._stored(rate))[: len(u)]
        total = terms.sum() + (weight and weight * np.abs(owned_part(L.vector())).sum())
        return 4 * np.finfo(float).eps * comm.allreduce(float(total))

    def _with_cells(self, exchanged: NDArray, faces: NDArray, weight: float) -> NDArray:
        problem, wells = self.problem, np.zeros(0)
        table = np.zeros((problem.sampler.owned, len(self._densities)))
        self._in_cells.by_entity(CELLS, table)
        table[:1, -1] += self._in_cells.on_faces()  # of u div b, only the sum has a meaning
        if problem.wells:
            wells = amounts(problem.data.wells, problem.wells, table[:, -2], weight)
        fluid = self._fluid.losses() if self._fluid else np.zeros(0)
        return np.concatenate([table.ravel(), wells, exchanged, fluid, faces])

    def _steady_residual(self, near: NDArray) -> Callable[[], NDArray]:
        """The map to the present a(u, v) − L(v), which is whole at nodes amid marked cells."""
        (a, L), u = (form.within(near) for form in self.problem.integrals), self._arguments[0]
        return lambda: a.vector(u).array - self._weight.value * L.vector().array

    def _stored(self, rate: NDArray | None, near: NDArray | None = None) -> NDArray | float:
        """What the present rate, if there is one, adds to that."""
        total: NDArray | float = 0.0
        for k, slope in enumerate(() if rate is None else self._arguments[1:]):
            form = self.problem.weighting if k else self.problem.storage
            form = form if near is None else form.within(near)
            total += (1, 1, -1)[k] * form.vector(slope).array
        return total

    def _constants(self, *shape: int) -> ufl.Argument:
        mesh = self.problem.mesh
        element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=shape or None)
        return ufl.TestFunction(ufl.FunctionSpace(mesh.ufl_domain(), element))

    @cached_property
    def _own(self) -> Equation:
        """The equation without the terms of a flow's fluid."""
        (c, f), eq = self.problem.own_terms, self.problem.equation
        return replace(eq, c=c, f=f, advective=self.problem.data.advective)

    @cached_property
    def _fluid(self) -> FluidTerms | None:
        if self.problem.fluid is None:
            return None
        return FluidTerms(self.problem, self._arguments[0], self._weight, self._constants)

    @cached_property
    def _arguments(self) -> list[fem.Function]:
        return [fem.Function(self.problem.V) for _ in range(1 + self.rows)]

    @cached_property
    def _densities(self) -> dict[str, Expr]:
        (u, *slopes), problem = self._arguments, self.problem
        wells = problem.wells and problem.wells[:3]
        return budget.in_cells(u, slopes, self._weight, self._own, wells, problem.by_rates)

    @cached_property
    def _in_cells(self) -> Integrals:
        problem, u, v = self.problem, self._arguments[0], self._constants(len(self._densities))
        form = budget.against(self._densities, u, v, self._own, problem.scheme)
        return integrals(problem.mesh, form)[0]

    @cached_property
    def _on_faces(self) -> list[Integrals]:
        problem, eq, u = self.problem, self.equation, self._arguments[0]
        forms = [budget.outflow(u, self._constants(), self._weight, eq, problem.scheme)]
        if eq.fixed:
            forms.append(cg.fixed_flux(u, ufl.TestFunction(problem.V), eq, self._weight))
        return self.compiled(*forms)

    @cached_property
    def _exchange(self) -> Integrals | None:
        problem, u, v = self.problem, self._arguments[0], self._constants()
        if not self.exchanges.is_weak:
            return None
        return self.compiled(budget.exchange(u, v, self._weight, self.equation, problem.scheme))[0]

    @cached_property
    def _through_sides(self) -> Integrals:
        problem, u, v = self.problem, self._arguments[0], self._constants()
        return self.compiled(budget.through_sides(u, v, self.equation, problem.scheme))[0]

    @cached_property
    def _near_held(self) -> Callable[[], NDArray]:
        return self._steady_residual(self.exchanges.near)

    @cached_property
    def _fixed_nodes(self) -> tuple[NDArray, NDArray, NDArray, Callable[[], NDArray]]:
        """Fixed faces' nodes, their shares of each by |F| nᵀAn, their cells, and a − L there."""
        problem, V = self.problem, self.problem.V
        facets, eq, sampler = (
            problem.data.boundary.facets[problem.fixed],
            problem.equation,
            problem.sampler,
        )
        nodes, area = nodes_on(V, *sampler.faces(facets)), face_jacobian(problem.mesh.ufl_domain())
        weights = sampler.on_faces(area * normal_diffusion(eq.A, eq.n), facets)[:, None]
        weights = weights + 1e-30 * (sampler.largest(weights) or 1.0)
        faces_at = multiplicities(V, nodes, weights)
        near = cells_at(V, np.flatnonzero(faces_at))
        return nodes, weights / faces_at[nodes], near, self._steady_residual(near)
