"""Where a run starts: from a value or from a frame, and which saved frames it keeps."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest
from cdmsgfem.discrete.initial import initial_state
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.errors import InputError
from cdmsgfem.output.frames import read_field
from cdmsgfem.output.series import SavedSeries, TimeSeries
from cdmsgfem.results.solution import Solution

SAME = 1e-12  # of |u|: the rounding on the way to the file's nodes and back


def starting_state(
    initial: Any, problem: DiscreteProblem, name: str = "u", argument: str = "initial"
) -> fem.Function:
    """u at the present time, from a value, a Solution or a series. Collective."""
    if isinstance(initial, str | os.PathLike):
        saved = SavedSeries(initial, problem.mesh.comm)
        return restored(saved.frame_at(problem.timeline.time), name, problem)
    u = initial_state(initial.u if isinstance(initial, Solution) else initial, problem, argument)
    u.name = name
    return u


def resume(
    output: TimeSeries,
    initial: list[Any],
    start: list[fem.Function],
    problem: DiscreteProblem,
    end: float = math.inf,
) -> None:
    """Have a run keep the frames of its output that precede its start. Collective.

    The frame at the start is kept too if the run starts from it. A run that would ``end`` before
    the first frame replaces none, and is refused.
    """
    comm, time, saved = problem.mesh.comm, problem.timeline.time, output.saved()
    if saved and saved.before(time):
        output.resume(saved, time, keep_start=_starts_from(saved, start, problem))
        return
    for path in (each for each in initial if isinstance(each, str | os.PathLike)):
        if output.would_replace(source := SavedSeries(path, comm)):
            output.resume(source, time, keep_start=True)
            return
    if saved and saved.after(end) == saved.frames:
        raise InputError(
            f"The series '{output.path}' begins at t = {min(saved.frames.values()):.12g}, after "
            "the end of this run, and would lose its frames. Choose another output, or delete it."
        )


def _starts_from(saved: SavedSeries, start: list[fem.Function], problem: DiscreteProblem) -> bool:
    """Whether a series has a frame at the present time that holds the starting state."""
    with suppress(InputError):  # it has none, or that of another mesh or other species
        frame = saved.frame_at(problem.timeline.time)
        return all(_same(u, u.x.array, restored(frame, u.name, problem).x.array) for u in start)
    return False


def restored(frame: Path, name: str, problem: DiscreteProblem) -> fem.Function:
    """A frame's field, exactly if the scheme's space holds it, or else as any value. Collective."""
    field, u = read_field(frame, name, problem.mesh), fem.Function(problem.V, name=name)
    nodes, values = problem.V.dofmap.list, _at_nodes(field, problem.V)
    u.x.array[nodes] = values
    u.x.scatter_forward()
    saved = field.x.array[field.function_space.dofmap.list]
    # Two functions may agree at the nodes of the lower degree, and yet differ.
    if _same(u, saved, _at_nodes(u, field.function_space)) and _same(u, u.x.array[nodes], values):
        return u
    u = initial_state(field, problem)
    u.name = name
    return u


def _at_nodes(function: fem.Function, space: fem.FunctionSpace) -> NDArray:
    """By cell, the values at the nodes of a space. At a node that both have, no bit changes."""
    own = function.function_space
    basis = own.element.basix_element.tabulate(0, space.element.interpolation_points)[0, :, :, 0]
    basis = np.where(np.abs(basis - basis.round()) < 1e-14, basis.round(), basis)
    return function.x.array[own.dofmap.list] @ basis.T


def _same(u: fem.Function, first: NDArray, second: NDArray) -> bool:
    comm = u.function_space.mesh.comm
    return largest(comm, (first - second).ravel()) <= SAME * largest(comm, first.ravel())
