"""Where a run starts: from a value or from a frame, and in a new series or the one it goes on."""

from __future__ import annotations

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
    output: TimeSeries, initial: list[Any], start: list[fem.Function], problem: DiscreteProblem
) -> None:
    """If the species' start came from the output, keep its frames up to there. Collective."""
    comm, time = problem.mesh.comm, problem.timeline.time
    for path in (each for each in initial if isinstance(each, str | os.PathLike)):
        if output.would_replace(saved := SavedSeries(path, comm)):
            output.resume(saved, time)
            return
    if all(isinstance(each, Solution | fem.Function) for each in initial):
        with suppress(InputError):  # there is no such frame, so this is a new run
            saved = SavedSeries(output.path, comm)
            is_first = (frame := saved.frame_at(time)) == next(iter(saved.frames))
            if not is_first and all(
                _same(u, u.x.array, restored(frame, u.name, problem).x.array) for u in start
            ):
                output.resume(saved, time)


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
