"""``solve`` with a goal: the arguments of the refinement, and what comes of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.goals.adaptive import Adaptation, OutOfRoom, Step
from cdmsgfem.goals.kinds import goal_of
from cdmsgfem.goals.restating import Stated
from cdmsgfem.problem.reactive_transport import ReactiveTransport
from cdmsgfem.report import Report
from cdmsgfem.results.species import ReactiveSolution, targets_of

TOLERANCE = 0.01
LEAST_TOLERANCE = 1e-7  # near which the errors of the linear solves would count


def solved_to_tolerance(
    solve: Callable[[Stated, Any], Any], pde: Stated, guess: Any, goal: Any, tolerance: Any
) -> Any:
    """The first solution within the tolerance. ``solve`` takes a problem and a guess."""
    tolerance = _checked(goal, tolerance, pde)

    def step(stated: Stated, guess: Any) -> Step:
        solution = solve(stated, guess)
        if isinstance(solution, ReactiveSolution):
            return Step(solution, targets_of(solution, goal))
        return Step(solution, [(solution._steady(), goal)])

    adaptation = Adaptation(step, tolerance)
    try:
        adaptation.run(pde, guess)
    except OutOfRoom as cause:
        last, solution = adaptation.records[-1], adaptation.step.solution
        size = "an unknown error" if math.isnan(last.error) else f"an error of {last.error:.1e}"
        message = (
            f"The goal is {last.value:.6g} with {size}, which is not "
            f"known to be within the tolerance of {tolerance:g}. {cause} The error holds "
            "the last solution."
        )
        report = replace(solution.report, converged=False, reason=str(cause))
        solution = _reporting(solution, replace(report, meshes=tuple(adaptation.records)))
        is_model = isinstance(solution, ReactiveSolution)
        u = {name: each.u for name, each in solution.items()} if is_model else solution.u
        error = ConvergenceError(message, solution.report, u)
        error.solution = solution
        raise error from None
    solution = adaptation.step.solution
    return _reporting(solution, replace(solution.report, meshes=tuple(adaptation.records)))


def _reporting(solution: Any, report: Report) -> Any:
    if not isinstance(solution, ReactiveSolution):
        return replace(solution, report=report)
    return ReactiveSolution({n: replace(s, report=report) for n, s in solution.items()}, report)


def _checked(goal: Any, tolerance: Any, pde: Stated) -> float:
    if goal is None:
        raise InputError(
            "tolerance needs a goal, such as Outflow(boundary), whose error it limits. That of "
            "the linear solve is rtol."
        )
    is_by_species = isinstance(goal, Mapping) and isinstance(pde, ReactiveTransport)
    for each in goal.values() if is_by_species else [goal]:
        goal_of(each)
    tolerance = TOLERANCE if tolerance is None else tolerance
    if not (isinstance(tolerance, Real) and LEAST_TOLERANCE <= float(tolerance) < 1):
        raise InputError(
            f"tolerance is a share of the goal's value, and must lie between {LEAST_TOLERANCE:g} "
            f"and 1, not {tolerance!r:.60}."
        )
    return float(tolerance)
