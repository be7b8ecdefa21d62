"""The terms that several schemes share."""

from __future__ import annotations

from ufl import FacetNormal, Form, Measure, avg, conditional, dot, grad, jump, max_value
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


def diffusion(u: Expr, v: Expr, A: Expr, dx: Measure) -> Form:
    """∫ A∇u·∇v over the cells."""
    return dot(A * grad(u), grad(v)) * dx


def convection(u: Expr, v: Expr, b: Expr, dx: Measure) -> Form:
    """−∫ u b·∇v over the cells."""
    return -u * dot(b, grad(v)) * dx


def reaction(u: Expr, v: Expr, c: Expr, dx: Measure) -> Form:
    """∫ cuv over the cells."""
    return c * u * v * dx


def upwind_flux(u: Expr, v: Expr, b: Expr, n: FacetNormal, dS: Measure) -> Form:
    """∫ (b·n {u} + ½|b·n| ⟦u⟧) ⟦v⟧ over the interior faces."""
    bn = dot(avg(b), n("+"))
    return (bn * avg(u) + 0.5 * abs(bn) * jump(u)) * jump(v) * dS


def outflow(u: Expr, v: Expr, b: Expr, n: FacetNormal, ds: Measure) -> Form:
    """∫ (b·n)⁺ uv over the boundary."""
    return positive_part(dot(b, n)) * u * v * ds


def inflow(g: Expr, v: Expr, b: Expr, n: FacetNormal, ds: Measure) -> Form:
    """∫ (b·n)⁻ gv over Dirichlet faces."""
    return positive_part(-dot(b, n)) * g * v * ds


def load(v: Expr, eq: Equation) -> Form:
    """∫ fv over the cells, less ∫ qv over the faces with flux data."""
    return eq.f * v * eq.dx - sum(q * v * eq.ds(tag) for tag, q in eq.flux.items())
