"""Our solver on the matrix of an implicit stage, and the report of many such solves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

from cdmsgfem.driver.solver import Solver
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.driver.submeshes import FormEnergy
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.iteration.accuracy import ERROR_OVER_RTOL
from cdmsgfem.preconditioner.iteration.rounding import warn_of_rounding
from cdmsgfem.problem.model import Model
from cdmsgfem.report import Report
from cdmsgfem.runtime.progress import Clock

ROUGH = 1e-4  # the tolerance of a solve that only estimates an error


class StageSolver:
    """Solves with a matrix whose values may change, and keeps its set-up while they do not."""

    def __init__(
        self, matrix: PETSc.Mat, model: Model, options: Options, rtol: float, max_iterations: int
    ) -> None:
        self.clock, self._rtol = Clock(), rtol
        context = Context(self.clock, SpaceGeometry(model.V))
        if options.energy == "form":
            context.neumann = FormEnergy(model.forms.energy, model.V, None, None)
        self._solver = Solver(matrix, context, options, rtol, max_iterations)
        self._solver.ksp.setInitialGuessNonzero(True)
        self._sum: Report | None = None
        self._has_warned = False

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, share: Callable[[], float] | None) -> None:
        """Solve from the guess in x, or raise a ConvergenceError.

        ``share`` gives the range of what x adds to u, over the range of u. Without it the solve is
        rough.
        """
        rough = share is None
        self._solver.ksp.setTolerances(rtol=max(self._rtol, ROUGH) if rough else self._rtol)
        report, before = self._solver.solve(b, x), self._sum
        if share and report.error and report.error > ERROR_OVER_RTOL * self._rtol:
            # Rounding may swamp the slope of a u that has come to rest, and yet be nothing to u.
            report = replace(report, error=report.error * min(share(), 1.0))
            if not self._has_warned:
                self._has_warned = warn_of_rounding(b.comm.tompi4py(), report.error, self._rtol)
        if before is not None:
            timings = Counter(before.timings)
            timings.update(report.timings)
            report = replace(
                report,
                iterations=before.iterations + report.iterations,
                residual=before.residual if rough else max(before.residual, report.residual),
                error=before.error if rough else _larger(before.error, report.error),
                history=before.history if rough else report.history,
                setup_seconds=before.setup_seconds + report.setup_seconds,
                solve_seconds=before.solve_seconds + report.solve_seconds,
                timings=dict(timings),
                reason=before.reason if rough else report.reason,
            )
        self._sum = report

    def collect(self) -> Report:
        """The solves since the last call: sums, the worst residual and error, the last history."""
        report, self._sum = self._sum, None
        assert report is not None
        return report

    def destroy(self) -> None:
        self._solver.destroy()


def _larger(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else max(first, second)
