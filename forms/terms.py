"""The terms that several schemes share."""

from __future__ import annotations

from ufl import FacetNormal, Form, Jacobian, Measure, avg, conditional, dot, grad, jump, max_value
from ufl.core.expr import Expr

from cdmsgfem.forms.equation import Equation


def positive_part(value: Expr) -> Expr:
    """max(value, 0)."""
    return max_value(value, 0.0)


def normal_diffusion(A: Expr, n: Expr) -> Expr:
    """δ = nᵀAn."""
    return positive_part(dot(n, A * n)) if A.ufl_shape else A


def share(part: Expr, rest: Expr) -> Expr:
    """part / (part + rest), and ½ where both vanish."""
    return conditional(part + rest > 0, part / (part + rest), 0.5)


def harmonic_mean(first: Expr, second: Expr) -> Expr:
    """2 / (1/first + 1/second), and 0 where either vanishes."""
    return 2 * first * share(second, first)


def storage(u: Expr, v: Expr, s: Expr, dx: Measure) -> Form:
    """∫ suv over the cells."""
    return s * u * v * dx


def diffusion(u: Expr, v: Expr, A: Expr, dx: Measure) -> Form:
    """∫ A∇u·∇v over the cells."""
    return dot(A * grad(u), grad(v)) * dx


def convection(u: Expr, v: Expr, b: Expr, dx: Measure) -> Form:
    """−∫ u b·∇v over the cells."""
    return -u * dot(b, grad(v)) * dx


def advection(u: Expr, v: Expr, b: Expr, n: FacetNormal, dx: Measure, ds: Measure) -> Form:
    """∫ (b·∇u) v over the cells, less ∫ b·n uv over the boundary, which the flux there restores."""
    return dot(b, grad(u)) * v * dx - dot(b, n) * u * v * ds


def advection_jump(u: Expr, v: Expr, b: Expr, n: FacetNormal, dS: Measure) -> Form:
    """−∫ b·n ⟦uv⟧ over the interior faces, which the upwind flux restores."""
    return -dot(avg(b), n("+")) * jump(u * v) * dS


def transport(u: Expr, v: Expr, eq: Equation, continuous: bool) -> Form:
    """The weak form of div(bu) or of b·∇u, but for the fluxes through the faces.

    The second is not derived from the first, so that it vanishes on constants under any quadrature.
    """
    if not eq.advective:
        return convection(u, v, eq.b, eq.dx)
    form = advection(u, v, eq.b, eq.n, eq.dx, eq.ds)
    return form if continuous else form + advection_jump(u, v, eq.b, eq.n, eq.dS)


def dilation(u: Expr, v: Expr, eq: Equation, continuous: bool) -> Form:
    """∫ uv div b, as the advective form counts it: the weak form of div(bu) − b·∇u."""
    return convection(u, v, eq.b, eq.dx) - transport(u, v, eq, continuous)


def reaction(u: Expr, v: Expr, c: Expr, dx: Measure) -> Form:
    """∫ cuv over the cells."""
    return c * u * v * dx


def mixing(u: Expr, v: Expr, turnover: Expr, dx: Measure) -> Form:
    """∫ 2p² q ∇u·∇v in reference coordinates, which stirs the cell of a well of turnover q.

    A point source that is a polynomial changes sign in its cell, where u could else grow.
    """
    J, p = Jacobian(dx.ufl_domain()), u.ufl_element().degree
    return 2 * p**2 * turnover * dot(J.T * grad(u), J.T * grad(v)) * dx


def upwind_flux(u: Expr, v: Expr, b: Expr, n: FacetNormal, dS: Measure) -> Form:
    """∫ (b·n {u} + ½|b·n| ⟦u⟧) ⟦v⟧ over the interior faces."""
    bn = dot(avg(b), n("+"))
    return (bn * avg(u) + 0.5 * abs(bn) * jump(u)) * jump(v) * dS


def outflow(u: Expr, v: Expr, b: Expr, n: FacetNormal, ds: Measure) -> Form:
    """∫ (b·n)⁺ uv over the boundary."""
    return positive_part(dot(b, n)) * u * v * ds


def inflow(g: Expr, v: Expr, b: Expr, n: FacetNormal, ds: Measure) -> Form:
    """∫ (b·n)⁻ gv over faces where the velocity carries g in."""
    return positive_part(-dot(b, n)) * g * v * ds


def source(f: Expr, v: Expr, dx: Measure) -> Form:
    """∫ fv over the cells."""
    return f * v * dx
