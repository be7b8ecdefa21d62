"""The terms of a scheme against v = 1, cell by cell and face by face: its mass balance."""

from __future__ import annotations

import ufl
from ufl import Form
from ufl.core.expr import Expr

from cdmsgfem.forms import cg, terms
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.geometry import face_jacobian, on_own_face
from cdmsgfem.forms.scheme import Scheme

CELL_TERMS = ("sources", "reaction", "storage", "divergence")


def losses(
    u: Expr, rate: Expr, W: ufl.FunctionSpace, eq: Equation, scheme: Scheme
) -> tuple[Form, Form]:
    """What u loses by each term: the part that is linear in u and its rate, and that of the data.

    W has constants in each cell: one for each of ``CELL_TERMS``, then one for each of its faces.
    """
    sources, reaction, storage, divergence, *faces = ufl.TestFunction(W)
    leaving, entering = outflow(u, on_own_face(faces, W.ufl_domain()), eq, scheme)
    linear = (
        terms.reaction(u, reaction, eq.c, eq.dx)
        + terms.storage(rate, storage, eq.s, eq.dx)
        + leaving
    )
    if eq.advective:
        linear -= terms.dilation(u, divergence, eq, scheme.continuous)
    return linear, -terms.source(eq.f, sources, eq.dx) - entering


def outflow(u: Expr, v: Expr, eq: Equation, scheme: Scheme) -> tuple[Form, Form]:
    """(a, L) with a − L = ∫ (−A∇u + bu)·n v over the whole boundary, fixed faces included."""
    leaving, entering = scheme.boundary_flux(u, v, eq)
    return leaving + cg.fixed_flux(u, v, eq), entering


def normal_moments(u: Expr, R: ufl.FunctionSpace, eq: Equation, scheme: Scheme) -> Form:
    """∫ σ·n τ·n over each reference face, for the scheme's flux σ and τ in an H(div) space R."""
    v = _reference_trace(ufl.TestFunction(R), eq)
    leaving, entering = outflow(u, v, eq, scheme)
    return scheme.face_flux(u, v / 2, eq) + leaving - entering  # n changes sign, so ⟦v/2⟧ = v⁺


def trace_moments(sigma: Expr, R: ufl.FunctionSpace, eq: Equation) -> Form:
    """The same moments for a σ in R."""
    moment = ufl.dot(sigma, eq.n) * _reference_trace(ufl.TestFunction(R), eq)
    return moment("+") * eq.dS + moment * eq.ds


def missing_divergence(
    sigma: Expr, u: Expr, rate: Expr, V: ufl.FunctionSpace, eq: Equation
) -> Form:
    """∫ (f − cu − s ∂u/∂t − div σ) v on a discontinuous space, with u div b if advective."""
    v = ufl.TestFunction(V)
    missing = (eq.f - eq.c * u - eq.s * rate - ufl.div(sigma)) * v * eq.dx
    return missing + terms.dilation(u, v, eq, continuous=False) if eq.advective else missing


def _reference_trace(tau: Expr, eq: Equation) -> Expr:
    return ufl.dot(tau, eq.n) * face_jacobian(eq.dx.ufl_domain())
