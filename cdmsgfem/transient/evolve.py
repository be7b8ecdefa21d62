"""From a described problem and an initial state to its solutions over time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem

from cdmsgfem.driver.lifetime import cleanup_for
from cdmsgfem.driver.solver import check_controls
from cdmsgfem.errors import InputError
from cdmsgfem.options import Options, checked_positive
from cdmsgfem.output.atomic_write import PathName
from cdmsgfem.output.series import TimeSeries
from cdmsgfem.output.solution import Solution
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.initial import initial_state
from cdmsgfem.problem.model import Model
from cdmsgfem.problem.timeline import Timeline
from cdmsgfem.runtime.progress import progress_bar
from cdmsgfem.transient.step_sizes import StepSizes
from cdmsgfem.transient.stepper import Stepper
from cdmsgfem.transient.system import System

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
    """Yield the solution at each of ``times``, starting from ``initial`` at the first. Collective.

    The steps land on ``times``, and are at most ``dt`` long. Without it, each keeps its error near
    ``time_tolerance`` times max u − min u so far. A step whose solve fails is tried again, shorter.
    Data depend on time as functions of (x, t), or through ``clock``, a Constant that is set to the
    time. ``output`` names a ``.pvd`` file, which is whole after every frame. The other keywords are
    those of ``solve``.
    """
    check_controls(options, rtol, max_iterations)
    frames = checked_times(times)
    if checked_positive("time_tolerance", time_tolerance) >= 1:
        raise InputError(f"time_tolerance must lie between 0 and 1, not {time_tolerance!r}.")
    if dt is not None:
        dt = checked_positive("dt", dt)
        if dt < 64 * math.ulp(farthest := max(frames[0], frames[-1], key=abs)):
            raise InputError(f"dt={dt:g} is lost in rounding beside the time {farthest:g}.")
    if clock is not None and not (isinstance(clock, fem.Constant) and clock.ufl_shape == ()):
        raise InputError("clock must be a scalar Constant, such as fem.Constant(mesh, 0.0).")

    model = Model(pde, scheme, degree, penalty, Timeline(frames[0], clock))
    series = None if output is None else TimeSeries(output, model.mesh.comm)
    u = initial_state(initial.u if isinstance(initial, Solution) else initial, model)
    longest = (frames[-1] - frames[0]) / FEWEST_STEPS if model.timeline.varies else math.inf
    sizes = StepSizes(dt or longest, dt or longest)

    # An abandoned generator is closed at a different moment on each rank, too early to destroy.
    cleanup = cleanup_for(sizes, model.mesh.comm)
    system = System(model, options or Options(), rtol, max_iterations, cleanup)
    stepper = Stepper(system, u, sizes, None if dt else float(time_tolerance))
    return _frames(stepper, frames, series, cleanup)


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
    stepper: Stepper, times: list[float], series: TimeSeries | None, cleanup: ExitStack
) -> Iterator[Solution]:
    solution = stepper.start()
    with progress_bar(solution.u.function_space.mesh.comm, "time", 100, "%") as bar:

        def show(h: float) -> None:
            bar.set_postfix_str(f"t = {stepper.time:.4g}, step {h:.2g}", refresh=False)
            bar.update(int(100 * (stepper.time - times[0]) / (times[-1] - times[0])) - bar.n)

        for time in times:
            if time > stepper.time:
                solution = stepper.advance(time, show)
            if series:
                series.write(solution.u, time)
            if time == times[-1]:
                cleanup.close()
            yield solution
