"""From a problem and the name of a scheme to UFL forms."""

from __future__ import annotations

from dataclasses import dataclass

import ufl
from dolfinx import fem

from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion


@dataclass(frozen=True)
class Discretization:
    """Find u in V, subject to ``bcs``, with a(u, v) = L(v) for all v.

    ``energy`` is the symmetric, positive semi-definite form of the local eigenproblems.
    In time, the equation is m(∂u/∂t, v) + a(u, v) = L(v).
    """

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    energy: ufl.Form
    m: ufl.Form | None = None


def discretize(
    pde: ConvectionDiffusion, scheme: str = "dg", degree: int = 1, penalty: float = 3.0
) -> Discretization:
    """The forms of a scheme, once the present values of the data are checked. Collective.

    ``"dg"`` is the weighted interior penalty method with upwinding, and ``penalty`` its α. Of
    degree 0 it is ``"ccfv"``, cell-centred finite volumes. ``"cg"`` is continuous Galerkin, and
    ``"supg"`` the same with streamline stabilisation. Bad data or arguments raise ``InputError``.
    """
    problem = DiscreteProblem(pde, scheme, degree, penalty)
    a, L, energy, m = problem.forms
    return Discretization(problem.V, a, L, problem.bcs, energy, m)
