"""From a described problem to its steady solution."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.matrices import Pattern
from cdmsgfem.assembly.vectors import extremes, filled, owned_part
from cdmsgfem.discrete.coupled import DiscreteModel
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.linalg.accuracy import FLUX_OVER_RTOL
from cdmsgfem.options import Options
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport, for_each
from cdmsgfem.report import Report
from cdmsgfem.results.solution import Solution, solution_of
from cdmsgfem.results.species import ReactiveSolution
from cdmsgfem.results.state import State
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.solvers.bounds import Bounds, Limiter, checked_bounds
from cdmsgfem.solvers.linear import Controls
from cdmsgfem.solvers.reactive import steady_states
from cdmsgfem.solvers.steady import REFINED, steady_state


def solve(
    pde: ConvectionDiffusion | ReactiveTransport,
    *,
    scheme: str = "dg",
    degree: int = 1,
    penalty: float = 3.0,
    options: Options | None = None,
    rtol: float = 1e-8,
    max_iterations: int = 1000,
    guess: Any = None,
    bounds: Any = None,
) -> Any:
    """Solve div(−A∇u + bu) + cu = f. Collective.

    Args:
        pde: The problem, or a model of several species. Data that depend on time are taken
            at t = 0.
        scheme: "dg", "ccfv", "supg" or "cg", which ``discretize`` describes.
        degree: That of the polynomials.
        penalty: The factor of the penalty on jumps, under "dg".
        options: The preconditioner; by default the solver chooses.
        rtol: Of the true residual. The error may be 100 times that, over the range of u.
        max_iterations: The most that the solve may take; for a model, each linear solve.
        guess: Where the iteration starts, as ``evolve`` takes its initial state; by default zero.
        bounds: A pair (low, high), either of which may be None, or for a model a mapping of pairs
            by species. u is kept within them by moving mass between neighbours. It needs degree 1.

    Returns:
        The Solution, with its report, values, outflows and budget; or a ReactiveSolution.

    Raises:
        InputError: For bad data or arguments.
        ConvergenceError: If the solve fails. It holds the report and the last iterate.

    Example:
        >>> import cdmsgfem as cd
        >>> wall = cd.meshes.interval(10)
        >>> pde = cd.ConvectionDiffusion(wall, diffusion=2.0, dirichlet={"left": 1, "right": 0})
        >>> round(cd.solve(pde).outflow("right"), 6)
        2.0
    """
    controls = Controls(options, rtol, max_iterations)
    # A lower rtol than the default asks for no refinement that rounding would undo.
    accuracy = FLUX_OVER_RTOL * max(rtol, 1e-8)
    per_unsolved = 1 / accuracy if accuracy < 1 else 0.0
    if isinstance(pde, ReactiveTransport):
        model = DiscreteModel(pde, scheme, degree, penalty)
        given = for_each(pde, "guess", 0.0 if guess is None else guess, 0.0)
        limits = bounds_of(pde, bounds, model.problems[0])
        return _solved_model(model, controls, given, limits, per_unsolved)
    problem = DiscreteProblem(pde, scheme, degree, penalty)
    (limit,) = bounds_of(pde, bounds, problem)
    start = None if guess is None else _guessed(guess, problem, "u")
    u, report, unsolved = steady_state(problem, controls, start)
    state = State(u, BudgetTerms(problem), problem.snapshot(), unsolved * per_unsolved)
    return _bounded(replace(state, refine=partial(_refined, problem, u)), report, limit)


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

    Args:
        pde, scheme, degree, penalty: As in ``solve``.
        options: They shape the subdomains and the coarse space.

    Returns:
        A Solution, whose report never says converged.

    Raises:
        InputError: For bad data or arguments.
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


def bounds_of(
    pde: ConvectionDiffusion | ReactiveTransport, given: Any, problem: DiscreteProblem
) -> list[Bounds | None]:
    """The checked bounds of each species, under the scheme of a problem."""
    pairs = for_each(pde, "bounds", given, None) if isinstance(pde, ReactiveTransport) else [given]
    bounds = list(map(checked_bounds, pairs))
    if any(bounds) and problem.degree > 1:
        raise InputError(f"bounds need degree=1, not degree={problem.degree}: leave one out.")
    return bounds


def _bounded(state: State, report: Report, bounds: Bounds | None) -> Solution:
    """The fluxes stay the scheme's own, which keeps the budget closed."""
    solution, problem = solution_of(state, report), state.terms.problem
    if bounds is None:
        return solution
    with ExitStack() as cleanup:
        pattern = Pattern(problem.V, problem.integrals[0])
        limiter = Limiter(problem, bounds, state.u.name, pattern, cleanup, steady=True)
        limiter.check_data()
        try:
            found = limiter.limited(owned_part(state.u.x), state.data)
        except ConvergenceError as error:
            raise InputError(str(error)) from None
    if found is None:
        return solution
    u = filled(fem.Function(problem.V, name=state.u.name), found.u)
    return replace(solution, u=u, range=extremes(problem.mesh.comm, found.u))


def _guessed(guess: Any, problem: DiscreteProblem, name: str) -> NDArray:
    from cdmsgfem.api.restart import starting_state  # which loads the readers of files

    return owned_part(starting_state(guess, problem, name, "guess").x)


def _refined(problem: DiscreteProblem, u: fem.Function) -> tuple[fem.Function, None]:
    return steady_state(problem, REFINED, owned_part(u.x)).u, None


def _solved_model(
    model: DiscreteModel,
    controls: Controls,
    guess: list[Any],
    limits: list[Bounds | None],
    per_unsolved: float,
) -> ReactiveSolution:
    start = np.array(list(map(_guessed, guess, model.problems, model.names)))
    found = steady_states(model, controls, start)
    refined, data = cache(partial(steady_states, model, REFINED, found[0])), model.snapshot()

    def species(k: int, steady: tuple | None = None) -> tuple[fem.Function, NDArray]:
        u, terms, _ = steady or refined()
        function = filled(fem.Function(model.problems[k].V, name=model.names[k]), u[k])
        return function, np.array([0 * u[k], *terms.slopes[:, k]])

    unsolved = model.V.mesh.comm.allreduce(np.abs(found[1].residual).sum(axis=1))
    solutions = {}
    for k, problem in enumerate(model.problems):
        (u, rate), terms = species(k, found), BudgetTerms(problem, laws=True)
        state = State(u, terms, data, unsolved[k] * per_unsolved, rate, None, partial(species, k))
        solutions[u.name] = _bounded(state, found[2], limits[k])
    return ReactiveSolution(solutions, found[2])
