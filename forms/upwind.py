"""The velocity's flux through a face, from the side that the waves come from.

Where b depends on u, they travel at ∂(bu)/∂u, which may differ from b even in its sign. The flux
is then Harten, Lax and van Leer's, with the speeds at both values of u and at their mean.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import ufl
from ufl import Form, Measure, avg, dot, grad, jump, max_value
from ufl.core.expr import Expr

from cdmsgfem.forms import terms
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.sides import with_values


def across(u: Expr, jump_v: Expr, eq: Equation) -> Form:
    """∫ b·n u ⟦v⟧ over the interior faces that are open."""
    if eq.drift is None:
        return (eq.across * avg(u) + 0.5 * abs(eq.across) * jump(u)) * jump_v * eq.dS_open
    (state, b, speed), n = eq.drift, eq.n("+")
    rest = eq.across - dot(avg(b), n)

    def speed_at(value: Expr) -> Expr:
        return rest + dot(sum(with_values(speed, {state: value}, side) for side in "+-"), n) / 2

    velocities = rest + dot(b("+"), n), rest + dot(b("-"), n)
    plus, minus = _weights(velocities, speed_at, (state("+"), state("-")))
    return (plus * u("+") + minus * u("-")) * jump_v * eq.dS_open


def towards(u: Expr, g: Expr, v: Expr, eq: Equation, ds: Measure) -> tuple[Form, Form]:
    """(a, L) of what a value g beyond the boundary adds to the outflow (b·n)⁺u."""
    if eq.drift is None:
        return 0, terms.inflow(g, v, eq.outward, ds)
    state, b, speed = eq.drift
    rest = eq.outward - dot(b, eq.n)

    def speed_at(value: Expr) -> Expr:
        return rest + dot(with_values(speed, {state: value}), eq.n)

    velocities = eq.outward, rest + dot(with_values(b, {state: g}), eq.n)
    inner, outer = _weights(velocities, speed_at, (state, g))
    return (inner - terms.positive_part(eq.outward)) * u * v * ds, -(outer * g * v * ds)


def shock_capturing(u: Expr, v: Expr, eq: Equation) -> Form:
    """A diffusion within each cell, by how much the waves' speed varies there.

    Without it, a polynomial can hold a shock that the entropy condition forbids. It is of order two
    where u is smooth, and of order four beside a diffusion that the mesh resolves.
    """
    if eq.drift is None:
        return 0
    (state, _, speed), mesh = eq.drift, eq.dx.ufl_domain()
    J, K = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
    half = _length(J.T * grad(state)) / 2
    changes = (with_values(speed, {state: state + sign * half}) - speed for sign in (1, -1))
    rate = sum(_length(K * change) for change in changes) / 2
    rate *= terms.share(rate, ufl.tr(eq.A * K.T * K))
    return rate * dot(J.T * grad(u), J.T * grad(v)) * eq.dx


def _length(vector: Expr) -> Expr:
    return ufl.sqrt(dot(vector, vector) + terms.VANISHING**2)


def _weights(
    velocities: tuple[Expr, Expr], speed_at: Callable[[Expr], Expr], values: tuple[Expr, Expr]
) -> tuple[Expr, Expr]:
    """Those of the two sides' u in the flux from the first side to the second."""
    speeds = [speed_at(value) for value in (*values, (values[0] + values[1]) / 2)]
    forward, backward = (reduce(max_value, [sign * s for s in speeds], 0.0) for sign in (1, -1))
    share = terms.share(forward, backward)
    return share * (velocities[0] + backward), (1 - share) * velocities[1] - share * backward
