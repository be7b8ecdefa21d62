"""The terms of a scheme against v = 1, cell by cell and face by face: its budget."""

from __future__ import annotations

from collections.abc import Sequence

import ufl
from ufl import Form
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, cg, interfaces, terms
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.geometry import face_jacobian
from cdmsgfem.forms.scheme import Scheme


def in_cells(
    u: Expr,
    slopes: Sequence[Expr],
    weight: Expr,
    eq: Equation,
    wells: tuple[Expr, Expr, Expr] | None,
    by_rates: Expr | float,
) -> dict[str, Expr]:
    """The densities of what u loses, by name.

    The slopes are ∂u/∂t, and for a species with laws also ∂m/∂t and r. The ``wells`` have parts of
    c and of f, and of the former a part that belongs to u div b. The rates that hold gradients
    have another part of f.
    """
    (rate, *laws), (c, f, dilation) = slopes, wells or (0, 0, 0)
    losses = {
        "sources": -weight * (eq.f - f - by_rates),
        "reaction": (eq.c - c) * u,
        "storage": eq.s * rate,
    }
    if laws:
        losses |= {"stored": laws[0], "rates": -laws[1], "gradient rates": -weight * by_rates}
    if wells:
        losses["wells"] = (c - dilation) * u
    return losses | {"divergence": dilation * u}


def against(losses: dict[str, Expr], u: Expr, v: Expr, eq: Equation, scheme: Scheme) -> Form:
    """Those losses against the components of a piecewise constant v, the last with u div b."""
    form = sum(
        loss * v[k] * (eq.dx_laws if name in ("stored", "rates") else eq.dx)
        for k, (name, loss) in enumerate(losses.items())
    )
    last = v[len(losses) - 1]
    return form - terms.dilation(u, last, eq, scheme.continuous) if eq.advective else form


def outflow(u: Expr, v: Expr, weight: Expr | float, eq: Equation, scheme: Scheme) -> Form:
    """∫ σ·n v over the whole boundary, fixed faces included. The data have a ``weight``."""
    leaving, entering = boundary.flux(u, v, eq, scheme.wall(u, eq))
    return leaving + cg.fixed_flux(u, v, eq, weight) - _times(weight, entering)


def exchange(u: Expr, v: Expr, weight: Expr | float, eq: Equation, scheme: Scheme) -> Form:
    """∫ v times what the interfaces take out of the domain. The data have a ``weight``."""
    leaving, entering = interfaces.exchange(u, v, eq, scheme.wall(u, eq))
    return leaving - _times(weight, entering)


def through_sides(u: Expr, v: Expr, eq: Equation, scheme: Scheme) -> Form:
    """∫ v times what leaves each cell through its interior faces."""
    leaving, entering = scheme.face_flux(u, ufl.jump(v), eq)
    return leaving - entering + exchange(u, v, 1.0, eq, scheme)


def normal_moments(u: Expr, R: ufl.FunctionSpace, eq: Equation, scheme: Scheme) -> Form:
    """∫ σ·n τ·n over each reference face, for the scheme's flux σ and τ in an H(div) space R.

    Where the two sides of a face differ, as at a fixed line, σ·n is the mean of those that count.
    """
    v = ufl.dot(ufl.TestFunction(R), eq.n) * face_jacobian(eq.dx.ufl_domain())
    leaving, entering = scheme.face_flux(u, ufl.jump(v / 2), eq)  # n changes sign, so that is v⁺
    form = leaving - entering + outflow(u, v, 1.0, eq, scheme)
    for held in (each for each in eq.interfaces if not each.is_open):
        leaving, entering = held.flux(u, v, eq, scheme.wall(u, eq))
        sides = ufl.max_value(2 * ufl.avg(held.values[1]), 1)
        form += map_integrands(lambda each, sides=sides: each / sides, leaving - entering)
    return form


def flux_divergence(u: Expr, slopes: Sequence[Expr], V: ufl.FunctionSpace, eq: Equation) -> Form:
    """∫ (f − cu − s ∂u/∂t) v on a discontinuous space, with u div b if advective."""
    v, (rate, *by_laws) = ufl.TestFunction(V), slopes
    form = (eq.f - eq.c * u - eq.s * rate) * v * eq.dx
    if by_laws:
        form += (by_laws[1] - by_laws[0]) * v * eq.dx_laws
    return form + terms.dilation(u, v, eq, continuous=False) if eq.advective else form


def _times(weight: Expr | float, form: Form) -> Form:
    return map_integrands(lambda each: weight * each, form) if isinstance(form, Form) else 0
