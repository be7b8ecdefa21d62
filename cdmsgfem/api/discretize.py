"""From a problem and the name of a scheme to UFL forms."""

from __future__ import annotations

from dataclasses import dataclass

import ufl
from dolfinx import fem

from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion


@dataclass(frozen=True)
class Discretization:
    """Find u in V, subject to ``bcs``, with m(∂u/∂t, v) + a(u, v) = L(v) for all v.

    Attributes:
        V: The function space.
        a, L: The bilinear and the linear form.
        bcs: The strong Dirichlet conditions, which only continuous schemes have.
        energy: The symmetric, positive semi-definite form of the local eigenproblems.
        m: The storage's form, which a steady problem leaves out.
    """

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    energy: ufl.Form
    m: ufl.Form


def discretize(
    pde: ConvectionDiffusion, scheme: str = "dg", degree: int = 1, penalty: float = 3.0
) -> Discretization:
    """The forms of a scheme, once the present values of the data are checked. Collective.

    Args:
        pde: The problem.
        scheme: "dg" is the weighted interior penalty method with upwinding, and of degree 0 "ccfv",
            cell-centred finite volumes. "cg" is continuous Galerkin, and "supg" the same with
            streamline stabilisation.
        degree: That of the polynomials.
        penalty: The factor α of the penalty on jumps, which distorted cells and a varying A raise
            further. From 3 up "dg" is stable on any mesh, and below it can be unstable.

    Returns:
        The space, the UFL forms and the strong conditions, for any solver of DOLFINx.

    Raises:
        InputError: For bad data or arguments.

    Example:
        >>> import cdmsgfem as cd
        >>> pde = cd.ConvectionDiffusion(cd.meshes.interval(2), diffusion=1, source=8, dirichlet=0)
        >>> forms = cd.discretize(pde, "cg")
        >>> u = cd.LinearProblem(forms.a, forms.L, bcs=forms.bcs).solve()
        >>> float(u.x.array.max().round(6))  # u = 4x(1 − x)
        1.0
    """
    problem = DiscreteProblem(pde, scheme, degree, penalty)
    a, L, energy, m = problem.forms
    return Discretization(problem.V, a, L, problem.bcs, energy, m)
