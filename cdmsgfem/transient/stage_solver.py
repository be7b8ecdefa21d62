"""Our solver on the matrix of an implicit stage, and the report of many such solves."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from petsc4py import PETSc

from cdmsgfem.driver.solver import Solver
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.driver.submeshes import FormEnergy
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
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

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rough: bool = False) -> None:
        """Solve from the guess in x, or raise a ConvergenceError."""
        self._solver.ksp.setTolerances(rtol=max(self._rtol, ROUGH) if rough else self._rtol)
        report, before = self._solver.solve(b, x), self._sum
        if before is not None:
            timings = Counter(before.timings)
            timings.update(report.timings)
            report = replace(
                report,
                iterations=before.iterations + report.iterations,
                residual=before.residual if rough else max(before.residual, report.residual),
                history=before.history if rough else report.history,
                setup_seconds=before.setup_seconds + report.setup_seconds,
                solve_seconds=before.solve_seconds + report.solve_seconds,
                timings=dict(timings),
                reason=before.reason if rough else report.reason,
            )
        self._sum = report

    def collect(self) -> Report:
        """The solves since the last call: their sums, their worst residual, the last history."""
        report, self._sum = self._sum, None
        assert report is not None
        return report

    def destroy(self) -> None:
        self._solver.destroy()
