"""The stages and the steady states of coupled species, by Newton's method."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import add_multiples, largest
from cdmsgfem.discrete.coupled import CoupledSystem, DiscreteModel, Terms
from cdmsgfem.driver.solver import compiling_ahead
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.preconditioner.strategy.singularity import HOW_TO_DECLARE
from cdmsgfem.report import Report
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers.linear import Controls
from cdmsgfem.solvers.newton import Implicit, Newton
from cdmsgfem.solvers.stages import ROUGH

IN_A_STAGE, IN_A_STEADY_STATE = 25, 80  # corrections
PSEUDO_STEPS, PSEUDO_FAILURES, PSEUDO_GROWTH = 120, 12, 3.0
OVERFLOW = 1e100  # beyond which the squares in a norm may not fit a double


class ReactiveStageSolver:
    """What ``StageSolver`` is to one linear species, for states of u, m and ∫r."""

    def __init__(self, system: CoupledSystem, controls: Controls, cleanup: ExitStack) -> None:
        self.system, self._rtol = system, controls.rtol
        self._newton = Newton(system, controls, cleanup)
        self.collect = self._newton.collect
        self._slope: NDArray | None = None

    @property
    def floors(self) -> NDArray:
        """The least range that an error of each species is set against."""
        return self._newton.jacobian.floors

    def state(self, u: NDArray) -> NDArray:
        """The state in which a run starts from u."""
        self._newton.note_sizes(u)
        self._u = u
        if fault := self.system.laws.fault(u):
            raise InputError(f"{fault} Give initial values for which the law has one.")
        return np.array([u, self.system.laws.values(u)[0], 0 * u]).ravel()

    def sum(self, first: NDArray, *others: tuple[float, NDArray]) -> NDArray:
        """first + Σ w v."""
        return add_multiples(first.copy(), others)

    def slope(self, start: NDArray, step: float) -> NDArray:
        """The slopes for which start + step × them solves the stage; or raise."""
        (start, stored, _), guesses = start.reshape(self.system.shape), [self._u]
        if self._slope is not None:
            # Beyond zero, a rate such as that of A + B has roots that mean nothing.
            ahead = start + step * self._slope
            guesses.append(np.where(ahead * self._u < 0, self._u, ahead))
        self._slope = None
        k, terms = self._newton.solve(
            Implicit(start, stored, step), guesses, self._rtol, IN_A_STAGE
        )
        self._u, self._slope = start + step * k, k
        return np.concatenate([k[None], terms.slopes]).ravel()

    def damped(self, error: NDArray) -> NDArray:
        """The error of u, less its stiff parts."""
        b = np.where(self.system.is_fixed, 0.0, self.system.storage(error))
        return self._newton.jacobian.inverse_times(b, max(self._rtol, ROUGH)).ravel()

    def terms(self, state: NDArray, slope: NDArray) -> list[NDArray]:
        """Those of the equation under the present data, each with a row for each species."""
        system, u = self.system, state.reshape(self.system.shape)[0]
        moved = [part.times(part.K, row) for part, row in zip(system.parts, u, strict=True)]
        loads, fixed = np.array([part.load for part in system.parts]), system.fixed_values()
        return [system.storage(slope), loads, np.array(moved), fixed, *system.laws.values(u)]


def steady_states(
    model: DiscreteModel, controls: Controls, guess: NDArray
) -> tuple[NDArray, Terms, Report]:
    """u, by Newton's method or else by pseudo-time steps, and its terms; or raise. Collective."""
    with ExitStack() as cleanup, single_threaded():
        with compiling_ahead(model.V):
            system = CoupledSystem(model, cleanup, steady=True)
        newton, nothing = Newton(system, controls, cleanup), np.zeros(guess.shape)

        def solved(u: NDArray, inertia: float = 0.0) -> tuple[NDArray, Terms]:
            rtol = max(controls.rtol, ROUGH) if inertia else controls.rtol
            if model.laws.is_linear and not inertia:
                # The unknown is then u itself, against whose range the solver sets its error.
                return newton.solve(Implicit(nothing, nothing, 1.0), [u], rtol, 1)
            most = IN_A_STAGE if inertia else IN_A_STEADY_STATE
            k, terms = newton.solve(Implicit(u, nothing, 1.0, inertia), [u], rtol, most)
            return u + k, terms

        try:
            return *solved(guess), newton.collect()
        except ConvergenceError as error:
            cause, report = str(error).replace(HOW_TO_DECLARE, "").strip(), error.report
        u, inertia, taken, failed, in_a_row = guess, 0.1 * newton.jacobian.usual_rate(), 0, 0, 0
        for _ in range(0 if model.laws.is_linear or not inertia else PSEUDO_STEPS):
            try:
                u = solved(u, inertia)[0]
            except ConvergenceError:
                inertia, failed, in_a_row = inertia * PSEUDO_GROWTH**2, failed + 1, 0
            else:
                inertia, taken, in_a_row = inertia / PSEUDO_GROWTH, taken + 1, in_a_row + 1
            if failed == PSEUDO_FAILURES or largest(system.comm, u) > OVERFLOW:
                break
            if in_a_row % 4 == 3:
                try:
                    newton.worst[:] = 0
                    u, terms = solved(u)
                except ConvergenceError:
                    continue
                done = newton.collect()
                return u, terms, replace(done, reason=f"{taken} pseudo-time steps; {done.reason}")
        tried = f" Nor did {taken} pseudo-time steps lead to one." * (taken > 0)
        raise ConvergenceError(
            f"Found no steady state. {cause}{tried} The model may have none, or one that depends "
            "on the initial amounts: follow it with evolve, or give a closer guess.",
            report,
            system.functions(u),
        )
