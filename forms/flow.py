"""A species that the fluid of another problem carries.

Let q be the fluid's flux, and e the rate at which it is added, with the value g. Since div q is e
less what is stored, div(qu) − e⁺g + e⁻u + u ∂(stored)/∂t is q·∇u + e⁺(u − g). That is the advective
form, so a constant stays constant whatever the flow's own error. It conserves mass if the weak
div q is that of the flow's own scheme: for then u itself tests the flow's equation.
"""

from __future__ import annotations

from collections.abc import Callable

import ufl
from ufl import Form, dot, grad
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, terms
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.forms.sides import SIDES, by_tag

AT_REST = 1e-300  # added to |q|², which keeps q / |q| and its derivative finite


def dispersion(q: Expr, longitudinal: Expr, horizontal: Expr, vertical: Expr) -> Expr:
    """Burnett and Frind's tensor, whose transverse dispersivity is another along the last axis.

    Between the axes i and j it is αᵢⱼ. Then |q| Dᵢᵢ = αL qᵢ² + Σⱼ αᵢⱼ qⱼ², and |q| Dᵢⱼ is
    (αL − αᵢⱼ) qᵢqⱼ.
    """
    d, speed = len(q), ufl.sqrt(dot(q, q) + AT_REST)
    if d == 1:
        return longitudinal * q[0] * (q[0] / speed)

    def across(i: int, j: int) -> Expr:
        return vertical if d - 1 in (i, j) else horizontal

    def entry(i: int, j: int) -> Expr:
        if i != j:
            return (longitudinal - across(i, j)) * q[min(i, j)] * (q[max(i, j)] / speed)
        weights = [longitudinal if k == i else across(i, k) for k in range(d)]
        return sum(weight * q[k] * (q[k] / speed) for k, weight in enumerate(weights))

    return ufl.as_matrix([[entry(i, j) for j in range(d)] for i in range(d)])


def normal_fluxes(
    h: Expr, eq: Equation, scheme: Scheme, marks: Callable[[object], Expr]
) -> tuple[Expr, Expr]:
    """A discontinuous scheme's own q·n for the head h: on interior faces, and on the boundary.

    ``marks`` gives the expression that has the tags of a measure's MeshTags on their faces.
    """

    def density(a: Form, L: Form, side: str | None) -> Expr:
        total = ufl.as_ufl(0.0)
        for integral in (a - L).integrals():
            tags, value = integral.subdomain_id(), integral.integrand()
            if tags != "everywhere":
                here = marks(integral.subdomain_data())
                value = by_tag({tags: value}, here(side) if side else here)
            total += value
        return total

    one = ufl.as_ufl(1.0)
    leaving, entering = boundary.flux(h, one, eq, scheme.wall(h, eq))
    return density(*scheme.face_flux(h, one, eq), "+"), density(Form([]) + leaving, entering, None)


def lifting(u: Expr, v: Expr, h: Expr, eq: Equation, scheme: Scheme) -> Form:
    """∫ v q·∇u for the part of q that the jumps of h stand for, in the flow's symmetry terms."""
    a, L = scheme.symmetry(h, u, eq)
    if not isinstance(a, Form):
        return 0
    return -ufl.replace(expand_derivatives(a - L), {grad(u): v * grad(u)})


def stabilisation(u: Expr, v: Expr, q: Expr, normal: tuple[Expr, Expr], eq: Equation) -> Form:
    """∫ ⅛ (q̂ − q·n)⁺ ∇u·∇v in reference coordinates, on each side of each face.

    A cell's own q misses the ``normal`` flux q̂ through its faces. That acts on the slopes of u like
    a divergence, and would let them grow. This term offsets it, and is of the order p + 1.
    """
    J, plus = ufl.Jacobian(eq.dx.ufl_domain()), terms.positive_part
    slopes, own = dot(J.T * grad(u), J.T * grad(v)) / 8, dot(q, eq.n)
    inside = plus(normal[0] - own("+")) * slopes("+") + plus(-normal[0] - own("-")) * slopes("-")
    return inside * eq.dS + plus(normal[1] - own) * slopes * eq.ds


def injection(
    u: Expr, v: Expr, taken: tuple[Expr, Expr], g: Expr, dS: ufl.Measure
) -> tuple[Form, Form]:
    """(a, L) of ∫ e⁺(u − g)v on both sides of faces, from each of which −e is ``taken``."""
    added = dict(zip(SIDES, (terms.positive_part(-each) for each in taken), strict=True))
    a, L = (sum(e * (w * v)(side) for side, e in added.items()) * dS for w in (u, g))
    return a, L
