"""From a described problem and an initial state to its solutions over time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from cdmsgfem.api.restart import starting_state
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.lifetime import cleanup_for
from cdmsgfem.driver.solver import compiling_ahead
from cdmsgfem.errors import InputError
from cdmsgfem.options import Options, checked_positive
from cdmsgfem.output.atomic_write import PathName
from cdmsgfem.output.series import TimeSeries
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.report import Report
from cdmsgfem.results.solution import Solution, solution_of
from cdmsgfem.results.state import State
from cdmsgfem.results.terms import BudgetTerms, BudgetTotals
from cdmsgfem.runtime.progress import progress_bar
from cdmsgfem.solvers.linear import Controls
from cdmsgfem.solvers.stages import StageSolver
from cdmsgfem.solvers.step_sizes import StepSizes
from cdmsgfem.solvers.stepper import Stepper

FEWEST_STEPS = 50  # of a run whose data depend on time, so that a calm start skips no event


def evolve(
    pde: ConvectionDiffusion,
    initial: Any,
    times: Iterable[float],
    *,
    dt: float | None = None,
    time_tolerance: float = 1e-3,
    clock: fem.Constant | None = None,
    output: PathName | None = None,
    scheme: str = "dg",
    degree: int = 1,
    penalty: float = 3.0,
    options: Options | None = None,
    rtol: float = 1e-8,
    max_iterations: int = 1000,
) -> Iterator[Solution]:
    """Follow s ∂u/∂t + div(−A∇u + bu) + cu = f in time. Collective.

    Args:
        pde: The problem. Its data depend on time as Tables, as functions of (x, t), or through
            the ``clock``.
        initial: u at the first of the times: any scalar value, a Solution, or the path of a
            ``.pvd`` series on this mesh that has a frame at that time.
        times: The start, and the later times, on which the steps land.
        dt: The longest step. Without it the steps adapt. One that fails is tried again, shorter.
        time_tolerance: The error of an adaptive step, over max u − min u so far.
        clock: A Constant that is set to the time.
        output: A ``.pvd`` file, which is whole after every frame. If ``initial`` came from it, its
            frames up to the start stay, and the new ones take the place of any later ones.
        scheme, degree, penalty, options, rtol, max_iterations: As in ``solve``.

    Returns:
        An iterator of the solution at each of the times.

    Raises:
        InputError: For bad data or arguments.
        ConvergenceError: If shorter steps do not help. It holds the last state.

    Example:
        >>> import cdmsgfem as cd
        >>> inlet = {"left": cd.Table([0, 0.1], [1, 0], steps=True)}
        >>> pde = cd.ConvectionDiffusion(cd.meshes.interval(50), diffusion=0.1, dirichlet=inlet)
        >>> [step.time for step in cd.evolve(pde, 0.0, [0, 0.5, 1])]
        [0.0, 0.5, 1.0]
    """
    controls = Controls(options, rtol, max_iterations)
    frames = checked_times(times)
    if checked_positive("time_tolerance", time_tolerance) >= 1:
        raise InputError(f"time_tolerance must lie between 0 and 1, not {time_tolerance!r}.")
    if dt is not None:
        dt = checked_positive("dt", dt)
        if dt < 64 * math.ulp(farthest := max(frames[0], frames[-1], key=abs)):
            raise InputError(f"dt={dt:g} is lost in rounding beside the time {farthest:g}.")
    if clock is not None and not (isinstance(clock, fem.Constant) and clock.ufl_shape == ()):
        raise InputError("clock must be a scalar Constant, such as fem.Constant(mesh, 0.0).")

    problem = DiscreteProblem(pde, scheme, degree, penalty, Timeline(frames[0], clock))
    series = None if output is None else TimeSeries(output, problem.mesh.comm)
    u = starting_state(initial, problem, series)
    longest = (frames[-1] - frames[0]) / FEWEST_STEPS if problem.timeline.varies else math.inf
    sizes = StepSizes(dt or longest, dt or longest)

    # An abandoned generator is closed at a different moment on each rank, too early to destroy.
    cleanup = cleanup_for(sizes, problem.mesh.comm)
    with compiling_ahead(problem.V):
        system = System(problem, cleanup, steady=False)
    solver = StageSolver(system, controls, cleanup)
    stepper = Stepper(solver, u, sizes, None if dt else float(time_tolerance))
    return _frames(stepper, State(u, BudgetTerms(problem), system.data), frames, series, cleanup)


def checked_times(times: Any) -> list[float]:
    """The times as numbers, which must be finite and increase."""
    try:
        values = np.asarray(list(times))
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or len(values) == 0:
        raise InputError(
            f"times must list the start and the later times, such as [0, 1], not {times!r:.60}."
        )
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise InputError("times has a NaN or infinite entry. Give finite times.")
    if len(wrong := np.flatnonzero(np.diff(values) <= 0)):
        k = wrong[0]
        raise InputError(f"times must increase, but {values[k + 1]:.12g} follows {values[k]:.12g}.")
    return values.tolist()


def _frames(
    stepper: Stepper,
    state: State,
    times: list[float],
    series: TimeSeries | None,
    cleanup: ExitStack,
) -> Iterator[Solution]:
    V, totals = state.u.function_space, BudgetTotals(state.terms, state.data)
    state = replace(state, totals=totals.copy())
    nothing = Report(
        True, 0, 0.0, (1.0,), V.dofmap.index_map.size_global, 0, 0, 0.0, 0.0, {}, "none"
    )
    report = replace(nothing, reason="the initial state", ranks=V.mesh.comm.size, error=0.0)
    with progress_bar(V.mesh.comm, "time", 100, "%") as bar:
        for time in times:
            if time > stepper.time:
                for stages in stepper.steps(time):
                    for stage in stages:
                        totals.add(*stage)
                    h = sum(stage.weight for stage in stages)
                    bar.set_postfix_str(f"t = {stepper.time:.4g}, step {h:.2g}", refresh=False)
                    done = (stepper.time - times[0]) / (times[-1] - times[0])
                    bar.update(int(100 * done) - bar.n)
                u, report = stepper.function(), stepper.report()
                state = State(u, state.terms, stage.data, rate=stage.slope, totals=totals.copy())
            if series:
                series.write(state.u, time)
            if time == times[-1]:
                cleanup.close()
            yield solution_of(state, report, time)
