"""The terms that several schemes share."""

from __future__ import annotations

from collections.abc import Iterable

from ufl import Form, Jacobian, Measure, conditional, dot, grad, jump, max_value, tr, zero
from ufl.core.expr import Expr

from cdmsgfem.forms.equation import Equation

VANISHING = 1e-100  # a conductance that counts as zero, so that no derivative by it overflows


def summed(pairs: Iterable[tuple[Form, Form]]) -> tuple[Form, Form]:
    """The sums of the a and of the L of some pairs (a, L)."""
    listed = list(pairs)
    a, L = (
        [x for pair in listed if isinstance(pair[k], Form) for x in pair[k].integrals()]
        for k in range(2)
    )
    return Form(a) if a else 0, Form(L) if L else 0


def positive_part(value: Expr) -> Expr:
    """max(value, 0)."""
    return max_value(value, 0.0)


def semi_definite(A: Expr) -> Expr:
    """A law's A, and zero where an undershoot has turned it negative."""
    return conditional(tr(A) >= 0, A, zero(*A.ufl_shape)) if A.ufl_shape else positive_part(A)


def normal_diffusion(A: Expr, n: Expr) -> Expr:
    """δ = nᵀAn."""
    return positive_part(dot(n, A * n)) if A.ufl_shape else A


def share(part: Expr, rest: Expr) -> Expr:
    """part / (part + rest), and ½ where both vanish."""
    return conditional(part + rest > VANISHING, part / (part + rest), 0.5)


def harmonic_mean(first: Expr, second: Expr) -> Expr:
    """2 / (1/first + 1/second), and 0 where either vanishes."""
    return 2 * first * share(second, first)


def storage(u: Expr, v: Expr, s: Expr, dx: Measure) -> Form:
    """∫ suv over the cells."""
    return s * u * v * dx


def diffusion(u: Expr, v: Expr, A: Expr, dx: Measure) -> Form:
    """∫ A∇u·∇v over the cells."""
    return dot(A * grad(u), grad(v)) * dx


def body_force(v: Expr, eq: Equation) -> Form:
    """∫ Ag·∇v over the cells."""
    return 0 if eq.g is None else dot(eq.A * eq.g, grad(v)) * eq.dx_flux


def drift(
    A: tuple[Expr, Expr], conductances: tuple[Expr, Expr], jump_v: Expr, eq: Equation, dS: Measure
) -> Form:
    """∫ {Ag}·n ⟦v⟧ over interior faces. Each side's weight is the other's share of conductance."""
    if eq.g is None:
        return 0
    weight = share(conductances[1], conductances[0])
    pushed = weight * A[0] * eq.g("+") + (1 - weight) * A[1] * eq.g("-")
    return dot(pushed, eq.n("+")) * jump_v * dS


def convection(u: Expr, v: Expr, b: Expr, dx: Measure) -> Form:
    """−∫ u b·∇v over the cells."""
    return -u * dot(b, grad(v)) * dx


def transport(u: Expr, v: Expr, eq: Equation, continuous: bool) -> Form:
    """The weak form of div(bu) or of b·∇u, but for the fluxes through the faces.

    The second is not derived from the first, so that it vanishes on constants under any quadrature.
    It lacks b·n uv on each side of each face, which the fluxes there restore.
    """
    if not eq.advective:
        return convection(u, v, eq.b, eq.dx_velocity)
    cuts = [each.cut_open(eq)[1] for each in eq.interfaces if not each.is_open]
    form = dot(eq.b, grad(u)) * v * eq.dx_velocity
    form -= sum(e.outward * u * v * e.ds for e in (eq, *cuts))
    return form if continuous else form - eq.across * jump(u * v) * eq.dS_open


def dilation(u: Expr, v: Expr, eq: Equation, continuous: bool) -> Form:
    """∫ uv div b, as the advective form counts it: the weak form of div(bu) − b·∇u."""
    return convection(u, v, eq.b, eq.dx_velocity) - transport(u, v, eq, continuous)


def reaction(u: Expr, v: Expr, c: Expr, dx: Measure) -> Form:
    """∫ cuv over the cells."""
    return c * u * v * dx


def mixing(u: Expr, v: Expr, turnover: Expr, dx: Measure) -> Form:
    """∫ 2p² q ∇u·∇v in reference coordinates, which stirs the cell of a well of turnover q.

    A point source that is a polynomial changes sign in its cell, where u could else grow.
    """
    J, p = Jacobian(dx.ufl_domain()), u.ufl_element().degree
    return 2 * p**2 * turnover * dot(J.T * grad(u), J.T * grad(v)) * dx


def outflow(u: Expr, v: Expr, bn: Expr, ds: Measure) -> Form:
    """∫ (b·n)⁺ uv over the boundary."""
    return positive_part(bn) * u * v * ds


def inflow(g: Expr, v: Expr, bn: Expr, ds: Measure) -> Form:
    """∫ (b·n)⁻ gv over faces where the velocity carries g in."""
    return positive_part(-bn) * g * v * ds


def source(f: Expr, v: Expr, dx: Measure) -> Form:
    """∫ fv over the cells."""
    return f * v * dx
