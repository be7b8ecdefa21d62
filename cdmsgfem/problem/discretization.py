"""From a problem and the name of a scheme to UFL forms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import ufl
from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.forms import SCHEMES
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.problem import checks, warnings
from cdmsgfem.problem.description import ConvectionDiffusion
from cdmsgfem.problem.strong import strong_conditions
from cdmsgfem.runtime import limits
from cdmsgfem.runtime.parallel import anywhere


@dataclass(frozen=True)
class Discretization:
    """Find u in V, subject to ``bcs``, with a(u, v) = L(v) for all v.

    ``energy`` is the symmetric, positive semi-definite form of the local eigenproblems.
    """

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    energy: ufl.Form


def discretize(
    pde: ConvectionDiffusion, scheme: str = "dg", degree: int = 1, penalty: float = 3.0
) -> Discretization:
    """The forms of a scheme, once the present values of the data are checked. Collective.

    ``"dg"`` is the weighted interior penalty method with upwinding, and ``penalty`` its α. Of
    degree 0 it is ``"ccfv"``, cell-centred finite volumes. ``"cg"`` is continuous Galerkin, and
    ``"supg"`` the same with streamline stabilisation.
    """
    if not isinstance(pde, ConvectionDiffusion):
        raise InputError(f"pde must be a ConvectionDiffusion, not a {type(pde).__name__}.")
    chosen, degree = choose_scheme(scheme, degree)
    _check_penalty(penalty)
    mesh, sampler = pde.mesh, pde._sampler
    if not chosen.continuous:
        checks.check_ghosts(mesh, scheme)
    limits.require_space(mesh, degree, not chosen.continuous)
    eq, degenerate = _equation(pde, degree, float(penalty))

    if chosen.two_point:
        warnings.warn_of_skewness(eq.A, sampler)
    if not chosen.stabilised:
        warnings.warn_of_oscillations(eq.A, eq.b, degree, sampler)
    family = "Lagrange" if chosen.continuous else "DG"
    V = fem.functionspace(mesh, (family, degree)) if degree else sampler.space(0)
    a, L, energy = chosen.forms(V, eq)
    bcs = strong_conditions(V, pde._boundary, eq, degenerate) if chosen.continuous else []
    return Discretization(V, a, L, bcs, energy)


def choose_scheme(name: Any, degree: Any) -> tuple[Scheme, int]:
    """The scheme that a name and a degree select, and the degree of its space."""
    if not isinstance(name, str) or name not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {name!r}.")
    scheme, volumes = SCHEMES[name], SCHEMES["ccfv"]
    whole = isinstance(degree, Integral) and not isinstance(degree, bool)
    if scheme is volumes and not (whole and degree in (0, 1)):  # 1 is the argument's default
        raise InputError(
            f'degree={degree!r} does not apply to scheme="ccfv", which has one value for each '
            'cell. Leave it out, or use scheme="dg".'
        )
    if scheme is volumes or (whole and degree == 0 and not scheme.continuous):
        return volumes, 0
    if not (whole and degree in scheme.degrees):
        raise InputError(
            f"degree must be a whole number from {int(scheme.continuous)} to "
            f'{scheme.degrees[-1]} for scheme="{name}", not {degree!r}.'
        )
    return scheme, int(degree)


def _equation(pde: ConvectionDiffusion, degree: int, penalty: float) -> tuple[Equation, bool]:
    """The checked data and the measures for a degree, and whether A is singular anywhere."""
    mesh, sampler, boundary = pde.mesh, pde._sampler, pde._boundary
    A = pde.diffusion
    fill = checks.check_diffusion(A, sampler)
    identity = ufl.Identity(sampler.dim) if A.ufl_shape else 1
    # One degree more than the solution's keeps the order, even that of div b.
    b, c, f = (each.expression(degree + 1) for each in (pde._velocity, pde._reaction, pde._source))
    for name, value in (("velocity", b), ("reaction", c), ("source", f)):
        checks.check_finite(name, value, sampler)
    boundary.check()

    # UFL's own estimate grows without need with every quotient and every coefficient.
    curvature = mesh.ufl_domain().ufl_coordinate_element().degree - 1
    rule = {"quadrature_degree": 2 * (degree + curvature) if degree else 1}
    equation = Equation(
        A=A,
        A_energy=A + sampler.cellwise(fill) * identity,
        b=b,
        c=c,
        f=f,
        dirichlet=boundary.expressions(boundary.dirichlet, degree),
        flux=boundary.expressions(boundary.flux, degree),
        penalty=fem.Constant(mesh, penalty),
        dx=ufl.Measure("dx", mesh, metadata=rule),
        dS=ufl.Measure("dS", mesh, metadata=rule),
        ds=ufl.Measure("ds", mesh, metadata=rule, subdomain_data=boundary.tags),
    )
    return equation, anywhere(sampler.comm, fill.any())


def _check_penalty(penalty: Any) -> None:
    if (
        isinstance(penalty, bool)
        or not isinstance(penalty, Real)
        or not 0 < float(penalty) < math.inf
    ):
        raise InputError(f"penalty must be a positive number, such as 3, not {penalty!r}.")
