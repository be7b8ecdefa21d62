"""A lagged Jacobian: it is rebuilt when the extra iterations cost more than that."""

from __future__ import annotations

import math
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest_by_row
from cdmsgfem.discrete.system import Linearisation, System
from cdmsgfem.linalg.accuracy import RESOLUTION
from cdmsgfem.solvers.linear import EPSILON, Controls, JacobianSolver
from cdmsgfem.solvers.scales import TRACE

DIGITS = 2.5  # that an iteration gains with a new Jacobian
DRIFT = 1e-8  # ε times the condition number, from which on rounding may add up to a loss of mass


class Jacobian:
    """The derivative of a system's residual by ∂u/∂t, its ``terms``, and its ``solver``.

    Unless it ``is_exact``, the next one is Picard's. Arrays are by field and by node. All is
    collective.
    """

    def __init__(self, system: System, controls: Controls, cleanup: ExitStack) -> None:
        self._system, self.solver = system, JacobianSolver(system, controls, cleanup)
        self._terms: Linearisation | None = None
        self.is_exact = True
        self._lost_iterations, self._is_new_step = 0.0, False

    @property
    def terms(self) -> Linearisation:
        assert self._terms is not None
        return self._terms

    def update(self, u: NDArray, step: float, sizes: NDArray, force: bool = False) -> bool:
        """Linearise at u if forced to, or if the last one no longer serves. Returns whether so."""
        system, before = self._system, self._terms
        is_new_step = before is None or before.step != step
        force |= self.solver.units.follow(u)
        if before and not is_new_step and not force:
            # Old data only slow Newton's method, but a linear problem relies on them.
            is_outdated = before.version != system.version
            is_cheap = self.solver.setup_cost < 2
            if self._lost_iterations < self.solver.setup_cost and not (
                is_outdated and (system.is_linear or is_cheap)
            ):
                return False
        self._terms, self._lost_iterations = system.linearise(u, step, self.is_exact), 0.0
        self._is_new_step |= is_new_step
        self.solver.set_up(sizes, may_be_singular=is_new_step or system.steady or system.is_linear)
        return True

    def discard(self) -> None:
        """Have the next update linearise anew."""
        self._lost_iterations = math.inf

    def note_rate(self, rate: float) -> None:
        """Count an iteration whose correction was this share of the last."""
        self._lost_iterations += min(max(1 + math.log10(rate or 1e-300) / DIGITS, 0.0), 1.0)

    def guard_mass(self) -> bool:
        """After a solve, let the system conserve mass exactly if rounding would now lose some.

        Returns whether the residual has changed by that.
        """
        is_due, self._is_new_step = self._is_new_step, False
        if not (is_due and EPSILON * self.solver.condition() > DRIFT):
            return False
        return self._system.conserve_exactly(self.terms.step, DRIFT / EPSILON / 100)

    def own_slopes(self, i: int) -> tuple[NDArray, NDArray]:
        """A field's diagonal entries over those of N: the linear part α, and its law's slope."""
        return self.terms.diagonal[i] / self._system.weights(i), self.terms.by_laws[i, i]

    def term_sizes(self, u: NDArray) -> NDArray:
        """About |J| u at each node, from the entries at that node alone."""
        sizes = self.terms.diagonal * u
        for (i, j), slope in self.terms.by_laws.items():
            sizes[i] += self._system.weights(i) * np.abs(slope) * u[j]
        return sizes

    def condition(self) -> float:
        """Skeel's condition number of the last one, if there was any."""
        return self.solver.condition() if self._terms else 1.0

    def rounding(self, u: NDArray) -> NDArray:
        """By field, about ε Σ|term| over its equations: the rate that rounding leaves open."""
        sizes = self.term_sizes(np.abs(u)) / self._terms.step if self._terms else 0 * u
        return RESOLUTION * self._system.comm.allreduce(sizes.sum(axis=1))

    def floors(self, sizes: NDArray) -> NDArray:
        """A trace of what fields of these sizes could make of each other in one step."""
        terms, weights = self.terms, self._system.weights
        if all(i == j for i, j in terms.by_laws):
            return np.zeros(len(sizes))
        entries = {(i, j): weights(i) * np.abs(x) for (i, j), x in terms.by_laws.items()}
        whole = terms.diagonal + 1e-300
        for i in range(len(sizes)):
            whole[i] += entries.pop((i, i), 0)
        free, made = sizes[:, None] * terms.diagonal / whole, np.zeros(whole.shape)
        for (i, j), entry in entries.items():
            made[i] += entry * free[j]
        return TRACE * largest_by_row(self._system.comm, made / whole)
