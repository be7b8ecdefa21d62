"""Discontinuous Galerkin: the weighted symmetric interior penalty method, with upwinding.

On an interior face, n points from the side + to the side −, and ⟦v⟧ = v⁺ − v⁻.
"""

from __future__ import annotations

import ufl
from ufl import FacetNormal, Form, Measure, dot, grad, jump, max_value
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.geometry import face_over_cell
from cdmsgfem.forms.scheme import Scheme


def forms(u: Expr, v: Expr, eq: Equation) -> Forms:
    """The scheme on a discontinuous space of degree p ≥ 1."""
    n, at_wall = eq.n, wall(u, eq)
    leaving, entering = boundary.flux(u, v, eq, at_wall)
    a = (
        terms.diffusion(u, v, eq.A, eq.dx)
        + terms.transport(u, v, eq, continuous=False)
        + terms.reaction(u, v, eq.c, eq.dx)
        + face_flux(u, v, eq)
        + consistency(v, u, eq.A, n, eq.dS)
        + leaving
    )
    L = terms.source(eq.f, v, eq.dx) + entering
    energy = terms.diffusion(u, v, eq.A_energy, eq.dx)
    energy += jump_penalty(u, v, eq.A_energy, n, penalty_scale(u, eq), eq.dS)
    for condition in eq.conditions:
        left, right = condition.symmetry(u, v, eq, at_wall)
        a, L, energy = a + left, L + right, energy + condition.energy(u, v, eq, at_wall)
    return Forms(a, L, energy, m=terms.storage(u, v, eq.s, eq.dx))


def face_flux(u: Expr, v: Expr, eq: Equation) -> Form:
    """∫ (−A∇u + bu)·n ⟦v⟧ over the interior faces."""
    return (
        consistency(u, v, eq.A, eq.n, eq.dS)
        + jump_penalty(u, v, eq.A, eq.n, penalty_scale(u, eq), eq.dS)
        + terms.upwind_flux(u, v, eq.b, eq.n, eq.dS)
    )


def wall(u: Expr, eq: Equation) -> boundary.Wall:
    """Nitsche's method: −∫ A∇u·n v, and the penalty σ = δ · α p(p + d − 1) |F| / |T|."""
    return boundary.Wall(
        conductance=lambda A: terms.normal_diffusion(A, eq.n) * penalty_scale(u, eq),
        consistency=lambda u, v, ds: -dot(eq.A * grad(u), eq.n) * v * ds,
    )


def penalty_scale(u: Expr, eq: Equation) -> Expr:
    """α p(p + d − 1) |F| / |T|, where α may differ from cell to cell."""
    mesh, p = eq.dx.ufl_domain(), u.ufl_element().degree
    return eq.penalty * p * (p + mesh.geometric_dimension - 1) * face_over_cell(mesh)


def trace_inequality(V: ufl.FunctionSpace, eq: Equation) -> Form:
    """∫ A∇u·∇v over the cells, and ∫ (A∇u·n)(A∇v·n) / σ over the faces, with σ as on the boundary.

    The scheme is coercive if in each cell the first of these bounds the second.
    """
    u, v, A, n = ufl.TrialFunction(V), ufl.TestFunction(V), eq.A, eq.n
    # The trace of a singular tensor keeps the rounding of nᵀAn out of the quotient.
    delta = terms.normal_diffusion(A, n) + (1e-15 * ufl.tr(A) if A.ufl_shape else 0)
    weight = ufl.conditional(delta > 0, 1 / (delta * penalty_scale(u, eq)), 0)
    on_faces = weight * dot(A * grad(u), n) * dot(A * grad(v), n) * eq.ds
    return terms.diffusion(u, v, A, eq.dx) + on_faces


def consistency(u: Expr, v: Expr, A: Expr, n: FacetNormal, dS: Measure) -> Form:
    """−∫ {A∇u}_w·n ⟦v⟧ over the interior faces, with the weights w± = δ∓ / (δ⁺ + δ⁻)."""
    delta, flux = terms.normal_diffusion(A, n), A * grad(u)
    w_plus, w_minus = terms.share(delta("-"), delta("+")), terms.share(delta("+"), delta("-"))
    return -dot(w_plus * flux("+") + w_minus * flux("-"), n("+")) * jump(v) * dS


def jump_penalty(u: Expr, v: Expr, A: Expr, n: FacetNormal, scale: Expr, dS: Measure) -> Form:
    """∫ σ ⟦u⟧⟦v⟧ over the interior faces, σ = 2δ⁺δ⁻/(δ⁺ + δ⁻) · the larger ``scale``."""
    delta = terms.normal_diffusion(A, n)
    sigma = terms.harmonic_mean(delta("+"), delta("-")) * max_value(scale("+"), scale("-"))
    return sigma * jump(u) * jump(v) * dS


SCHEME = Scheme(forms, face_flux, wall, continuous=False)
