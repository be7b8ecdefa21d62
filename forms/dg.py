"""Discontinuous Galerkin: the weighted symmetric interior penalty method, with upwinding.

On an interior face, n points from the side + to the side −, and ⟦v⟧ = v⁺ − v⁻.
"""

from __future__ import annotations

import ufl
from ufl import FacetNormal, Form, Measure, dot, grad, jump, max_value
from ufl.core.expr import Expr

from cdmsgfem.forms import terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.geometry import face_over_cell
from cdmsgfem.forms.scheme import Scheme


def forms(V: ufl.FunctionSpace, eq: Equation) -> Forms:
    """The scheme on a discontinuous space of degree p ≥ 1."""
    mesh, p = V.ufl_domain(), V.ufl_element().degree
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), FacetNormal(mesh)
    scale = eq.penalty * p * (p + mesh.geometric_dimension - 1) * face_over_cell(mesh)

    a = (
        terms.diffusion(u, v, eq.A, eq.dx)
        + terms.convection(u, v, eq.b, eq.dx)
        + terms.reaction(u, v, eq.c, eq.dx)
        + consistency(u, v, eq.A, n, eq.dS)
        + consistency(v, u, eq.A, n, eq.dS)
        + jump_penalty(u, v, eq.A, n, scale, eq.dS)
        + terms.upwind_flux(u, v, eq.b, n, eq.dS)
        + terms.outflow(u, v, eq.b, n, eq.ds)
    )
    L = terms.load(v, eq)
    energy = terms.diffusion(u, v, eq.A_energy, eq.dx)
    energy += jump_penalty(u, v, eq.A_energy, n, scale, eq.dS)

    for tag, g in eq.dirichlet.items():
        ds = eq.ds(tag)
        a += boundary_consistency(u, v, eq.A, n, ds)
        a += boundary_consistency(v, u, eq.A, n, ds)
        a += boundary_penalty(u, v, eq.A, n, scale, ds)
        L += boundary_consistency(v, g, eq.A, n, ds)
        L += boundary_penalty(g, v, eq.A, n, scale, ds)
        L += terms.inflow(g, v, eq.b, n, ds)
        energy += boundary_penalty(u, v, eq.A_energy, n, scale, ds)
    return Forms(a, L, energy)


def consistency(u: Expr, v: Expr, A: Expr, n: FacetNormal, dS: Measure) -> Form:
    """−∫ {A∇u}_w·n ⟦v⟧ over the interior faces, with the weights w± = δ∓ / (δ⁺ + δ⁻)."""
    delta, flux = terms.normal_diffusion(A, n), A * grad(u)
    w_plus, w_minus = terms.share(delta("-"), delta("+")), terms.share(delta("+"), delta("-"))
    return -dot(w_plus * flux("+") + w_minus * flux("-"), n("+")) * jump(v) * dS


def jump_penalty(u: Expr, v: Expr, A: Expr, n: FacetNormal, scale: Expr, dS: Measure) -> Form:
    """∫ σ ⟦u⟧⟦v⟧ over the interior faces, σ = 2δ⁺δ⁻/(δ⁺ + δ⁻) · α p(p + d − 1) |F| / min |T±|."""
    delta = terms.normal_diffusion(A, n)
    sigma = terms.harmonic_mean(delta("+"), delta("-")) * max_value(scale("+"), scale("-"))
    return sigma * jump(u) * jump(v) * dS


def boundary_consistency(u: Expr, v: Expr, A: Expr, n: FacetNormal, ds: Measure) -> Form:
    """−∫ A∇u·n v over Dirichlet faces."""
    return -dot(A * grad(u), n) * v * ds


def boundary_penalty(u: Expr, v: Expr, A: Expr, n: FacetNormal, scale: Expr, ds: Measure) -> Form:
    """∫ σuv over Dirichlet faces, σ = δ · α p(p + d − 1) |F| / |T|."""
    return terms.normal_diffusion(A, n) * scale * u * v * ds


SCHEME = Scheme(forms, continuous=False)
