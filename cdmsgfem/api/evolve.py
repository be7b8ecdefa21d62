"""From a described problem and an initial state to its solutions over time."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from cdmsgfem.api.restart import resume, starting_state
from cdmsgfem.api.solve import bounds_of, compensator_of, system_of
from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.lifetime import cleanup_for
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.options import Options, checked_positive
from cdmsgfem.output.atomic_write import PathName
from cdmsgfem.output.series import TimeSeries
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport, for_each
from cdmsgfem.results.compensation import Compensation, Compensator, Root
from cdmsgfem.results.solution import Solution, solution_of
from cdmsgfem.results.species import ReactiveSolution
from cdmsgfem.results.state import State
from cdmsgfem.results.totals import BudgetTotals
from cdmsgfem.runtime.progress import progress_bar
from cdmsgfem.solvers.bounded_states import BoundedStates
from cdmsgfem.solvers.linear import Controls, no_solve
from cdmsgfem.solvers.newton import Newton
from cdmsgfem.solvers.runge_kutta import Stage
from cdmsgfem.solvers.stepper import Stepper

RENEWAL = 1.1  # the growth of the time elapsed, after which the totals learn anew of the rounding


def evolve(
    pde: ConvectionDiffusion | ReactiveTransport,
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
    bounds: Any = None,
) -> Iterator[Any]:
    """Follow s ∂u/∂t + div(−A∇u + bu) + cu = f in time. Collective.

    Args:
        pde: The problem, or a model of several species. Its data depend on time as Tables, as
            functions of (x, t), or through the ``clock``.
        initial: u at the first of the times: any scalar value, a Solution, or the path of a
            ``.pvd`` series on this mesh that has a frame at that time. A model also takes a
            mapping by species.
        times: The start, and the later times, on which the steps land.
        dt: The longest step, of order two. Without it the steps adapt, and are of order four.
        time_tolerance: Adaptive steps keep each frame within ten times this share of its range.
        clock: A Constant that is set to the time.
        output: A ``.pvd`` file, which is whole after every frame. Its frames before the start stay,
            and the new ones replace the others.
        scheme, degree, penalty, options, rtol, max_iterations, bounds: As in ``solve``.

    Returns:
        An iterator of the Solution, or of a model's ReactiveSolution, at each of the times.

    Raises:
        InputError: For bad data or arguments.
        ConvergenceError: If shorter steps do not help. It holds the last state.

    Note:
        A step is shorter than ``dt`` where it fails, where the data have an event or vary too fast
        for it, and where a mode grows by more than a quarter within it.

        "dg" and "ccfv" project the initial value in each cell. "cg" and "supg" take it at the
        nodes, and impose the Dirichlet data from the first step on.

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

    model = DiscreteModel(pde, scheme, degree, penalty, Timeline(frames[0], clock))
    given, first = for_each(pde, "initial", initial), model.problems[0]
    limits = bounds_of(pde, bounds, first)
    series = None if output is None else TimeSeries(output, model.comm)
    start = list(map(starting_state, given, model.problems, model.names))
    if series:
        resume(series, given, start, first, frames[-1])

    # An abandoned generator is closed at a different moment on each rank, too early to destroy.
    owner = _Run()
    cleanup = cleanup_for(owner, model.comm)
    system = system_of(model, cleanup, steady=False)
    u, bounded = (
        np.array([owned_part(each.x) for each in start]),
        BoundedStates(system, limits, cleanup),
    )
    for k, limiter in bounded.limiters.items():
        if not isinstance(given[k], Solution | str | os.PathLike):  # which may have overshot
            limiter.check_initial(u[k])
    compensator = compensator_of(model, controls)
    if dt is None:  # the error of the solves must stay well below that of the steps
        controls = replace(controls, rtol=rtol * min(1e4 * time_tolerance, 1.0))
    newton, duration = Newton(system, controls, cleanup), frames[-1] - frames[0]
    try:
        stepper = Stepper(newton, u, bounded, dt, float(time_tolerance), duration)
    except ConvergenceError as error:
        raise InputError(f"initial cannot be brought within the bounds. {error}") from None
    return _frames(stepper, system, compensator, frames, series, cleanup, owner)


class _Run:
    """Lives as long as the iterator of the frames does."""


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
    system: System,
    compensator: Compensator,
    times: list[float],
    series: TimeSeries | None,
    cleanup: ExitStack,
    owner: _Run,
) -> Iterator[Any]:
    model, has_laws = system.model, system.model.has_laws
    data = model.with_state(system.data, stepper.state[0])
    terms, totals = compensator.terms, BudgetTotals(compensator, data)
    report, renewed, last = no_solve(system.V, "the initial state"), 0.0, list[Stage]()

    def compensation_of(stages: list[Stage]) -> Compensation:
        found = stages[-1].state[0], stepper.state[0], stages[-1].slope
        root = Root(*found, *stepper.last_stage(stages), system.law_sizes())
        return Compensation(compensator, root)

    with progress_bar(system.comm, "time", 100, "%") as bar:
        for time in times:
            if time > stepper.time:
                for stages in stepper.steps(time):
                    elapsed = stepper.time - times[0]
                    if elapsed > RENEWAL * renewed:
                        totals.last, renewed = compensation_of(stages), elapsed
                    for stage in stages:
                        data = model.with_state(stage.data, stage.state[0])
                        totals.add(stage.weight, stage.state[0], stage.slope, data)
                    if stepper.moves:
                        totals.move(*stepper.moves)
                    h = sum(stage.weight for stage in stages)
                    bar.set_postfix_str(f"t = {stepper.time:.4g}, step {h:.2g}", refresh=False)
                    bar.update(int(100 * (elapsed / (times[-1] - times[0]))) - bar.n)
                    last = stages
                totals.last = compensation_of(last) if last else None
                report = stepper.report()
            functions, solutions = system.functions(stepper.state[0]), {}
            if series:
                series.write(functions.values(), time)
            if time == times[-1]:
                cleanup.close()
            so_far = totals.copy()
            for k, (name, u) in enumerate(functions.items()):
                rate = last[-1].slope[:, k] if last else None
                state = State(
                    u, terms[k], data, rate=rate, totals=so_far, compensation=totals.last, place=k
                )
                solutions[name] = solution_of(state, report, time)
            yield ReactiveSolution(solutions, report, time) if has_laws else solutions["u"]
