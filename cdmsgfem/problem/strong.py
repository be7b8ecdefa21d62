"""Dirichlet conditions imposed on the nodes of a continuous space."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.errors import InputError
from cdmsgfem.forms.terms import normal_diffusion
from cdmsgfem.problem.boundary import Boundary, Part
from cdmsgfem.problem.formula import Formula
from cdmsgfem.problem.sampling import Sampler, point_text
from cdmsgfem.problem.timeline import Timeline
from cdmsgfem.problem.values import contains
from cdmsgfem.runtime.parallel import anywhere, together, warn

ROUNDING = 1e-12


def fixed_faces(boundary: Boundary, A: Expr, b: Expr | None, degenerate: bool) -> NDArray:
    """Which of the boundary's facets take their Dirichlet data strongly. Collective.

    If A is ``degenerate``, those are the faces with nᵀAn > 0 or b·n < 0: data on the others would
    overdetermine the equation. A wind that may yet change is given as None, and fixes no face.
    """
    sampler = boundary.sampler
    fixed = np.isin(boundary.marks, [part.tag for part in boundary.parts["dirichlet"]])
    if degenerate and boundary.parts["dirichlet"]:
        n = ufl.FacetNormal(sampler.mesh)
        entry = normal_diffusion(A, n) - ROUNDING * (ufl.tr(A) if A.ufl_shape else A)
        if b is not None:
            inflow = -ufl.dot(b, n) - np.sqrt(ROUNDING) * ufl.sqrt(ufl.dot(b, b))
            entry = ufl.max_value(entry, inflow)
        fixed[fixed] = sampler.on_faces(entry, sampler.faces(boundary.facets[fixed])) > 0
    return fixed


def warn_of_freed_faces(boundary: Boundary, fixed: NDArray, A: Expr, b: Expr) -> bool:
    """Warn if the data have changed so that some ``fixed`` faces should be free. Collective."""
    comm = boundary.sampler.comm
    if freed := anywhere(comm, np.any(fixed & ~fixed_faces(boundary, A, b, degenerate=True))):
        warn(
            comm,
            "dirichlet: some faces have lost their diffusion or their inflow, but keep the strong "
            'condition that they had at the start, so u may oscillate there. Use scheme="dg", or '
            "give a wind that will turn as a Constant of your own.",
        )
    return freed


def strong_conditions(
    V: fem.FunctionSpace, boundary: Boundary, fixed: NDArray, timeline: Timeline
) -> list[fem.DirichletBC]:
    """One condition for each part, on disjoint nodes; later parts take the shared ones."""
    sampler = boundary.sampler
    taken = np.zeros(0, dtype=np.int32)
    conditions = []
    for part in reversed(boundary.parts["dirichlet"]):
        facets = boundary.facets[fixed & (boundary.marks == part.tag)]
        dofs = np.setdiff1d(fem.locate_dofs_topological(V, sampler.dim - 1, facets), taken)
        taken = np.union1d(taken, dofs)
        conditions.append(_condition(V, part, dofs, sampler, timeline))
    return conditions[::-1]


def _condition(
    V: fem.FunctionSpace, part: Part, dofs: NDArray, sampler: Sampler, timeline: Timeline
) -> fem.DirichletBC:
    (g,) = part.values
    if isinstance(g, fem.Constant):
        return fem.dirichletbc(g, dofs, V)
    if isinstance(g, fem.Function) and g.ufl_element() == V.ufl_element():
        # Pairing the two spaces' nodes keeps the user's Function live.
        own = np.empty(len(g.x.array), dtype=np.int32)
        own[V.dofmap.list] = g.function_space.dofmap.list
        return fem.dirichletbc(g, [dofs, own[dofs]], V)

    values, x = fem.Function(V), V.tabulate_dof_coordinates()[dofs]
    if isinstance(g, Formula):

        def evaluate(t: float) -> None:
            with together(sampler.comm):
                values.x.array[dofs] = g(x.T, t)

        timeline.sample(values, evaluate, g.timed)
        return fem.dirichletbc(values, dofs)
    if contains(g, ufl.classes.GeometricFacetQuantity):
        raise InputError(f'{part.name} uses a face normal, which nodes lack. Use scheme="dg".')

    expression = fem.Expression(g, V.element.interpolation_points, comm=sampler.comm)
    touching = sampler.cells[np.isin(V.dofmap.list, dofs).any(axis=1)]
    on_part = np.unique(sampler.faces(part.facets)[:, 0])

    def interpolate(_: float) -> None:
        # Where g jumps between cells, the cells on the part have the last word.
        for cells in (touching, on_part):
            values.interpolate(expression, cells)
        values.x.scatter_forward()
        with together(sampler.comm):
            finite = np.isfinite(values.x.array[dofs])
            if not finite.all():
                where = point_text(x[finite.argmin(), : sampler.dim])
                raise InputError(f"{part.name} is NaN or infinite at {where}. Give finite values.")

    timeline.follow(interpolate)
    return fem.dirichletbc(values, dofs)
