"""The steady state that time leads to.

Where no mode can grow between the guess and the root that Newton's method finds, there is no other
root. Otherwise, or if it finds none, the stepper follows the guess in time until it is near one.
"""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest_by_row
from cdmsgfem.discrete.system import System
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.linalg.rounding import ROUNDINGS, WORRYING
from cdmsgfem.preconditioner.strategy.singularity import HOW_TO_DECLARE
from cdmsgfem.report import Report
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers.bounded_states import BoundedStates
from cdmsgfem.solvers.convergence import Iterate
from cdmsgfem.solvers.first_guess import first_guess
from cdmsgfem.solvers.growth import SAMPLES, Growth
from cdmsgfem.solvers.linear import EPSILON, Controls, JacobianSolver
from cdmsgfem.solvers.newton import Implicit, Newton
from cdmsgfem.solvers.scales import TRACE, largest_ratio
from cdmsgfem.solvers.stepper import MAX_ITERATIONS, Stepper

REFINED = Controls(rtol=1e-17)  # which the solver relaxes to what rounding allows
FIRST_ITERATIONS = 80  # of Newton's method from the guess
TOLERANCE, MOST_STEPS, MOST_GOALS = 1e-2, 600, 50  # of the run in time
ARRIVED = 1e-9  # the distance from a root, over the range of all states so far
CUT_OFF = (
    "A good conductor between barriers can do that, or a fast reversible reaction. Lower that "
    "diffusion or those rates: at 10⁶ times what limits them, u hardly depends on them."
)


class SteadyState(NamedTuple):
    """u by field, and the ``slopes`` 0, 0 and r of a model, whose laws had ``law_sizes``.

    By field, some mass is left ``unsolved``, and ``rounding`` may have moved some more.
    """

    u: NDArray
    slopes: NDArray | None
    report: Report
    unsolved: NDArray
    rounding: NDArray
    law_sizes: NDArray | None


def steady_state(
    system: System,
    controls: Controls,
    guess: NDArray | None,
    cleanup: ExitStack,
    is_near: bool = False,
    newton: Newton | None = None,
) -> SteadyState:
    """Solve from a guess, if there is one, which may be known to be near; or raise. Collective."""
    newton, steps = newton or Newton(system, controls, cleanup), ""
    with single_threaded():
        if system.is_linear:
            root = _linear(newton, guess)
        else:
            is_far = guess is None and system.flux_laws is not None
            guess = first_guess(system) if guess is None else guess
            system.model.check_laws(guess, is_guess=True)
            root, steps = _nonlinear(newton, controls, guess, is_near, is_far)
            system.model.check_laws(root.u)
    report, left = newton.collect(), root.residual
    if system.is_linear:
        left = newton.jacobian.solver.unsolved.reshape(-1, len(root.u)).T
    unsolved = system.comm.allreduce(np.abs(left).sum(axis=1))
    slopes = np.array([0 * root.u, *root.slopes[1:]]) if system.laws else None
    report, sizes = replace(report, reason=steps + report.reason), system.law_sizes()
    found = SteadyState(root.u, slopes, report, unsolved, newton.jacobian.rounding(root.u), sizes)
    if _is_singular(newton, found):
        failure = newton.failure(f"The problem is singular to rounding. {CUT_OFF}")
        raise ConvergenceError(str(failure), failure.report, system.last_iterate(root.u))
    return found


def approximation(system: System, controls: Controls, cleanup: ExitStack) -> tuple[NDArray, Report]:
    """The preconditioner applied once to the load of a linear system. Collective."""
    u = system.fixed_values()
    load = u - system.residual(u, None).sum(axis=0)
    system.linearise(u, 1.0)
    return JacobianSolver(system, controls, cleanup).apply_once(load)


def _is_singular(newton: Newton, found: SteadyState) -> bool:
    """Whether rounding could have set the level of a part of the domain.

    A fast reaction raises the condition number too. But its rounding cancels between the species,
    so a root that has converged is judged by the transport alone.
    """
    system, jacobian, most = newton.system, newton.jacobian, 1 / (ROUNDINGS * EPSILON)
    if jacobian.condition() < most:
        return False
    if not jacobian.terms.by_laws or (found.report.error or 0.0) > WORRYING:
        return True
    system.idle = np.flatnonzero(largest_by_row(system.comm, jacobian.terms.diagonal) == 0).tolist()
    system.omits_rates = True
    try:
        with single_threaded():
            newton.linearise(found.u, 1.0, force=True)
            jacobian.solver.solve_roughly(jacobian.terms.diagonal * ~system.is_fixed, 1e-2)
        return bool(jacobian.condition() >= most)
    except ConvergenceError:
        return True
    finally:
        system.idle, system.omits_rates = [], False
        jacobian.discard()


def _linear(newton: Newton, guess: NDArray | None) -> Iterate:
    system = newton.system
    try:
        return newton.solve(Implicit(np.zeros(system.shape), 1.0), guess, MAX_ITERATIONS)
    except ConvergenceError as error:
        last = system.last_iterate(np.zeros(system.shape[1:]) if error.u is None else error.u)
        if system.laws:
            raise _not_found(error, "", last) from None
        if "stalled" in str(error):
            message = f"{str(error).replace(HOW_TO_DECLARE, '').strip()} {CUT_OFF}"
            raise ConvergenceError(message, error.report, last) from None
        error.u = last
        raise


def _nonlinear(
    newton: Newton, controls: Controls, u: NDArray, is_near: bool, is_far: bool
) -> tuple[Iterate, str]:
    """The root, and what the report should say of the way there."""
    system, growth = newton.system, Growth(newton)
    equation = Implicit(np.zeros(system.shape), 1.0)
    newton.reach(u)
    if is_far and system.model.is_carried.any():  # which have no equation while nothing flows
        system.idle = np.flatnonzero(system.model.is_carried).tolist()
        with suppress(ConvergenceError):
            u = newton.solve(equation, u, FIRST_ITERATIONS, is_far).u
        system.idle = []
        newton.jacobian.discard()
    try:
        root = newton.solve(equation, u, FIRST_ITERATIONS, is_far)
        if is_near or _is_stable(growth, u, root.u):
            return root, ""
        cause = newton.failure("Time does not lead to the one that Newton's method finds.")
    except ConvergenceError as error:
        cause = error

    taken = 0
    with ExitStack() as cleanup, suppress(ConvergenceError, InputError):
        transient = System(system.model, cleanup, steady=False, pseudo_time=True)
        in_time = Newton(transient, replace(controls, rtol=max(controls.rtol, 1e-6)), cleanup)
        stepper = Stepper(in_time, u, BoundedStates(transient, [], cleanup), None, TOLERANCE, None)
        for goal in _relaxation_time(in_time, u) * 4.0 ** np.arange(MOST_GOALS):
            for _ in islice(stepper.steps(goal), MOST_STEPS - taken):
                u, taken = stepper.state[0], taken + 1
            if taken == MOST_STEPS:
                break
            newton.share_laws_with(in_time)
            try:
                root = newton.solve(equation, u, MAX_ITERATIONS)
            except ConvergenceError:
                continue
            scales = in_time.scales
            ranges = np.maximum(scales.high - scales.low, TRACE * scales.sizes)
            distance = largest_ratio(largest_by_row(system.comm, root.u - u), ranges)
            if distance < ARRIVED or _is_stable(growth, u, root.u):
                return root, f"{taken} pseudo-time steps; "
    system.model.check_laws(u)
    tried = f" Nor did {taken} pseudo-time steps lead to one." * (taken > 0)
    raise _not_found(cause, tried, system.last_iterate(u))


def _is_stable(growth: Growth, start: NDArray, end: NDArray) -> bool:
    """Whether nothing grows on a line of states: at a wall, at its end, or at its highest rate."""
    if growth.may_run_away(start, end, 1.0):
        return False
    states = [end + share * (start - end) for share in np.linspace(0, 1, SAMPLES + 1)]
    modes = [growth.faster_than(0.0, u) for u in states]
    highest = int(np.argmax([each.rate if each else 0.0 for each in modes]))
    return all(
        growth.is_carried_away(found, states[k], 1.0, 0.0)
        for k in sorted({0, highest})
        if (found := modes[k])
    )


def _relaxation_time(newton: Newton, u: NDArray) -> float:
    """Ten times the geometric mean of the times in which single nodes relax, or else 1."""
    system = newton.system
    newton.linearise(u, 1.0)
    masses = np.array([system.masses(i) for i in range(len(u))])
    rates = newton.jacobian.term_sizes(np.ones(u.shape)) / np.where(masses > 0, masses, np.inf) - 1
    logarithms, comm = np.log(rates[rates > 0]), system.comm
    return 10 * float(
        np.exp(-comm.allreduce(logarithms.sum()) / max(comm.allreduce(len(logarithms)), 1))
    )


def _not_found(cause: ConvergenceError, tried: str, last: object) -> ConvergenceError:
    return ConvergenceError(
        f"Found no steady state. {str(cause).replace(HOW_TO_DECLARE, '').strip()}{tried} The model "
        "may have none, or one that depends on the initial amounts: follow it with evolve, or give "
        "a closer guess.",
        cause.report,
        last,
    )
