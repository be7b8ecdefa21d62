"""σ = −A∇u + bu in a Raviart-Thomas space, with the scheme's own fluxes through the faces."""

from __future__ import annotations

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.forms import balance
from cdmsgfem.problem.checks import check_ghosts
from cdmsgfem.problem.model import Model
from cdmsgfem.problem.points import jacobian_determinants, reference_centre
from cdmsgfem.assembly.vectors import assembled


def reconstruct(model: Model, u: fem.Function, rate: fem.Function | None) -> fem.Function:
    """The flux of a solution of degree p, with normal components of that degree. Collective.

    For a discontinuous u that solves its equation with this ∂u/∂t, div σ is the projection of
    f − cu − s ∂u/∂t on the scheme's space. No global system is solved.
    """
    check_ghosts(model.mesh, "flux()")
    eq, R = model.equation, _space(model)
    sigma = fem.Function(R, name="flux")
    inner = R.element.basix_element.entity_dofs[-1][0]

    # The traces of the basis on a face are orthogonal, so that their Gram matrix is diagonal.
    sigma.x.array[:] = 1
    diagonal = assembled(fem.form(balance.trace_moments(sigma, R, eq))).array
    moments = assembled(fem.form(balance.normal_moments(u, R, eq, model.scheme))).array
    if inner:
        in_cells = -eq.A * ufl.grad(u) + eq.b * u
        sigma.interpolate(fem.Expression(in_cells, R.element.interpolation_points, model.mesh.comm))
    on_faces = np.ones(len(moments), dtype=bool)
    on_faces[R.dofmap.list[:, inner]] = False
    sigma.x.array[on_faces] = moments[on_faces] / diagonal[on_faces]
    sigma.x.scatter_forward()

    if inner and rate is not None and not model.scheme.continuous:
        missing = assembled(fem.form(balance.missing_divergence(sigma, u, rate, model.V, eq)))
        _add_divergence(sigma, inner, missing.array[model.V.dofmap.list], model)
    return sigma


def _space(model: Model) -> fem.FunctionSpace:
    cell, degree = model.mesh.basix_cell(), model.degree + 1
    if model.sampler.dim == 1:  # where H(div) is H¹
        return fem.functionspace(model.mesh, basix.ufl.element("P", cell, degree, shape=(1,)))
    element = basix.ufl.element("RT", cell, degree, basix.LagrangeVariant.legendre)
    return fem.functionspace(model.mesh, element)


def _add_divergence(sigma: fem.Function, inner: list[int], moments: NDArray, model: Model) -> None:
    """Add these moments to div σ, by the least change inside each cell. Their mean must vanish.

    Under the Piola map, ∫ v div τ is the same in all cells but for the sign of det J.
    """
    mesh, R = model.mesh, sigma.function_space
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * model.degree)
    slopes = R.element.basix_element.tabulate(1, points)[1:, :, inner]
    tests = model.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    divergence = np.einsum("p,pi,kpjk->ij", weights, tests, slopes)
    signs = np.sign(jacobian_determinants(mesh, model.sampler.cells, reference_centre(mesh)))
    change = moments @ np.linalg.pinv(divergence, 1e-10).T
    sigma.x.array[R.dofmap.list[:, inner]] += signs * change
    sigma.x.scatter_forward()
