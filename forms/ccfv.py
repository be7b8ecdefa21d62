"""Cell-centred finite volumes: two-point fluxes with harmonic means, and upwinding.

The diffusive flux is consistent only where An is parallel to the line between the centres.
"""

from __future__ import annotations

from dataclasses import replace

from ufl import Form, jump
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, interfaces, terms, upwind
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.geometry import centre_to_face
from cdmsgfem.forms.scheme import Scheme


def forms(u: Expr, v: Expr, eq: Equation) -> Forms:
    """The scheme on piecewise constants. The measures should use the midpoint rule."""
    at_wall = wall(u, eq)
    a, L = terms.summed(
        [
            (terms.reaction(u, v, eq.c, eq.dx), terms.source(eq.f, v, eq.dx)),
            face_flux(u, jump(v), eq),
            boundary.flux(u, v, eq, at_wall),
            interfaces.exchange(u, v, eq, at_wall),
        ]
    )
    if eq.advective:
        a += terms.transport(u, v, eq, continuous=False)

    energy = two_point_flux(u, jump(eq.potential(v)), replace(eq, A=eq.A_energy, own=None))
    energy += sum(each.energy(u, v, eq, at_wall) for each in (*eq.conditions, *eq.interfaces))
    return Forms(a, L, energy, m=terms.storage(u, v, eq.s, eq.dx))


def face_flux(u: Expr, jump_v: Expr, eq: Equation) -> tuple[Form, Form]:
    """(a, L) with a − L = ∫ σ·n ⟦v⟧ over the interior faces."""
    a, L = interfaces.crossing(u, jump_v, eq, wall(u, eq))
    a += two_point_flux(u, jump_v, eq) + upwind.across(u, jump_v, eq)
    A = eq.A_on("+"), eq.A_on("-")
    return a, L - terms.drift(A, half_cells(eq), jump_v, eq, eq.dS_joined)


def wall(u: Expr, eq: Equation) -> boundary.Wall:
    """A two-point flux from the cell's centre to the face, with t = nᵀAn / that distance."""

    def conductance(A: Expr) -> Expr:
        return terms.normal_diffusion(A, eq.n) / centre_to_face(eq.dx.ufl_domain())

    return boundary.Wall(conductance, half_cell=conductance(eq.A))


def half_cells(eq: Equation) -> tuple[Expr, Expr]:
    """t⁺ and t⁻, the conductances on the two sides of an interior face."""
    distance = centre_to_face(eq.dx.ufl_domain())
    plus, minus = (terms.normal_diffusion(eq.A_on(s), eq.n(s)) / distance(s) for s in "+-")
    return plus, minus


def two_point_flux(u: Expr, jump_v: Expr, eq: Equation) -> Form:
    """∫ ⟦u/S⟧⟦v⟧ / (1/t⁺ + 1/t⁻) over the interior faces."""
    t = 0.5 * terms.harmonic_mean(*half_cells(eq))
    return t * eq.potential_jump(u) * jump_v * eq.dS_joined


SCHEME = Scheme(forms, face_flux, wall, continuous=False, degrees=range(1), two_point=True)
