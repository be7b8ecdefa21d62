"""An initial state, from any kind of value."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from cdmsgfem.assembly.vectors import summed
from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.sampling import set_cells
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.runtime.parallel import together


def initial_state(given: Any, problem: DiscreteProblem, argument: str = "initial") -> fem.Function:
    """The value in the scheme's space, at the present time. Collective.

    A discontinuous space takes its projection in each cell, so that jumps along faces stay sharp.
    A continuous one takes its values at the nodes, and where it jumps their mean.
    """
    V, sampler, t = problem.V, problem.sampler, problem.timeline.time
    initial = Coefficient(argument, given, problem.data.domain, sampler, [()])
    u, continuous = fem.Function(V, name="u"), problem.scheme.continuous
    if continuous and initial.keys is None and isinstance(formula := initial.values[0], Formula):
        with together(sampler.comm):
            u.x.array[:] = formula(V.tabulate_dof_coordinates().T, t)
        return u

    value, cells = initial.expression(problem.degree + 1, Timeline(t)), sampler.cells
    if isinstance(value, fem.Constant):
        u.x.array[:] = value.value
    elif continuous:
        nodes, meeting = V.dofmap.list[: sampler.owned], fem.Function(V).x
        evaluate = sampler.evaluator(value, V.element.interpolation_points)
        np.add.at(u.x.array, nodes, evaluate(cells[: sampler.owned]))
        np.add.at(meeting.array, nodes, 1.0)
        u.x.array[:] = summed(u.x).array / summed(meeting).array
    else:
        legendre = sampler.space(problem.degree).element.basix_element
        at_nodes = legendre.tabulate(0, V.element.interpolation_points)[0, :, :, 0]
        values = sampler.evaluator(value, legendre.points)(cells)
        set_cells(u, cells, values @ (at_nodes @ legendre.interpolation_matrix).T)
    u.x.scatter_forward()
    with together(sampler.comm):
        message = f"{argument} is NaN or infinite {{}}. Give finite values."
        sampler.refuse(~np.isfinite(u.x.array)[V.dofmap.list], cells, message)
    return u
