"""From a described problem to its solution."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from dolfinx import fem
from petsc4py import PETSc

from cdmsgfem.driver.linear_problem import LinearProblem, one_shot
from cdmsgfem.driver.solver import check_controls
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.options import Options
from cdmsgfem.output.solution import Solution
from cdmsgfem.preconditioner.iteration.accuracy import FLUX_OVER_RTOL
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.model import Model
from cdmsgfem.results.balance import Balance, Refinement
from cdmsgfem.results.ledger import Ledger
from cdmsgfem.results.values import extrema
from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.runtime.parallel import destroying

REFINED_RTOL = 1e-17  # which the solver relaxes to what rounding allows


def solve(
    pde: ConvectionDiffusion,
    *,
    scheme: str = "dg",
    degree: int = 1,
    penalty: float = 3.0,
    options: Options | None = None,
    rtol: float = 1e-8,
    max_iterations: int = 1000,
) -> Solution:
    """Discretise the problem and solve it, or raise a ConvergenceError. Collective."""
    check_controls(options, rtol, max_iterations)
    model = Model(pde, scheme, degree, penalty)
    with destroying(_problem_of(model, options, rtol, max_iterations)) as problem:
        # A lower rtol than the default asks for no refinement that rounding would undo.
        u, accuracy = problem.solve(), FLUX_OVER_RTOL * max(rtol, 1e-8)
        resolved = _unsolved(problem) / accuracy if accuracy < 1 else 0.0
    refinement = Refinement(partial(_refined, model), resolved)
    balance = Balance(Ledger(model), model.snapshot(), 0.0, refinement)
    return Solution(u, problem.report, None, extrema(u), balance)


def approximate(
    pde: ConvectionDiffusion,
    *,
    scheme: str = "dg",
    degree: int = 1,
    penalty: float = 3.0,
    options: Options | None = None,
) -> Solution:
    """MS-GFEM as a multiscale method: the glued local solutions plus one coarse correction.

    Its error falls with more eigenvectors and more oversampling. Collective.
    """
    check_controls(options, 0.5, 1)
    options = options or Options()
    if options.method == "auto":
        # The factors' error would add to that of the approximation, with no iteration to mend it.
        exact = options.local_solver == "auto" and options.drop_tolerance is None
        options = replace(
            options, method="msgfem", local_solver="lu" if exact else options.local_solver
        )
    model = Model(pde, scheme, degree, penalty)
    with destroying(_problem_of(model, options)) as problem:
        u = one_shot(problem)
    balance = Balance(Ledger(model), model.snapshot(), None)
    return Solution(u, problem.report, None, extrema(u), balance)


def linear_problem(
    pde: ConvectionDiffusion,
    scheme: str,
    degree: int,
    penalty: float,
    options: Options | None,
    rtol: float = 1e-8,
    max_iterations: int = 1000,
) -> LinearProblem:
    """The discrete problem, with the scheme's energy if the options ask for a form."""
    check_controls(options, rtol, max_iterations)
    return _problem_of(Model(pde, scheme, degree, penalty), options, rtol, max_iterations)


def _problem_of(
    model: Model, options: Options | None, rtol: float = 1e-8, max_iterations: int = 1000
) -> LinearProblem:
    return LinearProblem(
        model.forms.a,
        model.forms.L,
        bcs=model.bcs,
        energy=model.forms.energy if options and options.energy == "form" else None,
        options=options,
        rtol=rtol,
        max_iterations=max_iterations,
    )


def _unsolved(problem: LinearProblem) -> float:
    """‖b − Bx‖₁: the mass that a solve has left open."""
    with destroying(problem.b.duplicate()) as residual:
        problem.A.mult(problem.x, residual)
        residual.axpy(-1.0, problem.b)
        return residual.norm(PETSc.NormType.N1)


def _refined(model: Model, u: fem.Function) -> fem.Function:
    """The solution to the level of rounding, with u as the first guess."""
    with destroying(_problem_of(model, None, REFINED_RTOL)) as problem:
        problem.x.array_w[:] = owned_part(u.x)
        problem.solver.setInitialGuessNonzero(True)
        try:
            return problem.solve()
        except ConvergenceError as error:
            message = f"The solve could not be refined until its fluxes are right. {error}"
            raise ConvergenceError(message, error.report, error.u) from None
