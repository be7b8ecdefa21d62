"""F(u) = 0. The residual is linear, so one step of Newton's method solves it."""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import filled
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.solver import compiling_ahead
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.linalg.rounding import warn_of_rounding
from cdmsgfem.report import Report
from cdmsgfem.solvers.linear import Controls, JacobianSolver

REFINED = Controls(rtol=1e-17)  # which the solver relaxes to what rounding allows


class SteadyState(NamedTuple):
    """``unsolved`` is ‖F(u)‖₁, the mass that the solve has left open."""

    u: fem.Function
    report: Report
    unsolved: float


def steady_state(
    problem: DiscreteProblem, controls: Controls, guess: NDArray | None = None, once: bool = False
) -> SteadyState:
    """Solve, or apply the preconditioner just ``once``, or raise. Collective."""
    u, comm = fem.Function(problem.V, name="u"), problem.mesh.comm
    with ExitStack() as cleanup:
        with compiling_ahead(problem.V):
            system = System(problem, cleanup, steady=True)
            # The step starts from the fixed values alone, and the unknown is u itself, since the
            # solver sets its error against the range of the unknown.
            start = np.zeros(len(system.load))
            start[system.fixed] = system.fixed_values()
            load = -system.residual(start)
            load[system.fixed] = start[system.fixed]
            system.linearise()
        linear = JacobianSolver(system, controls, cleanup, guesses=guess is not None)
        b, x = linear.b, linear.x
        b.array_w[:], x.array_w[:] = load, 0.0 if guess is None else guess
        try:
            report = (linear.solver.apply_once if once else linear.solver.solve)(b, x)
        except ConvergenceError as error:
            error.u = filled(u, x.array_r)
            raise
        warn_of_rounding(comm, report.error, linear.solver.rtol)
        system.matrix.mult(x, b)
        unsolved = comm.allreduce(float(np.abs(b.array_r - load).sum()))
        return SteadyState(filled(u, x.array_r), report, unsolved)
