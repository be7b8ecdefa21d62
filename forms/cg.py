"""Continuous Galerkin, without stabilisation.

Dirichlet conditions are imposed strongly. Faces without diffusion may take theirs weakly, as in DG,
so that the data count whenever the velocity points in.
"""

from __future__ import annotations

from ufl import Form, dot, grad
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, dg, terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.scheme import Scheme


def forms(u: Expr, v: Expr, eq: Equation) -> Forms:
    """The scheme on a Lagrange space."""
    wall = dg.wall(u, eq)
    leaving, entering = boundary.flux(u, v, eq, wall)
    a = (
        terms.diffusion(u, v, eq.A, eq.dx)
        + terms.transport(u, v, eq, continuous=True)
        + terms.reaction(u, v, eq.c, eq.dx)
        + leaving
    )
    L = terms.source(eq.f, v, eq.dx) + entering
    energy = terms.diffusion(u, v, eq.A_energy, eq.dx)
    energy += sum(
        c.energy(u, v, eq, wall) for c in eq.conditions if c.tag not in boundary.dirichlet_tags(eq)
    )
    return Forms(a, L, energy, m=terms.storage(u, v, eq.s, eq.dx))


def fixed_flux(u: Expr, v: Expr, eq: Equation) -> Form:
    """∫ (−A∇u·n − (b·n)⁻ u) v over strongly fixed faces: the flux that ``forms`` leaves out."""
    flux = -dot(eq.A * grad(u), eq.n) - terms.positive_part(-dot(eq.b, eq.n)) * u
    return sum(flux * v * eq.ds(tag) for tag in eq.fixed)


SCHEME = Scheme(forms, dg.face_flux, dg.wall, continuous=True, stabilised=False)
