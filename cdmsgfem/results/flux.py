"""σ = −A(∇u − g) + bu in a Raviart-Thomas space, such that it conserves mass in each cell."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.data.points import reference_centre
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.raviart_thomas import RaviartThomas
from cdmsgfem.forms import budget
from cdmsgfem.problem.checks import check_ghosts
from cdmsgfem.results.terms import BudgetTerms


def reconstruct(
    terms: BudgetTerms, values: NDArray, rate: NDArray | None, is_solved: bool = True
) -> fem.Function:
    """The flux of a solution of degree p, with normal components of that degree. Collective.

    If the equation ``is_solved`` by these values of u and their slopes, div σ is the projection of
    f − cu − s ∂u/∂t on the polynomials of degree p in each cell, less the mean of what rivers and
    fixed parts take there. A discontinuous scheme has fluxes through the faces that
    balance already. Those of a continuous one are corrected by one solve on the graph of the cells,
    which leaves the boundary's faces with their outflows.
    """
    problem = terms.problem
    check_ghosts(problem.mesh, "flux()")
    u, *slopes = terms.take(values, rate)
    slopes = slopes[:1] if rate is None else slopes
    eq, p, sampler = terms.equation, problem.degree, problem.sampler
    space = RaviartThomas(sampler, p)
    on_faces, supply = terms.compiled(
        budget.normal_moments(u, space.V, eq, problem.scheme),
        budget.flux_divergence(u, slopes, sampler.space(p), eq),
    )
    sigma = space.assemble(on_faces)
    sigma.name, table = "flux", space.table(sigma)
    if p:
        in_cells = space.interpolator(terms.expanded(eq.diffusive_flux(u) + eq.b * u), 2 * p + 2)()
        table[:, space.inside] = in_cells[:, space.inside]
    if eq.fixed:
        outflows = terms.outflows(values, rate)
        sides = sampler.faces(problem.data.boundary.facets)
        missing = np.zeros(space.on_boundary.shape)
        missing[sides] = problem.fixed * (outflows - space.outflows(table)[sides])
        space.add_outflows(table, missing)
    space.join(table, np.ones(space.on_boundary.shape), sigma)

    if is_solved:
        moments = space.relative_moments(supply.vector())
        if problem.scheme.continuous:
            resistances = space.resistances(_conductances(problem, space))
            amounts = moments[:, 0].copy()
            if terms.exchanges.parts:
                amounts -= terms.exchanges.by_cell(terms.exchanged(values, rate))[space.cells]
            space.balance(sigma, amounts, np.where(space.on_boundary, np.inf, resistances))
        space.shape_divergence(sigma, moments)
    return sigma


def amounts_of(problem: DiscreteProblem) -> Callable[[NDArray], NDArray]:
    """The map from a flux's coefficients to ∫ |σ·n| over all faces, and over each held wall.

    It is collective.
    """
    space, boundary = RaviartThomas(problem.sampler, problem.degree), problem.data.boundary
    sigma, sides = fem.Function(space.V), problem.sampler.faces(boundary.facets)
    walls = [boundary.marks == part.tag for part in boundary.all_parts if part.kind.holds_u]

    def amounts(coefficients: NDArray) -> NDArray:
        sigma.x.array[:] = coefficients
        flows = space.gross_flows(space.table(sigma))
        sums = [flows.sum(), *(flows[sides][wall].sum() for wall in walls)]
        return problem.mesh.comm.allreduce(np.array(sums))

    return amounts


def _conductances(problem: DiscreteProblem, space: RaviartThomas) -> NDArray:
    """About nᵀAn |F| / h + |b·n| |F| from each owned cell's centre to each of its faces F."""
    eq, mesh = problem.equation, problem.mesh
    K, volume = ufl.JacobianInverse(mesh), abs(ufl.JacobianDeterminant(mesh))
    normals = [K.T * ufl.as_vector(n.tolist()) for n in space.face_rules(1)[2]]
    by_side = ufl.as_vector([2 * ufl.dot(n, eq.A * n) + abs(ufl.dot(eq.b, n)) for n in normals])
    return problem.sampler.evaluator(volume * by_side, reference_centre(mesh))(space.cells)[:, 0]
