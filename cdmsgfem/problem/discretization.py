"""From a problem and the name of a scheme to UFL forms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import ufl
from dolfinx import fem

from cdmsgfem import limits
from cdmsgfem.errors import InputError
from cdmsgfem.forms import ccfv, cg, dg, supg
from cdmsgfem.forms.equation import Equation
from cdmsgfem.parallel import anywhere
from cdmsgfem.problem import cautions, checks
from cdmsgfem.problem.description import ConvectionDiffusion
from cdmsgfem.problem.strong import strong_conditions

SCHEMES = ("dg", "ccfv", "cg", "supg")
HIGHEST_DEGREE = 20  # far beyond what compiles in reasonable time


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
    _check_arguments(pde, scheme, degree, penalty)
    mesh, sampler = pde.mesh, pde._sampler
    degree = 0 if scheme == "ccfv" else int(degree)
    discontinuous = scheme in ("dg", "ccfv")
    if discontinuous:
        checks.check_ghosts(mesh, scheme)
    limits.require_space(mesh, degree, discontinuous)
    eq, degenerate = _equation(pde, degree)

    if degree == 0:
        cautions.warn_of_skewness(eq.A, sampler)
        V = sampler.space(0)
        a, L, energy = ccfv.forms(V, eq)
    elif scheme == "dg":
        V = fem.functionspace(mesh, ("DG", degree))
        a, L, energy = dg.forms(V, eq, fem.Constant(mesh, float(penalty)))
    else:
        if scheme == "cg":
            cautions.warn_of_oscillations(eq.A, eq.b, degree, sampler)
        V = fem.functionspace(mesh, ("Lagrange", degree))
        a, L, energy = (cg if scheme == "cg" else supg).forms(V, eq)
    bcs = [] if discontinuous else strong_conditions(V, pde._boundary, eq, degenerate)
    return Discretization(V, a, L, bcs, energy)


def _equation(pde: ConvectionDiffusion, degree: int) -> tuple[Equation, bool]:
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
        dx=ufl.Measure("dx", mesh, metadata=rule),
        dS=ufl.Measure("dS", mesh, metadata=rule),
        ds=ufl.Measure("ds", mesh, metadata=rule, subdomain_data=boundary.tags),
    )
    return equation, anywhere(sampler.comm, fill.any())


def _check_arguments(pde: Any, scheme: Any, degree: Any, penalty: Any) -> None:
    if not isinstance(pde, ConvectionDiffusion):
        raise InputError(f"pde must be a ConvectionDiffusion, not a {type(pde).__name__}.")
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {scheme!r}.")
    lowest, highest = int(scheme in ("cg", "supg")), 1 if scheme == "ccfv" else HIGHEST_DEGREE
    whole = isinstance(degree, Integral) and not isinstance(degree, bool)
    if not (whole and lowest <= degree <= highest):
        if scheme == "ccfv":
            raise InputError(
                f'degree={degree!r} does not apply to scheme="ccfv", which has one value for each '
                'cell. Leave it out, or use scheme="dg".'
            )
        raise InputError(
            f'degree must be a whole number from {lowest} to {highest} for scheme="{scheme}", '
            f"not {degree!r}."
        )
    if (
        isinstance(penalty, bool)
        or not isinstance(penalty, Real)
        or not 0 < float(penalty) < math.inf
    ):
        raise InputError(f"penalty must be a positive number, such as 3, not {penalty!r}.")
