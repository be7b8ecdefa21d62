"""Linear solves with the Jacobian of a system, and the report of them all."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.vectors import largest_by_row
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.solver import Solver, check_controls
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.linalg.accuracy import ERROR_OVER_RTOL, RESOLUTION
from cdmsgfem.linalg.attempt import Fluxes
from cdmsgfem.linalg.banded import BandedLU
from cdmsgfem.linalg.rounding import ROUNDINGS
from cdmsgfem.options import Options
from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.report import Report
from cdmsgfem.runtime.parallel import destroying
from cdmsgfem.solvers.guess import Guess
from cdmsgfem.solvers.units import Units

EPSILON = np.finfo(float).eps
NEARLY_EXACT = 1e-2  # factors that leave this share in an iteration can stand for the inverse
NEARLY_SINGULAR = 1e-3  # ε times the condition number


@dataclass(frozen=True)
class Controls:
    """The user's choices for the linear solves, which are checked at once."""

    options: Options | None = None
    rtol: float = 1e-8
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        check_controls(self.options, self.rtol, self.max_iterations)


class JacobianSolver:
    """Solves with a system's ``matrix``. Arrays are by field and by node. All is collective.

    A small matrix gets banded factors, unless they leave a doubt, which the general solver can
    settle or explain. After ``solve``, ``residual`` and ``error`` are its relative residual and
    error, and ``unsolved`` the residual vector. The matrix is scaled to some ``units``, which
    callers see only in that error.
    """

    def __init__(self, system: System, controls: Controls, cleanup: ExitStack) -> None:
        self._system, self._controls, self._cleanup = system, controls, cleanup
        self._options = controls.options or Options()
        if self._options.energy == "form" and len(system.problems) > 1:
            raise InputError("energy='form' takes one species only: use energy='matrix'.")
        self.units = Units(system)
        self._factors: BandedLU | None = None
        self._report: Report | None = None
        self._direct_solves, self._has_exact_factors = 0, False
        self._guess: Guess | None = None
        self.residual, self.unsolved = 0.0, np.zeros(system.shape[1] * system.shape[2])
        self.error: float | None = 0.0

    @property
    def is_direct(self) -> bool:
        """Whether the present matrix has banded factors."""
        return self._factors is not None

    @property
    def setup_cost(self) -> float:
        """About that of a new Jacobian and its factors, in Newton iterations."""
        return 0.5 + self._banded.width / 20 if self._banded else 10.0

    def set_up(self, sizes: NDArray, may_be_singular: bool) -> None:
        """Follow new values of the matrix, for fields of about these sizes."""
        self._factors, self._has_exact_factors, self._sizes = None, False, sizes
        self._condition: float | None = None
        system = self._system
        if self._options.energy == "form" and system.solubilities:
            raise InputError("energy='form' takes no solubility: use energy='matrix'.")
        self.units.scale_matrix()
        if system.steady and system.flux_laws and not self._banded and system.shape[1] == 1:
            # The next Jacobian is much like this one, and the solver renews what gets too slow.
            self._general.ksp.getPC().setReusePreconditioner(self._report is not None)
        if self._banded:
            with self._system.clock("factorisation"):
                self._factors = self._banded if self._banded.factorise(sizes) else None
                if (
                    self._factors
                    and may_be_singular
                    and EPSILON * self.condition() > NEARLY_SINGULAR
                ):
                    self._factors = None

    def condition(self) -> float:
        """Skeel's condition number of the matrix. Without banded factors it needs a solve first."""
        if self._condition is None:
            factors = self._factors
            self._condition = (
                factors.condition(self._sizes) if factors else self._general.condition()
            )
        return self._condition

    def solve(
        self, b: NDArray, rtol: float, guess: NDArray | None = None, fluxes: Fluxes | None = None
    ) -> NDArray:
        """The solution, within the promise of ``rtol``; or raise, with the last iterate as u.

        In time, the iteration starts from the best combination of the last solutions.
        """
        load = b.T.ravel()
        x = self._solved_directly(load, rtol)
        if x is None:
            if self._guess is None and not self._system.steady:
                self._guess = Guess(len(load), self._system.comm)
            start = None if guess is None else self.units.of(guess.T.ravel())
            start = self._guess.predict(load) if self._guess else start
            x = self._iterated(load, rtol, start, fluxes)
            if self._guess:
                self._guess.remember(load, x)
        return self._as_u(x)

    def solve_roughly(
        self, b: NDArray, rtol: float, is_checked: bool = True, fluxes: Fluxes | None = None
    ) -> tuple[NDArray, bool]:
        """A solution for an outer iteration to correct, and whether its accuracy is known.

        Unless it ``is_checked``, factors that have proved nearly exact are applied just once.
        """
        load, system = b.T.ravel(), self._system
        if self._factors:
            self._direct_solves, self.error = self._direct_solves + 1, 0.0
            return self._as_u(self._factors.solve(load)), True
        if is_checked or not self._has_exact_factors:
            return self._as_u(self._iterated(load, rtol, None, fluxes)), True
        x, source = self._vectors
        source.array_w[:] = load
        with system.clock("iteration"):
            self._general.ksp.getPC().apply(source, x)
        unmoved = system.is_fixed | (largest_by_row(system.comm, b) == 0)[:, None]
        return np.where(unmoved, 0.0, self._as_u(x.array_r)), False

    def solve_transposed(self, b: NDArray, rtol: float) -> NDArray:
        """The solution for the transposed matrix, by the same factors; or raise."""
        load = self.units.times(b.T.ravel())
        if self._factors:
            return self._by_field(self._factors.solve_transposed(load))
        solver, (x, source) = self._general, self._vectors
        source.array_w[:] = load
        solver.ksp.setInitialGuessNonzero(False)
        solver.ksp.setTolerances(rtol=rtol)
        solver.solve(source, x, transposed=True)
        return self._by_field(x.array_r)

    def apply_once(self, b: NDArray) -> tuple[NDArray, Report]:
        """The preconditioner times b, and its report."""
        x, source = self._vectors
        source.array_w[:] = b.T.ravel()
        report = self._general.apply_once(source, x)
        return self._by_field(x.array_r), report

    def collect(self, residual: float, error: float | None, reason: str | None = None) -> Report:
        """The report of all solves since the last call, which ended in these figures."""
        system, report, count = self._system, self._report, self._direct_solves
        self._report, self._direct_solves = None, 0
        timings = system.clock.collect(system.comm)
        direct = replace(
            no_solve(system.V),
            iterations=count,
            history=(1.0, residual)[: 1 + count],
            subdomains=int(count > 0),
            setup_seconds=sum(t for k, t in timings.items() if k not in ("iteration", "assembly")),
            solve_seconds=timings.get("iteration", 0.0),
            timings=timings,
            method="banded LU" if count else "none",
            reason=f"true residual below {self._controls.rtol:g}, and error below "
            f"{ERROR_OVER_RTOL * self._controls.rtol:g} of the range",
        )
        report = _joined(direct, report) if report else direct
        return replace(report, residual=residual, error=error, reason=reason or report.reason)

    def _solved_directly(self, b: NDArray, rtol: float) -> NDArray | None:
        """LU and one step of iterative refinement, whose correction shows the error."""
        if not (factors := self._factors):
            return None
        with self._system.clock("iteration"), np.errstate(all="ignore"):
            x = factors.solve(b)
            x += (correction := factors.solve(factors.residual(b, x)))
            self.unsolved, fields = factors.residual(b, x), self._by_field(x)
            free = ~self._system.is_fixed.T.ravel()
            sizes, reference = np.abs(fields).max(axis=1), np.linalg.norm(b[free])
            errors = np.abs(self._by_field(correction)).max(axis=1)
            # In time the unknown is a slope, which a constant may be as well as any other.
            yardsticks = np.ptp(fields, axis=1) if self._system.steady else sizes
            if self._system.steady:
                errors = np.maximum(
                    errors, ROUNDINGS * EPSILON / 2 * factors.condition(sizes) * sizes
                )
            self.residual = float(np.linalg.norm(self.unsolved) / (reference or 1))
            self.error = float(np.where(errors == 0, 0, errors / yardsticks).max())
        self._direct_solves += 1
        # A stage whose tolerance is out of reach gains nothing from the general solver's account.
        least = 0.0 if self._system.steady else 1e3 * RESOLUTION
        is_accurate = self.error <= max(ERROR_OVER_RTOL * rtol, least)
        return x if is_accurate and self.residual <= max(rtol, least) else None

    def _iterated(
        self, b: NDArray, rtol: float, guess: NDArray | None, fluxes: Fluxes | None
    ) -> NDArray:
        solver, (x, source) = self._general, self._vectors
        source.array_w[:], x.array_w[:] = b, 0.0 if guess is None else guess
        solver.ksp.setInitialGuessNonzero(guess is not None)
        solver.ksp.setTolerances(rtol=rtol)
        if fluxes and self.units.values is not None:
            fluxes = fluxes._replace(weights=sp.csr_array(fluxes.weights * self.units.values))
        try:
            report = solver.solve(source, x, fluxes=fluxes)
        except ConvergenceError as error:
            error.u = self._as_u(x.array_r)
            raise
        self._report = _joined(self._report, report) if self._report else report
        self.residual, self.error, self.unsolved = report.residual, report.error, solver.residual
        self._has_exact_factors = report.residual <= NEARLY_EXACT**report.iterations
        return x.array_r.copy()

    def _as_u(self, x: NDArray) -> NDArray:
        return self._by_field(self.units.times(x))

    def _by_field(self, x: NDArray) -> NDArray:
        return x.reshape(-1, self._system.shape[1]).T.copy()

    @cached_property
    def _banded(self) -> BandedLU | None:
        if self._options != Options() or database.names("cdmsgfem_"):
            return None
        with self._system.clock("analysis"):
            return BandedLU.suited(self._system.matrix, self._system.shape[1])

    @cached_property
    def _general(self) -> Solver:
        system, controls = self._system, self._controls
        context = Context(system.clock, SpaceGeometry(system.V))
        if self._options.energy == "form":
            from cdmsgfem.driver.submeshes import FormEnergy

            context.neumann = FormEnergy(system.problems[0].forms.energy, system.V)
        solver = Solver(
            system.matrix, context, self._options, controls.rtol, controls.max_iterations
        )
        self._cleanup.callback(solver.destroy)
        return solver

    @cached_property
    def _vectors(self) -> list[PETSc.Vec]:
        return [
            self._cleanup.enter_context(destroying(v)) for v in self._system.matrix.createVecs()
        ]


def no_solve(V: fem.FunctionSpace, reason: str = "") -> Report:
    """The report of a state that needed none."""
    unknowns, ranks = V.dofmap.index_map.size_global * V.dofmap.bs, V.mesh.comm.size
    return Report(True, 0, 0.0, (1.0,), unknowns, 0, 0, 0.0, 0.0, {}, "none", reason, ranks, 0.0)


def _joined(before: Report, report: Report) -> Report:
    """The later report, with the sums of both."""
    timings = Counter(before.timings)
    timings.update(report.timings)
    return replace(
        report,
        iterations=before.iterations + report.iterations,
        setup_seconds=before.setup_seconds + report.setup_seconds,
        solve_seconds=before.solve_seconds + report.solve_seconds,
        timings=dict(timings),
    )
