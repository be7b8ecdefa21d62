"""How a goal depends on the steady flow that carries its species.

The species' Lagrangian holds the flow's flux σ, what its rivers and fixed parts exchange, and the
rates and shares of its wells. Its derivatives by those, as weights on them, make a goal of the
flow. The gradient of that goal is the rest of the chain rule, and its dual solution tells where the
flow's own error matters.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.integrals import integrals
from cdmsgfem.assembly.vectors import owned_part, summed
from cdmsgfem.data.sampling import set_cells
from cdmsgfem.discrete.fluid import Fluid, SteadyFlow
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.raviart_thomas import RaviartThomas
from cdmsgfem.errors import InputError
from cdmsgfem.forms import budget
from cdmsgfem.goals.kinds import Functional, Goal, Rate
from cdmsgfem.goals.through_wells import at_centres, by_hit
from cdmsgfem.meshes.geometry import cell_measures

Slopes = Callable[[fem.Function], NDArray]  # the derivatives by a Function's local entries


@dataclass(frozen=True, eq=False)
class CarryingFlow(Goal):
    """Weights on the entries of σ, on what is ``taken`` by tag and by cell, and on the wells."""

    flux: NDArray
    taken: dict[int, NDArray]
    rates: NDArray
    shares: NDArray

    def _functional(self, problem: DiscreteProblem, u: fem.Function, rate: Rate) -> Functional:
        if problem.scheme.continuous:
            raise InputError(
                'The gradient does not follow a flow that was solved by scheme="cg" or "supg", '
                'whose flux is balanced afterwards. Solve the flow by "dg" or "ccfv".'
            )
        trial, (form, on_rates) = ufl.TrialFunction(problem.V), self._of_flux(problem, rate)
        exchanged, reactions = self._of_exchanges(problem)
        form = ufl.replace(form + exchanged, {trial: u})
        points = problem.data.point_sources
        for k, q in enumerate(points.rates):
            if problem.deltas and isinstance(q, ufl.core.expr.Expr):
                here = points.hits.points == k
                weights = self.rates[k] * problem.deltas.shares[here]
                form += at_centres(q, points.hits.cells[here], weights, problem.sampler)
        return Functional(form, reactions=reactions, on_rates=on_rates, on_shares=self.shares)

    def _of_flux(self, problem: DiscreteProblem, rate: Rate) -> tuple[ufl.Form, NDArray | None]:
        """The steps of the flux's reconstruction, transposed and in reverse order."""
        eq, p, sampler, mesh = problem.equation, problem.degree, problem.sampler, problem.mesh
        space, u = RaviartThomas(sampler, p), ufl.TrialFunction(problem.V)
        on_faces, form, on_rates = fem.Function(space.V), ufl.Form([]), None
        if p:
            inside = self.flux[space.V.dofmap.list[: sampler.owned, space.inside]]
            on_moments = inside @ np.linalg.pinv(space.divergence[1:, space.inside])
            table = -on_moments @ space.divergence[1:]
            form += _against_inside(
                eq.diffusive_flux(u) + eq.b * u, inside + table[:, space.inside], space
            )
            space.add(on_faces, table, space.cells)
            summed(on_faces.x)

            test, slopes = (
                fem.Function(sampler.space(p)),
                [fem.Function(problem.V) for _ in range(3)],
            )
            moments = space.signs * np.pad(on_moments, ((0, 0), (1, 0))) / space.constant
            set_cells(test, space.cells, moments)
            test.x.scatter_forward()
            supply = budget.flux_divergence(
                u, slopes[: 1 if rate is None else 3], sampler.space(p), eq
            )
            supply = ufl.replace(supply, {ufl.TestFunction(sampler.space(p)): test})
            form += supply
            if rate is not None:
                on_rates = owned_part(
                    integrals(mesh, ufl.TestFunction(problem.V) * test * eq.dx_laws)[0].vector()
                )
        on_faces.x.array[:] += self.flux
        moments = budget.normal_moments(u, space.V, eq, problem.scheme)
        return form + ufl.replace(moments, {ufl.TestFunction(space.V): on_faces}), on_rates

    def _of_exchanges(self, problem: DiscreteProblem) -> tuple[ufl.Form, NDArray | None]:
        """A face's amount goes to the fixed one of its cells, or else half to each."""
        eq, sampler, inner = problem.equation, problem.sampler, problem.data.interfaces
        u, form, reactions = ufl.TrialFunction(problem.V), ufl.Form([]), fem.Function(problem.V)
        is_held = sampler.cellwise(1.0 * np.isin(sampler.cells, np.flatnonzero(inner.holders)))
        one = fem.Constant(problem.mesh, 1.0)
        share = (1 + is_held("+") - is_held("-")) / 2
        for each in (each for each in eq.interfaces if each.tag in self.taken):
            weights = sampler.cellwise(self.taken[each.tag])
            weight = share * weights("+") + (1 - share) * weights("-")
            leaving, entering = each.flux(u, one, eq, problem.scheme.wall(u, eq))
            form += ufl.Form(
                [x.reconstruct(weight * x.integrand()) for x in (leaving - entering).integrals()]
            )
        for tag in inner.regions.keys() & self.taken.keys():
            cells = np.flatnonzero(inner.holders == tag)
            reactions.x.array[problem.V.dofmap.list[cells]] = self.taken[tag][cells, None]
        return form, owned_part(reactions.x) if inner.regions else None


def carriers(problems: list[DiscreteProblem]) -> Iterator[tuple[Any, list[Fluid]]]:
    """Each Solution that is the flow of some problems, with their fluids."""
    by_flow: dict[int, tuple[Any, list[Fluid]]] = {}
    for problem in problems:
        if problem.fluid and isinstance(problem.fluid.flow, SteadyFlow):
            flow = problem.data.flow
            by_flow.setdefault(id(problem.fluid.flow), (flow, []))[1].append(problem.fluid)
    return iter(by_flow.values())


def goal_of_flow(fluids: list[Fluid], slopes: Slopes) -> CarryingFlow:
    """From the ``slopes`` of the carried species' Lagrangian. Collective."""
    flow, problem = fluids[0].flow, fluids[0].problem
    assert isinstance(flow, SteadyFlow)
    volumes, places = cell_measures(problem.mesh), problem.sampler.space(0).dofmap.list[:, 0]
    taken = {tag: np.zeros(len(volumes)) for tag in flow.taken}
    for inlet in (inlet for fluid in fluids for inlet in fluid.inlets):
        if inlet.part:
            taken[inlet.part.tag] -= slopes(inlet.added)[places] / volumes
    rates = shares = np.zeros(0)
    if deltas := problem.deltas:
        by_rate, shares = np.sum([by_hit(fluid, slopes) for fluid in fluids], axis=0)
        rates = problem.mesh.comm.allreduce(deltas.by_place(by_rate))
    return CarryingFlow(slopes(flow.sigma), taken, rates, shares)


def _against_inside(field: ufl.core.expr.Expr, weights: NDArray, space: RaviartThomas) -> ufl.Form:
    """Weights on the inner coefficients of a field's projection in each reference cell."""
    sampler, mesh, rule = space.sampler, space.sampler.mesh, 2 * space.degree + 2
    X, w = basix.make_quadrature(space.element.cell_type, rule)
    basis = space.element.tabulate(0, X)[0]
    coefficients = (
        weights @ np.linalg.inv(np.einsum("p,pik,pjk->ij", w, basis, basis))[space.inside]
    )
    test = fem.Function(sampler.space(space.degree + 1, (sampler.dim,)))
    legendre = test.function_space.element.basix_element
    values = space.element.tabulate(0, legendre.points)[0]
    to_legendre = np.einsum("ip,pjk->jik", legendre.interpolation_matrix, values)
    set_cells(test, space.cells, np.tensordot(coefficients, to_legendre, 1))
    test.x.scatter_forward()
    determinant = ufl.JacobianDeterminant(mesh)
    pulled_back = determinant / abs(determinant) * ufl.JacobianInverse(mesh) * field
    return ufl.dot(pulled_back, test) * ufl.dx(mesh, degree=rule)
