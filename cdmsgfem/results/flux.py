"""σ = −A∇u + bu in a Raviart-Thomas space, with the scheme's own fluxes through the faces."""

from __future__ import annotations

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import assembled
from cdmsgfem.data.points import jacobian_determinants, reference_centre
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.forms import budget
from cdmsgfem.problem.checks import check_ghosts


def reconstruct(
    problem: DiscreteProblem, u: fem.Function, slopes: list[fem.Function]
) -> fem.Function:
    """The flux of a solution of degree p, with normal components of that degree. Collective.

    For a discontinuous u that solves its equation with these slopes, div σ is the projection of
    f − cu − s ∂u/∂t on the scheme's space. No global system is solved.
    """
    check_ghosts(problem.mesh, "flux()")
    eq, R = problem.equation, _space(problem)
    sigma = fem.Function(R, name="flux")
    inner = R.element.basix_element.entity_dofs[-1][0]

    # The traces of the basis on a face are orthogonal, so that their Gram matrix is diagonal.
    sigma.x.array[:] = 1
    diagonal = assembled(fem.form(budget.trace_moments(sigma, R, eq))).array
    moments = assembled(fem.form(budget.normal_moments(u, R, eq, problem.scheme))).array
    if inner:
        in_cells = -eq.A * ufl.grad(u) + eq.b * u
        sigma.interpolate(
            fem.Expression(in_cells, R.element.interpolation_points, problem.mesh.comm)
        )
    on_faces = np.ones(len(moments), dtype=bool)
    on_faces[R.dofmap.list[:, inner]] = False
    sigma.x.array[on_faces] = moments[on_faces] / diagonal[on_faces]
    sigma.x.scatter_forward()

    if inner and slopes and not problem.scheme.continuous:
        missing = assembled(fem.form(budget.missing_divergence(sigma, u, slopes, problem.V, eq)))
        _add_divergence(sigma, inner, missing.array[problem.V.dofmap.list], problem)
    return sigma


def _space(problem: DiscreteProblem) -> fem.FunctionSpace:
    cell, degree = problem.mesh.basix_cell(), problem.degree + 1
    if problem.sampler.dim == 1:  # where H(div) is H¹
        return fem.functionspace(problem.mesh, basix.ufl.element("P", cell, degree, shape=(1,)))
    element = basix.ufl.element("RT", cell, degree, basix.LagrangeVariant.legendre)
    return fem.functionspace(problem.mesh, element)


def _add_divergence(
    sigma: fem.Function, inner: list[int], moments: NDArray, problem: DiscreteProblem
) -> None:
    """Add these moments to div σ, by the least change inside each cell. Their mean must vanish.

    Under the Piola map, ∫ v div τ is the same in all cells but for the sign of det J.
    """
    mesh, R = problem.mesh, sigma.function_space
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * problem.degree)
    slopes = R.element.basix_element.tabulate(1, points)[1:, :, inner]
    tests = problem.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    divergence = np.einsum("p,pi,kpjk->ij", weights, tests, slopes)
    signs = np.sign(jacobian_determinants(mesh, problem.sampler.cells, reference_centre(mesh)))
    change = moments @ np.linalg.pinv(divergence, 1e-10).T
    sigma.x.array[R.dofmap.list[:, inner]] += signs * change
    sigma.x.scatter_forward()
