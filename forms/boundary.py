"""The flux through faces without Dirichlet data, which all schemes treat alike.

By default the velocity carries u out and nothing in. Each condition adds to that.
"""

from __future__ import annotations

from collections.abc import Callable

from ufl import FacetNormal, Form, Measure
from ufl.core.expr import Expr

from cdmsgfem.forms import terms
from cdmsgfem.forms.equation import Equation


def natural_flux(
    u: Expr, v: Expr, eq: Equation, transfer: Callable[[Expr], Expr] = lambda h: h
) -> tuple[Form, Form]:
    """(a, L) with a − L = ∫ (−A∇u + bu)·n v. ``transfer`` gives the scheme's value of h."""
    a, L = terms.outflow(u, v, eq.b, eq.n, eq.ds), 0
    for tag, q in (eq.flux | eq.total_flux).items():
        L -= given_flux(q, v, eq.ds(tag))
    for tag in eq.total_flux:
        a += barrier(u, v, eq.b, eq.n, eq.ds(tag))
    for tag, (h, g) in eq.robin.items():
        a += exchange(u, v, transfer(h), eq.ds(tag))
        L += exchange(g, v, transfer(h), eq.ds(tag)) + terms.inflow(g, v, eq.b, eq.n, eq.ds(tag))
    return a, L


def given_flux(q: Expr, v: Expr, ds: Measure) -> Form:
    """∫ qv over faces with a flux or a total flux."""
    return q * v * ds


def barrier(u: Expr, v: Expr, b: Expr, n: FacetNormal, ds: Measure) -> Form:
    """−∫ (b·n)⁺ uv over faces with a total flux, where q includes what the velocity carries out."""
    return -terms.outflow(u, v, b, n, ds)


def exchange(u: Expr, v: Expr, h: Expr, ds: Measure) -> Form:
    """∫ huv over Robin faces."""
    return h * u * v * ds


def exchange_energy(u: Expr, v: Expr, eq: Equation) -> Form:
    """∫ huv over all Robin faces."""
    return sum(exchange(u, v, h, eq.ds(tag)) for tag, (h, _) in eq.robin.items())
