"""m(k) + F(start + step k) = 0: the equation of an implicit stage, for its slope k."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes
from cdmsgfem.discrete.system import System
from cdmsgfem.linalg.accuracy import ERROR_OVER_RTOL
from cdmsgfem.linalg.rounding import warn_of_rounding
from cdmsgfem.report import Report
from cdmsgfem.runtime.parallel import anywhere
from cdmsgfem.solvers.guess import Guess
from cdmsgfem.solvers.linear import Controls, JacobianSolver, joined
from cdmsgfem.solvers.products import Products
from cdmsgfem.solvers.walls import Walls

ROUGH = 1e-4  # the tolerance of a solve that only estimates an error
AT_REST = 1e-6  # the least range of u, over its size, that an error is measured against


class StageSolver:
    """Solves the stages of a ``system``, each by one step of Newton's method. All is collective."""

    def __init__(self, system: System, controls: Controls, cleanup: ExitStack) -> None:
        self.system, self._rtol = system, controls.rtol
        self._linear = JacobianSolver(system, controls, cleanup, guesses=True)
        self._guess, self._walls = Guess(len(system.load), system.comm), Walls(system)
        self._products, self.floors = Products(system), np.zeros(1)
        self.sum = self._products.sum
        self._report: Report | None = None
        self._has_warned = False

    def state(self, u: NDArray) -> NDArray:
        """The state in which a run starts from the one row of u."""
        return u[0]

    def slope(self, start: NDArray, step: float) -> NDArray:
        """The k for which start + step k also meets the strong conditions; or raise.

        Solving for k, not u, ties the tolerance to the fluxes, whatever the level of u.
        """
        system, fixed, linear = self.system, self.system.fixed, self._linear
        solver = linear.solver
        known = (system.fixed_values() - start[fixed]) / step
        b = system.load - self._products.of(start)
        if system.problem.bcs and anywhere(system.comm, known.any()):
            lifted = np.zeros(len(b))
            lifted[fixed] = known
            b -= system.storage(lifted) + step * system.derivative(lifted)
            start = start + step * lifted
        b[fixed] = 0
        system.linearise(step)
        solver.ksp.setTolerances(rtol=self._rtol)
        linear.b.array_w[:] = b
        self._guess.predict(b, linear.x.array_w)
        report = solver.solve(linear.b, linear.x, fluxes=self._walls.fluxes(start, step))
        k = linear.x.array_r.copy()
        self._guess.remember(b, k)
        self._report = joined(self._report, self._for_u(report, start, step, k))
        k[fixed] = known
        if system.has_local_storage:  # then Mk costs a fraction of Kk
            b -= solver.residual
            b -= system.storage(k)
            self._products.note(k, np.divide(b, step, out=b))
        return k

    def damped(self, error: NDArray) -> NDArray:
        """(M + step K)⁻¹ M error: an error less its stiff parts, which the next step removes."""
        b, x, solver = self._linear.b, self._linear.x, self._linear.solver
        b.array_w[:], x.array_w[:] = self.system.storage(error), 0.0
        b.array_w[self.system.fixed] = 0
        solver.ksp.setTolerances(rtol=max(self._rtol, ROUGH))
        self._report = joined(self._report, solver.solve(b, x), rough=True)
        return x.array_r.copy()

    def terms(self, u: NDArray, slope: NDArray) -> list[NDArray]:
        """Those of the equation under the present data: Mk, the load, Ku and the fixed values."""
        system = self.system
        return [system.storage(slope), system.load, system.derivative(u), system.fixed_values()]

    def collect(self) -> Report:
        """The report of all solves since the last call."""
        report, self._report = self._report, None
        assert report is not None
        return report

    def _for_u(self, report: Report, start: NDArray, step: float, k: NDArray) -> Report:
        """Rounding may swamp the slope of a u that has come to rest, and yet be nothing to u."""
        if not report.error or report.error <= ERROR_OVER_RTOL * self._rtol:
            return report
        comm, change = self.system.comm, step * k
        least, most = extremes(comm, start + change)
        width = max(most - least, AT_REST * max(most, -least), 1e-300)
        error = report.error * min(2 * extremes(comm, np.abs(change))[1] / width, 1.0)
        self._has_warned = self._has_warned or warn_of_rounding(comm, error, self._rtol)
        return replace(report, error=error)
