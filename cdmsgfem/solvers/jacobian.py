"""The Jacobian of coupled species, kept until it has lost the iterations that another costs."""

from __future__ import annotations

import math
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest_by_row
from cdmsgfem.discrete.coupled import CoupledSystem
from cdmsgfem.report import Report
from cdmsgfem.solvers.linear import Controls, JacobianSolver, joined

DIGITS, RENEWAL = 2.5, 10.0  # that a new one gains in an iteration, and its cost in iterations
NEARLY_EXACT = 1e-2  # factors that leave this share in an iteration can stand for the inverse
TRACE = 1e-6  # the least range of a species, over its size and over what the others can make of it


class Jacobian:
    """The derivative of a system's terms by the slope k. Arrays are by species. All is collective.

    Its diagonal has the sizes ``linear`` and, by pair of species, ``by_laws``. ``floors`` holds the
    least range that an error of each species is set against. ``report`` sums the solves.
    """

    def __init__(self, system: CoupledSystem, controls: Controls, cleanup: ExitStack) -> None:
        self._system, self._solver = system, JacobianSolver(system, controls, cleanup, guesses=True)
        self.linear = self.by_laws = np.zeros(0)
        self.floors = np.zeros(system.shape[1])
        self.report: Report | None = None
        self._taken: tuple | None = None
        self._lost, self.has_exact_factors = 0.0, False

    def take(self, u: NDArray, step: float, inertia: float, sizes: NDArray, renew: bool) -> bool:
        """Linearise at u if told to, or if the last one no longer serves. Returns whether so."""
        system, before = self._system, self._taken
        if before and before[1:] == (step, inertia) and not renew and self._lost < RENEWAL:
            forms = [form for p in system.problems for form in (p.forms.a, p.forms.m)]
            # Old data only slow Newton's method, but a linear model relies on them.
            if not (
                system.laws.is_linear
                and system.data.differs(before[0], *forms, *system.laws.inputs)
            ):
                return False
        self.linear, self.by_laws = system.linearise(u, step, inertia)
        self._taken, self._lost, self.has_exact_factors = (system.data, step, inertia), 0.0, False
        whole = self.diagonal() + 1e-300
        free = sizes[:, None] * self.linear / whole  # how far each species could move at a node
        others = np.einsum("ijn,jn->in", self.by_laws, free) - (whole - self.linear) * free
        self.floors = TRACE * largest_by_row(system.comm, others.clip(0) / whole)
        return True

    def diagonal(self) -> NDArray:
        """The sum of its terms' sizes."""
        return self.linear + np.einsum("iin->in", self.by_laws)

    def note(self, rate: float) -> None:
        """Count an iteration whose correction was this share of the last."""
        self._lost += min(max(1 + math.log10(rate or 1e-300) / DIGITS, 0.0), 1.0)

    def inverse_times(self, b: NDArray, rtol: float, guess: NDArray | None = None) -> NDArray:
        """The solution for a right-hand side that vanishes at the fixed unknowns."""
        linear = self._solver
        linear.b.array_w[:] = b.T.ravel()
        linear.solver.ksp.setInitialGuessNonzero(guess is not None)
        if guess is not None:
            linear.x.array_w[:] = guess.T.ravel()
        linear.solver.ksp.setTolerances(rtol=rtol)
        self.last = linear.solver.solve(linear.b, linear.x)
        self.report = joined(self.report, self.last, rough=True)
        self.has_exact_factors = self.last.residual <= NEARLY_EXACT**self.last.iterations
        return linear.x.array_r.reshape(b.shape[::-1]).T.copy()

    def factors_times(self, b: NDArray) -> NDArray:
        """The preconditioner of the last solve alone, whose error is unknown."""
        linear, system = self._solver, self._system
        linear.b.array_w[:] = b.T.ravel()
        with system.clock("iteration"):
            linear.solver.ksp.getPC().apply(linear.b, linear.x)
        unmoved = system.is_fixed | (largest_by_row(system.comm, b) == 0)[:, None]
        return np.where(unmoved, 0.0, linear.x.array_r.reshape(b.shape[::-1]).T)

    def times(self, y: NDArray) -> NDArray:
        """The Jacobian times y."""
        linear = self._solver
        linear.x.array_w[:] = y.T.ravel()
        self._system.matrix.mult(linear.x, linear.b)
        return linear.b.array_r.reshape(y.shape[::-1]).T.copy()

    def usual_rate(self) -> float:
        """The geometric mean of the rates at which the nodes relax; zero if it was never taken."""
        if self._taken is None:
            return 0.0
        rates = (self.linear + self.by_laws.sum(axis=1)) / self._system.masses()
        rates, comm = rates[rates > 0], self._system.comm
        return math.exp(comm.allreduce(np.log(rates).sum()) / max(comm.allreduce(len(rates)), 1))
