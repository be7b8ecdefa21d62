"""Discontinuous Galerkin: the weighted symmetric interior penalty method, with upwinding.

On an interior face, n points from the side + to the side −, and ⟦v⟧ = v⁺ − v⁻.
"""

from __future__ import annotations

from dataclasses import replace

import ufl
from ufl import Form, dot, grad, jump, max_value
from ufl.core.expr import Expr

from cdmsgfem.forms import boundary, interfaces, terms, upwind
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.geometry import face_over_cell
from cdmsgfem.forms.scheme import Scheme


def forms(u: Expr, v: Expr, eq: Equation) -> Forms:
    """The scheme on a discontinuous space of degree p ≥ 1."""
    w, at_wall = eq.potential(u), wall(u, eq)
    conditions = (*eq.conditions, *eq.interfaces)
    a, L = terms.summed(
        [
            (terms.diffusion(w, v, eq.A, eq.dx_flux), terms.body_force(v, eq)),
            (terms.transport(u, v, eq, continuous=False), 0),
            (terms.reaction(u, v, eq.c, eq.dx), terms.source(eq.f, v, eq.dx)),
            face_flux(u, jump(v), eq),
            symmetry(u, v, eq),
            boundary.flux(u, v, eq, at_wall),
            interfaces.exchange(u, v, eq, at_wall),
        ]
    )
    z, definite = eq.potential(v), replace(eq, A=eq.A_energy, own=None)
    energy = terms.diffusion(w, z, eq.A_energy, eq.dx)
    energy += jump_penalty(jump(w), jump(z), penalty_scale(u, eq), definite)
    energy += sum(condition.energy(u, v, eq, at_wall) for condition in conditions)
    return Forms(a, L, energy, m=terms.storage(u, v, eq.s, eq.dx))


def face_flux(u: Expr, jump_v: Expr, eq: Equation) -> tuple[Form, Form]:
    """(a, L) with a − L = ∫ σ·n ⟦v⟧ over the interior faces."""
    pairs = [
        (consistency(eq.potential(u), jump_v, eq), 0),
        (jump_penalty(eq.potential_jump(u), jump_v, penalty_scale(u, eq), eq), 0),
        (upwind.across(u, jump_v, eq), 0),
    ]
    if eq.interfaces:
        pairs.append(interfaces.crossing(u, jump_v, eq, wall(u, eq)))
    if eq.g is not None:
        A = eq.A_trace("+"), eq.A_trace("-")
        pairs.append((0, -terms.drift(A, normal_diffusions(eq), jump_v, eq, eq.dS_joined)))
    return terms.summed(pairs)


def symmetry(u: Expr, v: Expr, eq: Equation) -> tuple[Form, Form]:
    """(a, L) of the terms in ∇v on the faces, which make the diffusion's form symmetric."""
    pairs = [each.symmetry(u, v, eq, wall(u, eq)) for each in (*eq.conditions, *eq.interfaces)]
    return terms.summed([(consistency(v, eq.potential_jump(u), eq), 0), *pairs])


def wall(u: Expr, eq: Equation) -> boundary.Wall:
    """Nitsche's method: −∫ A∇u·n v, and the penalty σ = δ · α p(p + d − 1) |F| / |T|."""
    return boundary.Wall(
        conductance=lambda A: terms.normal_diffusion(A, eq.n) * penalty_scale(u, eq),
        consistency=lambda u, v, ds: -dot(eq.A_trace * grad(u), eq.n) * v * ds,
    )


def penalty_scale(u: Expr, eq: Equation) -> Expr:
    """α p(p + d − 1) |F| / |T|, where α may differ from cell to cell."""
    mesh, p = eq.dx.ufl_domain(), u.ufl_element().degree
    return eq.penalty * p * (p + mesh.geometric_dimension - 1) * face_over_cell(mesh)


def trace_inequality(V: ufl.FunctionSpace, eq: Equation) -> Form:
    """∫ A∇u·∇v over the cells, and ∫ (A∇u·n)(A∇v·n) / σ over the faces, with σ as on the boundary.

    The scheme is coercive if in each cell the first of these bounds the second.
    """
    u, v, A, n = ufl.TrialFunction(V), ufl.TestFunction(V), eq.A, eq.n
    # The trace of a singular tensor keeps the rounding of nᵀAn out of the quotient.
    delta = terms.normal_diffusion(A, n) + (1e-15 * ufl.tr(A) if A.ufl_shape else 0)
    weight = ufl.conditional(delta > 0, 1 / (delta * penalty_scale(u, eq)), 0)
    on_faces = weight * dot(A * grad(u), n) * dot(A * grad(v), n) * eq.ds
    return terms.diffusion(u, v, A, eq.dx) + on_faces


def normal_diffusions(eq: Equation) -> tuple[Expr, Expr]:
    """δ⁺ and δ⁻, which are nᵀAn on the two sides of an interior face."""
    plus, minus = (terms.normal_diffusion(eq.A_on(side), eq.n(side)) for side in "+-")
    return plus, minus


def consistency(u: Expr, jump_v: Expr, eq: Equation) -> Form:
    """−∫ {A∇u}_w·n ⟦v⟧ over the interior faces, with the weights w± = δ∓ / (δ⁺ + δ⁻)."""
    (plus, minus), flux = normal_diffusions(eq), eq.A_trace * grad(u)
    mean = terms.share(minus, plus) * flux("+") + terms.share(plus, minus) * flux("-")
    return -dot(mean, eq.n("+")) * jump_v * eq.dS_joined


def jump_penalty(jump_u: Expr, jump_v: Expr, scale: Expr, eq: Equation) -> Form:
    """∫ σ ⟦u⟧⟦v⟧ over the interior faces, σ = 2δ⁺δ⁻/(δ⁺ + δ⁻) · the larger ``scale``."""
    sigma = terms.harmonic_mean(*normal_diffusions(eq)) * max_value(scale("+"), scale("-"))
    return sigma * jump_u * jump_v * eq.dS_joined


SCHEME = Scheme(forms, face_flux, wall, continuous=False, symmetry=symmetry)
