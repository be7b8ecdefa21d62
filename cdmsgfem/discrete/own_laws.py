"""The laws of one species, and the equation that they make of its stated one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from cdmsgfem.discrete.fluid import SpeciesFlow
from cdmsgfem.forms.equation import Drift, Equation, Own
from cdmsgfem.forms.flow import dispersion
from cdmsgfem.forms.laws import slope_of
from cdmsgfem.forms.quadrature import lumping, with_vertices
from cdmsgfem.forms.terms import semi_definite
from cdmsgfem.problem.flow import Injected
from cdmsgfem.problem.laws import Term


class OwnLaws(NamedTuple):
    """A species' ``state``, its laws' ``terms`` by argument, and whether it ``stores`` by a law.

    Its ``flow`` may be another species.
    """

    state: Own | None = None
    terms: Mapping[str, Term] = {}
    stores: bool = False
    flow: tuple[SpeciesFlow, Injected] | None = None

    def applied(self, eq: Equation, degree: int) -> Equation:
        """An equation with the laws in its A, b and g."""
        state = self.state
        if law := self.terms.get("diffusion"):
            eq = replace(eq, A=_replaced(eq.A, semi_definite(law.value), law.holds))
            if state and state.value in extract_coefficients(eq.A):
                dx_laws = lumping(eq.dx) if self.stores and degree == 1 else eq.dx
                dx_flux = with_vertices(eq.dx) if degree else eq.dx
                eq = replace(eq, own=state, dx_flux=dx_flux, dx_laws=dx_laws)
        if law := self.terms.get("velocity"):
            b, added = law.value, replace(eq, b=law.value, normal_velocities=None)
            if eq.normal_velocities:
                normal = eq.across + added.across, eq.outward + added.outward
                eq = replace(eq, normal_velocities=normal)
            eq = replace(eq, b=eq.b + b)
            if state and (u := state.value) in extract_coefficients(b):
                eq = replace(eq, drift=Drift(u, b, b + u * slope_of(b, u)))
        if law := self.terms.get("body_force"):
            eq = replace(eq, g=law.value if eq.g is None else eq.g + law.value)
        return eq

    def with_uniform(self, A: Expr, one: Expr) -> Expr:
        """A diffusion that is ``one`` wherever a law takes its place."""
        law = self.terms.get("diffusion")
        return _replaced(A, one, law.holds) if law else A


def dispersed(A: Expr, b: Expr, dispersivity: Sequence[Expr]) -> Expr:
    """A diffusion plus the mechanical dispersion of a velocity, if there is any."""
    if not dispersivity:
        return A
    A, D = _alike(A, dispersion(b, *dispersivity))
    return A + D


def _replaced(A: Expr, other: Expr, where: Expr | None) -> Expr:
    """Another diffusion in place of A where a condition holds, or else everywhere."""
    return other if where is None else ufl.conditional(where, *_alike(other, A))


def _alike(*diffusions: Expr) -> list[Expr]:
    """All as tensors, if one of them is."""
    shape = max((A.ufl_shape for A in diffusions), key=len)
    return [A if A.ufl_shape == shape else A * ufl.Identity(shape[0]) for A in diffusions]
