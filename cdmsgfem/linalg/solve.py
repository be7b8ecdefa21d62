"""One solve: iterative refinement, with a Krylov cycle for each correction."""

from __future__ import annotations

import math
from contextlib import nullcontext

import numpy as np

from cdmsgfem.linalg.accuracy import ERROR_OVER_RTOL, Goal, Species, proportions
from cdmsgfem.linalg.attempt import Attempt
from cdmsgfem.linalg.gmres import NO_PROGRESS, Cycle, Gmres
from cdmsgfem.linalg.ksp_cycle import KspCycle
from cdmsgfem.linalg.monitor import RateMonitor
from cdmsgfem.linalg.rounding import (
    is_singular,
    relative_error,
    rounding_errors,
    rounding_of_iterate,
)
from cdmsgfem.linalg.sensitivity import TRIAL_ITERATIONS, Sensitivity, Trial
from cdmsgfem.runtime.parallel import together
from cdmsgfem.runtime.threads import single_threaded

# A preconditioner is given up after so many cycles that have not lowered Mr.
FUTILE_CYCLES = 4


def solve(attempt: Attempt, ksp: KspCycle | None = None) -> str:
    """Correct x until it meets its ``Goal``, and return the reason; or raise. Collective.

    The corrections come from our GMRES, or else from the ``ksp``. When a cycle is slow, the
    strategy strengthens the preconditioner, and the next cycle keeps the progress made.
    """
    change_before = math.inf
    sizes_of_z: dict[tuple[int, int], list[float]] = {}
    threads = single_threaded() if attempt.system.strategy else nullcontext()
    with together(attempt.system.comm), threads:
        species = Species(attempt.system)
        while True:
            z, sensitivity = _prepared(attempt)
            goal = _corrected(attempt, ksp, z, sensitivity)
            if not goal.is_met:
                # On a singular matrix each cycle believes that it has made progress.
                sizes = sizes_of_z.setdefault(sensitivity.stamp, [])
                sizes.append(species.largest(z).max())
                if min(sizes[-FUTILE_CYCLES:]) > min(sizes):
                    attempt.strengthen()
                continue
            estimate, e = goal.estimate, goal.correction
            rounding = rounding_of_iterate(attempt, sensitivity, estimate)
            if is_singular(attempt, sensitivity, estimate, rounding):
                attempt.strengthen()
                continue
            # Rounding in a cycle goes with the size of its correction, so a large one is refined.
            settled = np.all(rounding_errors(species, sensitivity, e) <= estimate.allowed)
            change = 0.0 if settled else (species.largest(e) / sensitivity.sizes).max()
            if settled or change > 0.5 * change_before:
                attempt.error = relative_error(attempt, estimate, rounding)
                return _reason(attempt.reached, attempt.error, attempt.rtol)
            change_before = change


def try_out(attempt: Attempt) -> None:
    """Strengthen the preconditioner until it passes the trial solve, or raise. Collective."""
    with together(attempt.system.comm), single_threaded():
        _prepared(attempt)


def _prepared(attempt: Attempt) -> tuple[np.ndarray, Sensitivity]:
    """Mr and its sensitivity, for a preconditioner M that has passed the trial solve."""
    system, residual, species = attempt.system, attempt.residual, Species(attempt.system)
    while True:
        z, known = system.precondition(attempt.r, residual.fixed), system.sensitivity
        stamp = system.strategy.builds if system.strategy else 0, residual.checksum()
        sizes = proportions(species.largest(attempt.x + z), known and known.sizes)
        if known and known.sizes is sizes and known.stamp == stamp:
            return z, known
        system.sensitivity, gmres = None, Gmres(system, residual.fixed, species.units(sizes))
        units = np.ones(len(z)) if gmres.units is None else gmres.units
        trial = Trial(gmres, units, units)
        if (w := trial.run(max(attempt.max_iterations, TRIAL_ITERATIONS))) is not None:
            # The trial's space spreads its small errors over the mesh, and so over every flux.
            if attempt.fluxes is None:
                gmres.recycle()
            system.sensitivity = Sensitivity(trial.amplification(w), w / units, gmres, sizes, stamp)
            return z, system.sensitivity
        attempt.strengthen(uncounted=trial.iterations)


def _corrected(
    attempt: Attempt, ksp: KspCycle | None, z: np.ndarray, sensitivity: Sensitivity
) -> Goal:
    """Apply one correction. Returns the goal that has judged it."""
    goal = Goal(attempt, sensitivity)
    expected = goal.reduction_needed(None, z)
    if not goal.is_over:
        attempt.check_count()
        # Far from the solution, the range of x says little about the error that will be allowed.
        expected, max_iterations = (
            max(min(expected, 1 / attempt.rtol), 2.0),
            attempt.max_iterations - attempt.count,
        )
        with attempt.watching() as monitor:
            # A KSP minimises the residual, and so cannot remove an error that hides below rtol.
            if ksp is None or (attempt.reached <= attempt.rtol and attempt.system.strategy):
                cycle = sensitivity.gmres.run(
                    z, goal.reduction_needed, expected, max_iterations, monitor
                )
            else:
                cycle = _by_petsc(attempt, ksp, goal, z, expected, monitor)
        attempt.record(cycle.iterations, goal.is_met, cycle.reduction)
    if goal.is_met:
        attempt.move_to(goal.iterate, goal.true_residual)
    elif goal.is_over:
        attempt.move_to(goal.iterate)
    else:
        if math.isfinite(attempt.system.norm(cycle.correction)):
            attempt.move_to(attempt.x + cycle.correction)
        if (
            monitor.slow or not cycle.reduction < NO_PROGRESS
        ) and attempt.count < attempt.max_iterations:
            attempt.strengthen()
    return goal


def _by_petsc(
    attempt: Attempt,
    ksp: KspCycle,
    goal: Goal,
    z: np.ndarray,
    expected: float,
    monitor: RateMonitor,
) -> Cycle:
    """A cycle of the KSP, which is judged only at its end."""
    system, fixed, units = attempt.system, attempt.residual.fixed, goal.sensitivity.gmres.units
    # The KSP's norm is not ours, so each cycle that has fallen short widens the margin.
    margin = max(0.5 ** (attempt.cycles**2), 1e-4)
    wanted = margin / max(expected, attempt.reached / attempt.rtol)
    e, count, _ = ksp.run(
        system, attempt.r, wanted, attempt.max_iterations - attempt.count, monitor
    )
    system.remove_null_space(e)
    e[fixed] = 0.0
    r = system.subtracted_from(attempt.r, e)
    r[fixed] = 0.0
    goal.reduction_needed(e, left := system.precondition(r, fixed))
    before, after = (system.norm(v if units is None else v / units) for v in (z, left))
    reduction = after / before if before else 1.0
    if reduction >= NO_PROGRESS and attempt.reached > attempt.rtol:  # but perhaps in its own norm
        reduction = attempt.residual.relative(r) / attempt.reached
    return Cycle(e, count, reduction)


def _reason(residual: float, error: float, rtol: float) -> str:
    if residual > rtol:
        return "backward error at rounding level, which puts rtol out of reach"
    if error > ERROR_OVER_RTOL * rtol:
        return f"true residual below {rtol:g}, and the error as small as rounding allows"
    return f"true residual below {rtol:g}, and error below {ERROR_OVER_RTOL * rtol:g} of the range"
