"""Cell-centred finite volumes: two-point fluxes with harmonic means, and upwinding.

The diffusive flux is consistent only where An is parallel to the line between the centres.
"""

from __future__ import annotations

import ufl
from ufl import FacetNormal, Form, Measure, jump
from ufl.core.expr import Expr

from cdmsgfem.forms import terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.geometry import centre_to_face
from cdmsgfem.forms.scheme import Scheme


def forms(V: ufl.FunctionSpace, eq: Equation) -> Forms:
    """The scheme on piecewise constants. The measures should use the midpoint rule."""
    mesh = V.ufl_domain()
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), FacetNormal(mesh)
    t, t_energy = conductance(eq.A, mesh), conductance(eq.A_energy, mesh)

    a = (
        two_point_flux(u, v, t, eq.dS)
        + terms.upwind_flux(u, v, eq.b, n, eq.dS)
        + terms.outflow(u, v, eq.b, n, eq.ds)
        + terms.reaction(u, v, eq.c, eq.dx)
    )
    L = terms.load(v, eq)
    energy = two_point_flux(u, v, t_energy, eq.dS)

    for tag, g in eq.dirichlet.items():
        ds = eq.ds(tag)
        a += t * u * v * ds
        L += t * g * v * ds + terms.inflow(g, v, eq.b, n, ds)
        energy += t_energy * u * v * ds
    return Forms(a, L, energy)


def conductance(A: Expr, mesh: ufl.Mesh) -> Expr:
    """t = nᵀAn / (the distance from the cell's centre to the face)."""
    return terms.normal_diffusion(A, FacetNormal(mesh)) / centre_to_face(mesh)


def two_point_flux(u: Expr, v: Expr, t: Expr, dS: Measure) -> Form:
    """∫ ⟦u⟧⟦v⟧ / (1/t⁺ + 1/t⁻) over the interior faces."""
    return 0.5 * terms.harmonic_mean(t("+"), t("-")) * jump(u) * jump(v) * dS


SCHEME = Scheme(forms, continuous=False, degrees=range(1), two_point=True)
