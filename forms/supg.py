"""Streamline-upwind Petrov-Galerkin: continuous Galerkin, plus the residual against τ b·∇v."""

from __future__ import annotations

from ufl import conditional, div, dot, grad, sqrt, tr
from ufl.core.expr import Expr

from cdmsgfem.forms import cg, dg, terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.geometry import metric
from cdmsgfem.forms.scheme import Scheme


def forms(u: Expr, v: Expr, eq: Equation) -> Forms:
    """The scheme on a Lagrange space."""
    carried = dot(eq.b, grad(u)) if eq.advective else div(eq.b * u)
    operator = -div(eq.A * grad(u)) + carried + eq.c * u
    streamline = tau(u, eq) * dot(eq.b, grad(v))

    a, L, energy, m = cg.forms(u, v, eq)
    a += operator * streamline * eq.dx
    L += terms.source(eq.f if eq.g is None else eq.f - div(eq.A * eq.g), streamline, eq.dx)
    m += terms.storage(u, streamline, eq.s, eq.dx)
    return Forms(a, L, energy, m)


def tau(u: Expr, eq: Equation) -> Expr:
    """τ = ((2p|b| / h)² + (12p²A / h²)² + c²)^(−½), with the cell's metric G for 1/h²."""
    G, p = metric(eq.dx.ufl_domain()), u.ufl_element().degree
    rate_squared = 4 * p**2 * dot(eq.b, G * eq.b) + (12 * p**2 * tr(eq.A * G)) ** 2 + eq.c**2
    return conditional(rate_squared > 0, 1 / sqrt(rate_squared), 0.0)


SCHEME = Scheme(forms, dg.face_flux, dg.wall, continuous=True, streamlined=True)
