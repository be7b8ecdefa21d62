"""Dirichlet conditions imposed on the nodes of a continuous space."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.errors import InputError
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.terms import normal_diffusion
from cdmsgfem.problem.boundary import Boundary, Part
from cdmsgfem.problem.formula import Formula
from cdmsgfem.problem.sampling import Sampler, point_text
from cdmsgfem.problem.values import contains
from cdmsgfem.runtime.parallel import together

ROUNDING = 1e-12


def strong_conditions(
    V: fem.FunctionSpace, boundary: Boundary, eq: Equation, degenerate: bool
) -> list[fem.DirichletBC]:
    """One condition for each part, on disjoint nodes; later parts take the shared ones.

    If A is ``degenerate``, faces that neither diffusion nor the wind enters by are left free.
    Data there would overdetermine the equation, and the weak conditions of DG ignore them too.
    """
    sampler = boundary.sampler
    taken = np.zeros(0, dtype=np.int32)
    conditions = []
    for part in reversed(boundary.dirichlet):
        facets = _entered(part.facets, eq, sampler) if degenerate else part.facets
        dofs = np.setdiff1d(fem.locate_dofs_topological(V, sampler.dim - 1, facets), taken)
        taken = np.union1d(taken, dofs)
        conditions.append(_condition(V, part, dofs, sampler))
    return conditions[::-1]


def _entered(facets: NDArray, eq: Equation, sampler: Sampler) -> NDArray:
    """The facets with nᵀAn > 0 or b·n < 0."""
    n = ufl.FacetNormal(sampler.mesh)
    size = ufl.tr(eq.A) if eq.A.ufl_shape else eq.A
    diffusive = normal_diffusion(eq.A, n) - ROUNDING * size
    inflow = -ufl.dot(eq.b, n) - np.sqrt(ROUNDING) * ufl.sqrt(ufl.dot(eq.b, eq.b))
    return facets[sampler.on_faces(ufl.max_value(diffusive, inflow), sampler.faces(facets)) > 0]


def _condition(
    V: fem.FunctionSpace, part: Part, dofs: NDArray, sampler: Sampler
) -> fem.DirichletBC:
    g = part.value
    if isinstance(g, Formula):
        values = fem.Function(V)
        with together(sampler.comm):
            values.x.array[dofs] = g(V.tabulate_dof_coordinates()[dofs].T)
        return fem.dirichletbc(values, dofs)
    if isinstance(g, fem.Constant):
        return fem.dirichletbc(g, dofs, V)
    if isinstance(g, fem.Function) and g.ufl_element() == V.ufl_element():
        # Pairing the two spaces' nodes keeps the user's Function live.
        own = np.empty(len(g.x.array), dtype=np.int32)
        own[V.dofmap.list] = g.function_space.dofmap.list
        return fem.dirichletbc(g, [dofs, own[dofs]], V)
    if contains(g, ufl.classes.GeometricFacetQuantity):
        raise InputError(f'{part.name} uses a face normal, which nodes lack. Use scheme="dg".')

    values = fem.Function(V)
    expression = fem.Expression(g, V.element.interpolation_points, comm=sampler.comm)
    touching = sampler.cells[np.isin(V.dofmap.list, dofs).any(axis=1)]
    # Where g jumps between cells, the cells on the part have the last word.
    for cells in (touching, np.unique(sampler.faces(part.facets)[:, 0])):
        values.interpolate(expression, cells)
    values.x.scatter_forward()
    with together(sampler.comm):
        bad = dofs[~np.isfinite(values.x.array[dofs])]
        if len(bad):
            where = point_text(V.tabulate_dof_coordinates()[bad[0], : sampler.dim])
            raise InputError(f"{part.name} is NaN or infinite at {where}. Give finite values.")
    return fem.dirichletbc(values, dofs)
