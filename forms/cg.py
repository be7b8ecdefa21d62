"""Continuous Galerkin, without stabilisation.

Dirichlet conditions are imposed strongly. Faces without diffusion may take theirs weakly, as in DG,
so that the data count whenever the velocity points in.
"""

from __future__ import annotations

from ufl import Form, dot, grad
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, dg, interfaces, terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.scheme import Scheme


def forms(u: Expr, v: Expr, eq: Equation) -> Forms:
    """The scheme on a Lagrange space."""
    wall = dg.wall(u, eq)
    a, L = terms.summed(
        [
            (terms.diffusion(u, v, eq.A, eq.dx_flux), terms.body_force(v, eq)),
            (terms.transport(u, v, eq, continuous=True), 0),
            (terms.reaction(u, v, eq.c, eq.dx), terms.source(eq.f, v, eq.dx)),
            boundary.flux(u, v, eq, wall),
            interfaces.exchange(u, v, eq, wall),
        ]
    )
    energy = terms.diffusion(u, v, eq.A_energy, eq.dx)
    energy += sum(
        c.energy(u, v, eq, wall) for c in eq.conditions if c.tag not in boundary.dirichlet_tags(eq)
    )
    energy += sum(each.energy(u, v, eq, wall) for each in eq.interfaces)
    return Forms(a, L, energy, m=terms.storage(u, v, eq.s, eq.dx))


def fixed_flux(u: Expr, v: Expr, eq: Equation, weight: Expr | float = 1.0) -> Form:
    """∫ σ·n v over strongly fixed faces, but for the velocity's outflow, which ``forms`` has.

    The part that is not linear in u has a ``weight``.
    """
    flux = -dot(eq.A * grad(u), eq.n) - terms.positive_part(-eq.outward) * u
    if eq.g is not None:
        flux += weight * dot(eq.A * eq.g, eq.n)
    return sum(flux * v * eq.ds(tag) for tag in eq.fixed)


SCHEME = Scheme(forms, dg.face_flux, dg.wall, continuous=True, stabilised=False)
