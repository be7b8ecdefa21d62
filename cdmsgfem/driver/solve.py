"""From a described problem to its solution."""

from __future__ import annotations

from cdmsgfem.driver.linear_problem import LinearProblem
from cdmsgfem.driver.solver import check_controls
from cdmsgfem.options import Options
from cdmsgfem.output.solution import Solution
from cdmsgfem.problem import ConvectionDiffusion, discretize
from cdmsgfem.runtime.parallel import destroying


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
    problem = linear_problem(pde, scheme, degree, penalty, options, rtol, max_iterations)
    with destroying(problem):
        u = problem.solve()
        assert problem.report is not None
        return Solution(u, problem.report)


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
    if options in (None, Options()):
        options = Options(local_solver="lu")  # rules out the cheap one-level start
    with destroying(linear_problem(pde, scheme, degree, penalty, options)) as problem:
        return Solution(problem._one_shot(), problem.report)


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
    discrete = discretize(pde, scheme, degree, penalty)
    return LinearProblem(
        discrete.a,
        discrete.L,
        bcs=discrete.bcs,
        energy=discrete.energy if options and options.energy == "form" else None,
        options=options,
        rtol=rtol,
        max_iterations=max_iterations,
    )
