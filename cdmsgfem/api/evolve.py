"""From a described problem and an initial state to its solutions over time."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem

from cdmsgfem.api.restart import resume, starting_state
from cdmsgfem.api.solve import bounds_of
from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.coupled import CoupledSystem, DiscreteModel
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.lifetime import cleanup_for
from cdmsgfem.driver.solver import compiling_ahead
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.options import Options, checked_positive
from cdmsgfem.output.atomic_write import PathName
from cdmsgfem.output.series import TimeSeries
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport, for_each
from cdmsgfem.results.solution import Solution, solution_of
from cdmsgfem.results.species import ReactiveSolution
from cdmsgfem.results.state import State
from cdmsgfem.results.terms import BudgetTerms, BudgetTotals
from cdmsgfem.runtime.progress import progress_bar
from cdmsgfem.solvers.bounded_states import BoundedStates
from cdmsgfem.solvers.linear import Controls, no_solve
from cdmsgfem.solvers.reactive import ReactiveStageSolver
from cdmsgfem.solvers.sdirk import Stages
from cdmsgfem.solvers.stages import StageSolver
from cdmsgfem.solvers.step_sizes import StepSizes
from cdmsgfem.solvers.stepper import Stepper

FEWEST_STEPS = 50  # of a run whose data depend on time, so that a calm start skips no event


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
        dt: The longest step. Without it the steps adapt. One that fails is tried again, shorter.
        time_tolerance: The error of an adaptive step, over max u − min u so far.
        clock: A Constant that is set to the time.
        output: A ``.pvd`` file, which is whole after every frame. If ``initial`` came from it, its
            frames up to the start stay, and the new ones take the place of any later ones.
        scheme, degree, penalty, options, rtol, max_iterations, bounds: As in ``solve``.

    Returns:
        An iterator of the Solution, or of a model's ReactiveSolution, at each of the times.

    Raises:
        InputError: For bad data or arguments.
        ConvergenceError: If shorter steps do not help. It holds the last state.

    Note:
        A step's error is estimated against an embedded method of order one, in the maximum norm.
        The error at the end of a run is often near ``time_tolerance`` too, but larger where a
        narrow pulse travels many times its width. What diffusion or reaction damps within a step
        is no error, and nor is rounding up to 10⁻⁵ |u|. A step grows when it can triple, or after
        twelve steps when it can gain 30%, since each change of length changes the matrix.

        A step that fails is tried again at a quarter of its length, down to 10⁻⁴ of ``dt`` or of
        the way to the next frame. "dg" and "ccfv" project the initial value in each cell. "cg"
        and "supg" take it at the nodes, and impose the Dirichlet data from the first step on.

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

    timeline = Timeline(frames[0], clock)
    discrete: DiscreteProblem | DiscreteModel
    if isinstance(pde, ReactiveTransport):
        discrete = DiscreteModel(pde, scheme, degree, penalty, timeline)
        problems, names, given = (
            discrete.problems,
            discrete.names,
            for_each(pde, "initial", initial),
        )
    else:
        discrete = DiscreteProblem(pde, scheme, degree, penalty, timeline)
        problems, names, given = [discrete], ["u"], [initial]
    limits = bounds_of(pde, bounds, problems[0])
    series = None if output is None else TimeSeries(output, pde.mesh.comm)
    start = list(map(starting_state, given, problems, names))
    if series:
        resume(series, given, start, problems[0])
    longest = (frames[-1] - frames[0]) / FEWEST_STEPS if timeline.varies else math.inf
    sizes = StepSizes(dt or longest, dt or longest)

    # An abandoned generator is closed at a different moment on each rank, too early to destroy.
    cleanup = cleanup_for(sizes, pde.mesh.comm)
    solver: Stages
    with compiling_ahead(discrete.V):
        if isinstance(discrete, DiscreteModel):
            solver = ReactiveStageSolver(CoupledSystem(discrete, cleanup, False), controls, cleanup)
        else:
            solver = StageSolver(System(discrete, cleanup, steady=False), controls, cleanup)
    u = np.array([owned_part(each.x) for each in start])
    bounded = BoundedStates(solver.system, names, limits, cleanup)
    for k, limiter in bounded.limiters.items():
        if not isinstance(given[k], Solution | str | os.PathLike):  # which may have overshot
            limiter.check_initial(u[k])
    try:
        stepper = Stepper(solver, u, sizes, None if dt else float(time_tolerance), bounded)
    except ConvergenceError as error:
        raise InputError(f"initial cannot be brought within the bounds. {error}") from None
    return _frames(stepper, solver.system, frames, series, cleanup)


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
    system: System | CoupledSystem,
    times: list[float],
    series: TimeSeries | None,
    cleanup: ExitStack,
) -> Iterator[Any]:
    is_model, data = isinstance(system, CoupledSystem), system.data
    terms = [BudgetTerms(problem, is_model) for problem in system.problems]
    totals = [BudgetTotals(each, data) for each in terms]
    rates: Any = [None] * len(terms)
    report = no_solve(system.V, "the initial state")
    with progress_bar(system.comm, "time", 100, "%") as bar:
        for time in times:
            if time > stepper.time:
                for stages in stepper.steps(time):
                    for weight, u, slope, data in stages:
                        rates = slope.reshape(system.shape).swapaxes(0, 1)
                        for k, each in enumerate(totals):
                            each.add(weight, u.reshape(system.shape)[0, k], rates[k], data)
                    if moves := stepper.moves:
                        for k, each in enumerate(totals):
                            each.move(moves.change[:, k], moves.drawn[k])
                    h = sum(stage.weight for stage in stages)
                    bar.set_postfix_str(f"t = {stepper.time:.4g}, step {h:.2g}", refresh=False)
                    done = (stepper.time - times[0]) / (times[-1] - times[0])
                    bar.update(int(100 * done) - bar.n)
                report = stepper.report()
            functions, solutions = stepper.functions(), {}
            if series:
                series.write(functions.values(), time)
            if time == times[-1]:
                cleanup.close()
            for k, (name, u) in enumerate(functions.items()):
                state = State(u, terms[k], data, rate=rates[k], totals=totals[k].copy())
                solutions[name] = solution_of(state, report, time)
            yield ReactiveSolution(solutions, report, time) if is_model else solutions["u"]
