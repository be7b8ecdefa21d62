"""Continuous Galerkin, without stabilisation. Dirichlet conditions are imposed strongly."""

from __future__ import annotations

import ufl

from cdmsgfem.forms import terms
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.scheme import Scheme


def forms(V: ufl.FunctionSpace, eq: Equation) -> Forms:
    """The scheme on a Lagrange space."""
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.ufl_domain())
    a = (
        terms.diffusion(u, v, eq.A, eq.dx)
        + terms.convection(u, v, eq.b, eq.dx)
        + terms.reaction(u, v, eq.c, eq.dx)
        + terms.outflow(u, v, eq.b, n, eq.ds)
    )
    return Forms(a, terms.load(v, eq), energy=terms.diffusion(u, v, eq.A_energy, eq.dx))


SCHEME = Scheme(forms, continuous=True, stabilised=False)
