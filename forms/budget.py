"""The terms of a scheme against v = 1, cell by cell and face by face: its budget."""

from __future__ import annotations

from collections.abc import Sequence

import ufl
from ufl import Form
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, cg, terms
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.geometry import face_jacobian
from cdmsgfem.forms.scheme import Scheme


def in_cells(
    u: Expr,
    slopes: Sequence[Expr],
    weight: Expr,
    eq: Equation,
    wells: tuple[Expr, Expr, Expr] | None,
) -> dict[str, Expr]:
    """The densities of what u loses, by name.

    The slopes are ∂u/∂t, and for a species with laws also ∂m/∂t and r. The ``wells`` have parts of
    c and of f, and of the former a part that belongs to u div b.
    """
    (rate, *laws), (c, f, dilation) = slopes, wells or (0, 0, 0)
    losses = {"sources": -weight * (eq.f - f), "reaction": (eq.c - c) * u, "storage": eq.s * rate}
    if laws:
        losses |= {"stored": laws[0], "rates": -laws[1]}
    if wells:
        losses["wells"] = (c - dilation) * u
    return losses | {"divergence": dilation * u}


def against(losses: dict[str, Expr], u: Expr, v: Expr, eq: Equation, scheme: Scheme) -> Form:
    """Those losses against the components of a piecewise constant v, the last with u div b."""
    form = ufl.dot(ufl.as_vector(list(losses.values())), v) * eq.dx
    last = v[len(losses) - 1]
    return form - terms.dilation(u, last, eq, scheme.continuous) if eq.advective else form


def outflow(u: Expr, v: Expr, eq: Equation, scheme: Scheme) -> tuple[Form, Form]:
    """(a, L) with a − L = ∫ (−A∇u + bu)·n v over the whole boundary, fixed faces included."""
    leaving, entering = boundary.flux(u, v, eq, scheme.wall(u, eq))
    return leaving + cg.fixed_flux(u, v, eq), entering


def normal_moments(u: Expr, R: ufl.FunctionSpace, eq: Equation, scheme: Scheme) -> Form:
    """∫ σ·n τ·n over each reference face, for the scheme's flux σ and τ in an H(div) space R."""
    v = ufl.dot(ufl.TestFunction(R), eq.n) * face_jacobian(eq.dx.ufl_domain())
    leaving, entering = outflow(u, v, eq, scheme)
    return scheme.face_flux(u, v / 2, eq) + leaving - entering  # n changes sign, so ⟦v/2⟧ = v⁺


def flux_divergence(u: Expr, slopes: Sequence[Expr], V: ufl.FunctionSpace, eq: Equation) -> Form:
    """∫ (f − cu − s ∂u/∂t) v on a discontinuous space, with u div b if advective."""
    v, (rate, *by_laws) = ufl.TestFunction(V), slopes
    f = eq.f + by_laws[1] - by_laws[0] if by_laws else eq.f
    form = (f - eq.c * u - eq.s * rate) * v * eq.dx
    return form + terms.dilation(u, v, eq, continuous=False) if eq.advective else form
