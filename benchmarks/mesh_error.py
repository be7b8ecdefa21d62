"""The estimate of the mesh's error, refinement to a tolerance, and their costs.

python benchmarks/mesh_error.py estimates [--seeds 0 110]   # against known solutions
python benchmarks/mesh_error.py tolerances [--seeds 0 110]
python benchmarks/mesh_error.py uniform [--seeds 0 12]      # against uniform refinement
python benchmarks/mesh_error.py costs                       # in solves
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import count
from typing import Any

import known_solutions
import numpy as np
import ufl
from dolfinx import fem
from known_solutions import Drawn, draw

import cdmsgfem as cd
from cdmsgfem.goals.restating import restated

EXACT = 1e-7  # a relative error that the formula's own quadrature could make
LAYERS = ("wall_layers", "reaction_layers", "front", "plume")
MOST_UNKNOWNS = 1_600_000  # of uniform refinement


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def own(solution: Any) -> cd.Solution:
    return solution["u"] if isinstance(solution, cd.ReactiveSolution) else solution


def true_error(solution: Any, problem: Drawn) -> float:
    return (problem.exact - own(solution).value(problem.goal)) / abs(problem.exact)


def estimates(seeds: range) -> None:
    rows = []
    for problem in map(draw, seeds):
        try:
            solution = own(cd.solve(problem.stated, **problem.settings))
        except cd.ConvergenceError:
            print(f"{problem.name}: the mesh is too coarse to have a solution")
            continue
        error = true_error(solution, problem)
        estimate, seconds = timed(lambda: solution.mesh_error(problem.goal))  # noqa: B023
        estimate /= abs(problem.exact)
        ratio = 1.0 if max(abs(error), abs(estimate)) < EXACT else estimate / error
        rows.append((abs(error), ratio))
        print(f"{problem.name}: error {error:.1e}, ratio {ratio:.2f}, {seconds:.1f} s", flush=True)
    errors, ratios = np.transpose(rows)
    print(
        f"\nOf {len(rows)} estimates, {np.sum((ratios >= 0.5) & (ratios <= 2))} are within a "
        f"factor of 2. Of {np.sum(errors > 0.01)} errors over 1%, the least estimate is "
        f"{ratios[errors > 0.01].min(initial=np.inf):.2f} of the error."
    )


def tolerances(seeds: range) -> None:
    shares = []
    for seed, problem in zip(seeds, map(draw, seeds), strict=True):
        is_large = problem.stated.mesh.topology.dim == 3 or problem.settings["scheme"] == "ccfv"
        tolerance = 10 ** np.random.default_rng(seed).uniform(-1.7 if is_large else -2.7, -1.3)
        keywords = problem.settings | {"goal": problem.goal, "tolerance": tolerance}
        try:
            solution, seconds = timed(lambda: cd.solve(problem.stated, **keywords))  # noqa: B023
        except (cd.ConvergenceError, cd.InputError) as error:
            shares.append(np.nan)
            print(f"{problem.name}, exactly {problem.exact:.1e}: {error}", flush=True)
            continue
        shares.append(abs(true_error(solution, problem)) / tolerance)
        report = solution.report
        print(
            f"{problem.name}: {shares[-1]:.2f} of {tolerance:.1e}, {len(report.meshes)} meshes, "
            f"{report.unknowns:,} unknowns, {seconds:.1f} s",
            flush=True,
        )
    print(
        f"\nOf {len(shares)} solves, {np.sum(np.less(shares, 1))} are within the tolerance, and "
        f"{np.isnan(shares).sum()} raised. The worst has {np.nanmax(shares):.2f} of it."
    )


def uniformly(problem: Drawn, tolerance: float) -> tuple[int, float, bool]:
    """Halve the cells until two values in a row agree, and the second is in fact right.

    Richardson's rule takes a third of their difference for the error. The grids come ready-made.
    """
    seconds, last = 0.0, np.inf
    for level in count():
        start = time.perf_counter()
        domain = cd.meshes.rectangle(8 * 2**level, cell="triangle")
        solution = cd.solve(restated(problem.stated, domain))
        error, unknowns = true_error(solution, problem), solution.report.unknowns
        seconds += time.perf_counter() - start
        is_done = max(abs(error), abs(error - last) / 3) < tolerance
        if is_done or 4 * unknowns > MOST_UNKNOWNS:
            return unknowns, seconds, is_done
        last = error
    raise AssertionError


def uniform(seeds: range, tolerance: float = 1e-3) -> None:
    print("| Problem | Unknowns | Uniform | Share | Seconds | Uniform | Share | Error |")
    print("|---" * 8 + "|")
    shares = []
    for seed in seeds:
        problem = draw(seed, getattr(known_solutions, LAYERS[seed % len(LAYERS)]), True)
        cd.solve(problem.stated).mesh_error(problem.goal)  # which compiles the forms
        keywords = {"goal": problem.goal, "tolerance": tolerance}
        solution, seconds = timed(lambda: cd.solve(problem.stated, **keywords))  # noqa: B023
        unknowns, their_seconds, is_done = uniformly(problem, tolerance)
        ours, more = solution.report.unknowns, "" if is_done else "over "
        shares.append((ours / unknowns, seconds / their_seconds))
        sizes = f"{ours:,} | {more}{unknowns:,} | {shares[-1][0]:.3f}"
        times = f"{seconds:.2f} | {more}{their_seconds:.2f} | {shares[-1][1]:.2f}"
        error = true_error(solution, problem)
        print(f"| {problem.name} | {sizes} | {times} | {error:.0e} |", flush=True)
    print("\nThe median shares are {:.3f} and {:.2f}.".format(*np.median(shares, axis=0)))


def costs(scale: float) -> None:
    """The least of two runs of each, for a diffusion with one parameter in each cell."""
    print("| Mesh | Scheme | Unknowns | Solve, seconds | Estimate | Gradient | With 20 Constants |")
    print("|---" * 7 + "|")
    for cell, n, scheme in [
        ("triangle", 130, "dg"),
        ("quadrilateral", 160, "dg"),
        ("tetrahedron", 12, "dg"),
        ("hexahedron", 16, "dg"),
        ("triangle", 300, "supg"),
    ]:
        d = 2 if cell in ("triangle", "quadrilateral") else 3
        domain = (cd.meshes.rectangle if d == 2 else cd.meshes.box)(int(scale * n), cell=cell)
        Y = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        Y.interpolate(lambda x: np.sin(5 * x[0]) * np.cos(3 * x[1]))
        x, weights = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, np.ones(20))
        source = sum(weights[k] * x[0] ** (k % 5) * x[1] ** (k // 5) for k in range(20))
        pde = cd.ConvectionDiffusion(
            domain,
            diffusion=0.05 * ufl.exp(Y),
            velocity=(1.0, 0.5, 0.2)[:d],
            source=source,
            dirichlet=1.0,
        )
        goal, solution = cd.Integral(), cd.solve(pde, scheme=scheme)
        calls = [
            lambda: cd.solve(pde, scheme=scheme),  # noqa: B023
            lambda: solution.mesh_error(goal),  # noqa: B023
            lambda: solution.gradient(goal, Y),  # noqa: B023
            lambda: solution.gradient(goal, [Y, weights]),  # noqa: B023
        ]
        solve, *others = (min(timed(call)[1] for _ in range(2)) for call in calls)
        ratios = " | ".join(f"{seconds / solve:.2f}" for seconds in others)
        print(
            f"| {cell} | {scheme} | {solution.report.unknowns:,} | {solve:.2f} | {ratios} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("estimates", "tolerances", "uniform", "costs"))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 110), metavar=("FIRST", "COUNT"))
    parser.add_argument("--scale", type=float, default=1.0, help="of the meshes' widths, for costs")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.what == "costs":
        costs(args.scale)
    else:
        globals()[args.what](range(args.seeds[0], sum(args.seeds)))


if __name__ == "__main__":
    main()
