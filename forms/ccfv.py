"""Cell-centred finite volumes: two-point fluxes with harmonic means, and upwinding.

The diffusive flux is consistent only where An is parallel to the line between the centres.
"""

from __future__ import annotations

import ufl
from ufl import FacetNormal, Form, Measure, dot, jump
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.geometry import centre_to_face
from cdmsgfem.forms.scheme import Scheme


def forms(u: Expr, v: Expr, eq: Equation) -> Forms:
    """The scheme on piecewise constants. The measures should use the midpoint rule."""
    at_wall = wall(u, eq)
    leaving, entering = boundary.flux(u, v, eq, at_wall)
    a = face_flux(u, v, eq) + leaving + terms.reaction(u, v, eq.c, eq.dx)
    if eq.advective:
        a += terms.transport(u, v, eq, continuous=False)
    L = terms.source(eq.f, v, eq.dx) + entering

    energy = two_point_flux(u, v, at_wall.conductance(eq.A_energy), eq.dS)
    energy += sum(condition.energy(u, v, eq, at_wall) for condition in eq.conditions)
    return Forms(a, L, energy, m=terms.storage(u, v, eq.s, eq.dx))


def face_flux(u: Expr, v: Expr, eq: Equation) -> Form:
    """∫ (−A∇u + bu)·n ⟦v⟧ over the interior faces."""
    t = conductance(eq.A, eq.dx.ufl_domain())
    return two_point_flux(u, v, t, eq.dS) + terms.upwind_flux(u, v, eq.b, eq.n, eq.dS)


def wall(u: Expr, eq: Equation) -> boundary.Wall:
    """A two-point flux from the cell's centre to the face."""
    mesh = eq.dx.ufl_domain()
    return boundary.Wall(
        conductance=lambda A: conductance(A, mesh),
        transfer=lambda h: in_series(h, conductance(eq.A, mesh), eq.b, eq.n),
    )


def in_series(h: Expr, t: Expr, b: Expr, n: FacetNormal) -> Expr:
    """ht / (t + h + (b·n)⁻): a Robin coefficient for u at the cell's centre, not at the face."""
    return h * terms.share(t, h + terms.positive_part(-dot(b, n)))


def conductance(A: Expr, mesh: ufl.Mesh) -> Expr:
    """t = nᵀAn / (the distance from the cell's centre to the face)."""
    return terms.normal_diffusion(A, FacetNormal(mesh)) / centre_to_face(mesh)


def two_point_flux(u: Expr, v: Expr, t: Expr, dS: Measure) -> Form:
    """∫ ⟦u⟧⟦v⟧ / (1/t⁺ + 1/t⁻) over the interior faces."""
    return 0.5 * terms.harmonic_mean(t("+"), t("-")) * jump(u) * jump(v) * dS


SCHEME = Scheme(forms, face_flux, wall, continuous=False, degrees=range(1), two_point=True)
