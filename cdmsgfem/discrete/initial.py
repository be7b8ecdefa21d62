"""An initial state, from any kind of value."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from cdmsgfem.assembly.vectors import extremes, summed
from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.points import reference_centre
from cdmsgfem.data.sampling import Sampler, chunks, set_cells
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.runtime.parallel import together

INSIDE = 1e-7  # the share of the way from a node to its cell's centre, at which that cell counts
JUMP = 1e-4  # of the range: a change within that distance


def initial_state(given: Any, problem: DiscreteProblem, argument: str = "initial") -> fem.Function:
    """The value in the scheme's space, at the present time. Collective.

    A discontinuous space takes its projection in each cell, so that jumps along faces stay sharp.
    A continuous one takes its values at the nodes, and where it jumps their mean.
    """
    V, sampler, t = problem.V, problem.sampler, problem.timeline.time
    initial = Coefficient(argument, given, problem.data.domain, sampler, [()])
    u, continuous = fem.Function(V, name="u"), problem.scheme.continuous
    if continuous and initial.keys is None and isinstance(formula := initial.values[0], Formula):
        return _at_nodes(formula, u, sampler, t)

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


def _at_nodes(formula: Formula, u: fem.Function, sampler: Sampler, t: float) -> fem.Function:
    """A function of x at the nodes. Where it jumps at one, the mean from the cells round it.

    The value at such a node itself, as on the rim of a disc, depends on the last bit of x.
    """
    V = u.function_space
    X, sums, counts = V.element.interpolation_points, fem.Function(V).x, fem.Function(V).x
    X = X + INSIDE * (reference_centre(V.mesh) - X)
    with together(sampler.comm):
        u.x.array[:] = formula(V.tabulate_dof_coordinates().T, t)
        nodes = V.dofmap.list[: sampler.owned].ravel()
        points = [sampler.points(run, X) for run in chunks(sampler.cells[: sampler.owned], len(X))]
        sums.array[:] = np.bincount(
            nodes, formula(np.hstack([np.zeros((3, 0)), *points]), t), len(sums.array)
        )
        counts.array[:] = np.bincount(nodes, minlength=len(counts.array))
    means, (least, most) = (
        summed(sums).array / summed(counts).array,
        extremes(sampler.comm, u.x.array),
    )
    jumps = np.abs(means - u.x.array) > JUMP * (most - least)
    u.x.array[jumps] = means[jumps]
    u.x.scatter_forward()
    return u
