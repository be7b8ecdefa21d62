"""From a described problem to its steady solution."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import filled, owned_part
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.solver import compiling_ahead
from cdmsgfem.errors import InputError
from cdmsgfem.goals.settings import Settings
from cdmsgfem.linalg.accuracy import FLUX_OVER_RTOL
from cdmsgfem.options import Options
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport, for_each
from cdmsgfem.results.compensation import Compensation, Compensator, Root
from cdmsgfem.results.solution import Solution, solution_of
from cdmsgfem.results.species import ReactiveSolution
from cdmsgfem.results.state import State
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.solvers.bounded_states import BoundedStates
from cdmsgfem.solvers.bounds import Bounds, checked_bounds
from cdmsgfem.solvers.corrections import inverse
from cdmsgfem.solvers.linear import Controls
from cdmsgfem.solvers.steady import REFINED, SteadyState, approximation, steady_state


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
    goal: Any = None,
    tolerance: float | None = None,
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
            Of several steady states, the result is the one that time leads to from there.
        bounds: A pair (low, high), either of which may be None, or for a model a mapping of pairs
            by species. u is kept within them by moving mass between neighbours. It needs degree 1.
        goal: The number that the run is for, as ``Solution.value`` takes it, or for a model a
            mapping of goals by species. The mesh is refined until that is known well enough.
        tolerance: The share of the goal's value that its error may have; by default 0.01.

    Returns:
        The Solution, with its report, values, outflows and budget; or a ReactiveSolution. Under a
        goal it lives on the last mesh, and its report lists all.

    Raises:
        InputError: For bad data or arguments.
        ConvergenceError: If the solve fails. It holds the report and the last iterate. If the
            memory ends before the tolerance is met, it holds the last ``solution`` too.

    Example:
        >>> import cdmsgfem as cd
        >>> wall = cd.meshes.interval(10)
        >>> pde = cd.ConvectionDiffusion(wall, diffusion=2.0, dirichlet={"left": 1, "right": 0})
        >>> round(cd.solve(pde).outflow("right"), 6)
        2.0
    """
    settings = Settings(scheme, degree, penalty, Controls(options, rtol, max_iterations))
    on_one_mesh = partial(_solution, settings=settings, bounds=bounds)
    if goal is None and tolerance is None:
        return on_one_mesh(pde, guess)
    from cdmsgfem.api.refine import solved_to_tolerance

    return solved_to_tolerance(on_one_mesh, pde, guess, goal, tolerance)


def _solution(
    pde: ConvectionDiffusion | ReactiveTransport, guess: Any, settings: Settings, bounds: Any
) -> Any:
    controls, model = settings.controls, DiscreteModel(pde, *settings[:3])
    limits = bounds_of(pde, bounds, model.problems[0])
    start = None if guess is None else _guessed(for_each(pde, "guess", guess, 0.0), model)
    found, u = _solved(model, controls, start, limits)
    refined = cache(partial(_solved, model, REFINED, found.u, limits, is_near=True))

    def field(k: int, bounded: bool) -> tuple[fem.Function, NDArray | None]:
        steady, limited = refined()
        model.set_state(steady.u)
        return _field(model, k, limited if bounded else steady.u, steady.slopes)

    def origin() -> Any:
        from cdmsgfem.goals.origin import Origin  # which few runs need

        return Origin(pde, settings, model, found.u, partial(_solution, bounds=None))

    compensator = compensator_of(model, controls)
    root = Root(found.u, u, found.slopes, math.inf, found.rounding, found.law_sizes)
    accuracy, compensation = compensator.accuracy, Compensation(compensator, root)
    resolved, solutions = found.unsolved / accuracy * (accuracy < 1), {}
    data = model.with_state(model.snapshot(), found.u)
    for k, terms in enumerate(compensator.terms):
        function, slopes = _field(model, k, u, found.slopes)
        state = State(
            function,
            terms,
            data,
            resolved[k],
            slopes,
            refine=partial(field, k),
            origin=origin,
            compensation=compensation,
            place=k,
        )
        solutions[function.name] = solution_of(state, found.report)
    return ReactiveSolution(solutions, found.report) if model.has_laws else solutions["u"]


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
    if isinstance(pde, ReactiveTransport):
        raise InputError("pde must be a ConvectionDiffusion, not a ReactiveTransport.")
    model = DiscreteModel(pde, scheme, degree, penalty)
    with ExitStack() as cleanup:
        u, report = approximation(
            system_of(model, cleanup, steady=True), Controls(options), cleanup
        )
    function = _field(model, 0, u, None)[0]
    return solution_of(State(function, BudgetTerms(model.problems[0]), model.snapshot()), report)


def system_of(model: DiscreteModel, cleanup: ExitStack, steady: bool) -> System:
    """Assemble, while the solver's kernels compile."""
    with compiling_ahead(model.V):
        return System(model, cleanup, steady)


def compensator_of(model: DiscreteModel, controls: Controls) -> Compensator:
    """For the fluxes of a model that is solved under some controls."""
    # A lower rtol than the default asks for no refinement that rounding would undo.
    return Compensator(model, partial(inverse, model), FLUX_OVER_RTOL * max(controls.rtol, 1e-8))


def bounds_of(
    pde: ConvectionDiffusion | ReactiveTransport, given: Any, problem: DiscreteProblem
) -> list[Bounds | None]:
    """The checked bounds of each species, under the scheme of a problem."""
    bounds = list(map(checked_bounds, for_each(pde, "bounds", given, None)))
    if any(bounds) and problem.degree > 1:
        raise InputError(f"bounds need degree=1, not degree={problem.degree}: leave one out.")
    return bounds


def _solved(
    model: DiscreteModel,
    controls: Controls,
    guess: NDArray | None,
    limits: list[Bounds | None],
    is_near: bool = False,
) -> tuple[SteadyState, NDArray]:
    """The scheme's steady state, and its u within the bounds."""
    with ExitStack() as cleanup:
        system = system_of(model, cleanup, steady=True)
        found = steady_state(system, controls, guess, cleanup, is_near)
        bounded = BoundedStates(system, limits, cleanup)
        return found, bounded.limited_steady(found.u, found.unsolved + found.rounding)


def _field(
    model: DiscreteModel, k: int, u: NDArray, slopes: NDArray | None
) -> tuple[fem.Function, NDArray | None]:
    function = filled(fem.Function(model.problems[k].V, name=model.names[k]), u[k])
    return function, None if slopes is None else slopes[:, k]


def _guessed(guesses: list[Any], model: DiscreteModel) -> NDArray:
    from cdmsgfem.api.restart import starting_state  # which loads the readers of files

    fields = zip(guesses, model.problems, model.names, strict=True)
    return np.array([owned_part(starting_state(*each, "guess").x) for each in fields])
