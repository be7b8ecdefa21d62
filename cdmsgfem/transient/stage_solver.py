"""Our solver on the matrix of an implicit stage, and the report of many such solves."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.driver.solver import Solver
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.driver.submeshes import FormEnergy
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.iteration.accuracy import ERROR_OVER_RTOL
from cdmsgfem.preconditioner.iteration.attempt import Fluxes
from cdmsgfem.preconditioner.iteration.rounding import warn_of_rounding
from cdmsgfem.problem.model import Model
from cdmsgfem.report import Report
from cdmsgfem.runtime.progress import Clock

ROUGH = 1e-4  # the tolerance of a solve that only estimates an error
AT_REST = 1e-6  # the least range of u, over its size, that an error is measured against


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

    def solve(
        self, b: PETSc.Vec, k: PETSc.Vec, fluxes: Fluxes, start: NDArray, step: float
    ) -> None:
        """Solve for the slope of u = start + step k from the guess in k, or raise."""
        self._solver.ksp.setTolerances(rtol=self._rtol)
        report, comm = self._solver.solve(b, k, fluxes=fluxes), b.comm.tompi4py()
        if report.error and report.error > ERROR_OVER_RTOL * self._rtol:
            # Rounding may swamp the slope of a u that has come to rest, and yet be nothing to u.
            least, most = _ends(comm, start + step * k.array_r)
            width = max(most - least, AT_REST * max(most, -least), 1e-300)
            share = 2 * step * k.norm(PETSc.NormType.INFINITY) / width
            report = replace(report, error=report.error * min(share, 1.0))
            self._has_warned = self._has_warned or warn_of_rounding(comm, report.error, self._rtol)
        self._add(report, rough=False)

    def solve_roughly(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve to the few digits that an estimate of an error needs, or raise."""
        self._solver.ksp.setTolerances(rtol=max(self._rtol, ROUGH))
        self._add(self._solver.solve(b, x), rough=True)

    def _add(self, report: Report, rough: bool) -> None:
        before = self._sum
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


def _ends(comm: MPI.Comm, values: NDArray) -> tuple[float, float]:
    least = comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    return least, comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)


def _larger(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else max(first, second)
