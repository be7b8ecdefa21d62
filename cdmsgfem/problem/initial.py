"""An initial state, from any kind of value."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from cdmsgfem.problem.checks import check_finite
from cdmsgfem.problem.coefficient import Coefficient
from cdmsgfem.problem.formula import Formula
from cdmsgfem.problem.model import Model
from cdmsgfem.problem.timeline import Timeline
from cdmsgfem.assembly.vectors import summed
from cdmsgfem.runtime.parallel import together


def initial_state(given: Any, model: Model) -> fem.Function:
    """The value in the scheme's space, at the present time. Collective.

    A discontinuous space takes its projection in each cell, so that jumps along faces stay sharp.
    A continuous one takes its values at the nodes, and where it jumps their mean.
    """
    V, sampler, t = model.V, model.sampler, model.timeline.time
    initial = Coefficient("initial", given, model.data.domain, sampler, [()])
    u, continuous = fem.Function(V, name="u"), model.scheme.continuous
    if continuous and initial.keys is None and isinstance(formula := initial.values[0], Formula):
        x = V.tabulate_dof_coordinates().T
        with together(sampler.comm):
            u.x.array[:] = formula(x, t)
        return u

    value = initial.expression(model.degree + 1, Timeline(t))
    if isinstance(value, fem.Constant):
        u.x.array[:] = value.value
    elif continuous:
        cells = sampler.cells[: sampler.owned]
        expression = fem.Expression(value, V.element.interpolation_points, sampler.comm)
        meeting = fem.Function(V).x
        if len(cells):
            np.add.at(u.x.array, V.dofmap.list[cells], expression.eval(model.mesh, cells))
            np.add.at(meeting.array, V.dofmap.list[cells], 1.0)
        u.x.array[:] = summed(u.x).array / summed(meeting).array
    else:
        projection = fem.Function(sampler.space(model.degree))
        if not isinstance(value, fem.Function):
            points = projection.function_space.element.interpolation_points
            value = fem.Expression(value, points, sampler.comm)
        projection.interpolate(value)
        u.interpolate(projection)
    u.x.scatter_forward()
    check_finite("initial", u, sampler)
    return u
