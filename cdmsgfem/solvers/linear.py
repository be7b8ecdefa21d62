"""Our linear solver on the Jacobian of a system, and the report of all its solves."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace

from dolfinx import fem

from cdmsgfem.discrete.coupled import CoupledSystem
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.solver import Solver, check_controls
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.errors import InputError
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.report import Report
from cdmsgfem.runtime.parallel import destroying


@dataclass(frozen=True)
class Controls:
    """The user's choices for the linear solves, which are checked at once."""

    options: Options | None = None
    rtol: float = 1e-8
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        check_controls(self.options, self.rtol, self.max_iterations)


class JacobianSolver:
    """A ``solver`` for a system's Jacobian, from ``b`` into ``x``, which may hold ``guesses``.

    It keeps its set-up while the matrix keeps its values. All is collective.
    """

    def __init__(
        self, system: System | CoupledSystem, controls: Controls, cleanup: ExitStack, guesses: bool
    ) -> None:
        (problem, *others), options = system.problems, controls.options or Options()
        context = Context(system.clock, SpaceGeometry(system.V))
        if options.energy == "form":
            from cdmsgfem.driver.submeshes import FormEnergy

            if others:
                raise InputError("energy='form' takes one species only: use energy='matrix'.")
            context.neumann = FormEnergy(problem.forms.energy, problem.V)
        self.solver = Solver(
            system.matrix, context, options, controls.rtol, controls.max_iterations
        )
        cleanup.callback(self.solver.destroy)
        self.solver.ksp.setInitialGuessNonzero(guesses)
        self.x, self.b = (cleanup.enter_context(destroying(v)) for v in system.matrix.createVecs())


def no_solve(V: fem.FunctionSpace, reason: str = "") -> Report:
    """The report of a state that needed none."""
    unknowns, ranks = V.dofmap.index_map.size_global * V.dofmap.bs, V.mesh.comm.size
    return Report(True, 0, 0.0, (1.0,), unknowns, 0, 0, 0.0, 0.0, {}, "none", reason, ranks, 0.0)


def joined(before: Report | None, report: Report, rough: bool = False) -> Report:
    """Sums, the worst residual and error, and the last history. A rough solve adds to the sums."""
    if before is None:
        return report
    timings, errors = Counter(before.timings), (before.error, report.error)
    timings.update(report.timings)
    worst = replace(
        report,
        residual=max(before.residual, report.residual),
        error=None if None in errors else max(errors),  # type: ignore[type-var]
    )
    return replace(
        replace(before, method=report.method) if rough else worst,
        iterations=before.iterations + report.iterations,
        setup_seconds=before.setup_seconds + report.setup_seconds,
        solve_seconds=before.solve_seconds + report.solve_seconds,
        timings=dict(timings),
    )
