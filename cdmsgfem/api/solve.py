"""From a described problem to its steady solution."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.iteration.accuracy import FLUX_OVER_RTOL
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.results.solution import Solution, solution_of
from cdmsgfem.results.state import State
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.solvers.linear import Controls
from cdmsgfem.solvers.steady import refined, steady_state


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
    """Solve div(−A∇u + bu) + cu = f. Collective.

    Args:
        pde: The problem. Data that depend on time are taken at t = 0.
        scheme, degree, penalty: As in ``discretize``.
        options: The preconditioner; by default the solver chooses.
        rtol: Of the true residual. The error may be 100 times that, over the range of u.
        max_iterations: The most that the solve may take.

    Returns:
        u, with its report, values, outflows and budget.

    Raises:
        InputError: For bad data or arguments.
        ConvergenceError: If the solve fails. It holds the report and the last iterate.
    """
    controls = Controls(options, rtol, max_iterations)
    problem = DiscreteProblem(pde, scheme, degree, penalty)
    u, report, unsolved = steady_state(problem, controls)
    # A lower rtol than the default asks for no refinement that rounding would undo.
    accuracy = FLUX_OVER_RTOL * max(rtol, 1e-8)
    resolved = unsolved / accuracy if accuracy < 1 else 0.0
    terms, refine = BudgetTerms(problem), partial(refined, problem)
    return solution_of(State(u, terms, problem.snapshot(), resolved, refine=refine), report)


def approximate(
    pde: ConvectionDiffusion,
    *,
    scheme: str = "dg",
    degree: int = 1,
    penalty: float = 3.0,
    options: Options | None = None,
) -> Solution:
    """MS-GFEM as a multiscale method: the glued local solutions plus one coarse correction.

    Its error falls with more eigenvectors and more oversampling. The arguments, the result and
    the errors are those of ``solve``, but the report never says converged. Collective.
    """
    options = Controls(options).options or Options()
    if options.method == "auto":
        # The factors' error would add to that of the approximation, with no iteration to mend it.
        exact = options.local_solver == "auto" and options.drop_tolerance is None
        options = replace(
            options, method="msgfem", local_solver="lu" if exact else options.local_solver
        )
    problem = DiscreteProblem(pde, scheme, degree, penalty)
    u, report, _ = steady_state(problem, Controls(options), once=True)
    return solution_of(State(u, BudgetTerms(problem), problem.snapshot()), report)
