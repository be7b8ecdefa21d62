"""Time each rung of the ladder on its own, beside the default, on drawn systems.

    mpiexec -n 2 python benchmarks/ladder.py --seeds 2000 30 --scale 0.3

It prints the traits of each system, from which the thresholds in tuning.py are read; the default's
time over that of the best rung, which no rule of choice can beat; and the table of PRICES.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from unittest import mock

from mpi4py import MPI

import numpy as np
from cases import case_of
from dolfinx import fem
from petsc4py import PETSc
from worker import assembled, compile_kernels, counting_passes

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.linalg import solve
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.preconditioner.strategy import ladder, plan
from cdmsgfem.preconditioner.strategy.traits import Traits
from cdmsgfem.runtime.parallel import destroying

COMM = MPI.COMM_WORLD
MOST_ITERATIONS = 80


def rungs(traits: Traits, context: Context) -> dict[str, Settings]:
    """The first of each kind."""
    options = cd.Options()
    return {
        "loose": ladder._loose(options, traits, tuning.LOOSE_TOLERANCE),
        "multigrid": ladder._multigrid(options, traits),
        "tight": next(ladder._dissected(options, traits)),
        "two levels": next(ladder.overlapping(options, traits, context)),
        "direct": Settings("direct"),
    }


def timed(A: PETSc.Mat, b: PETSc.Vec, context: Context, rung: Settings | None) -> tuple:
    """The seconds in all, which are infinite for a failure; those of the set-up and of one
    iteration; and the iterations, with the trial's.
    """
    chosen = (lambda *_: [rung]) if rung else plan.ladder
    most = MOST_ITERATIONS if rung else 1000
    with (
        mock.patch.object(plan, "ladder", chosen),
        mock.patch.object(solve, "TRIAL_ITERATIONS", most),
        counting_passes() as passes,
        destroying(b.duplicate()) as x,
        destroying(Solver(A, context, max_iterations=most)) as solver,
    ):
        COMM.barrier()
        start = time.perf_counter()
        try:
            report = solver.solve(b, x)
        except cd.ConvergenceError as error:
            report = error.report
        seconds = COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)
        count = len(passes) or np.nan
    if not report.converged:
        seconds = np.inf
    return seconds, report.setup_seconds, report.solve_seconds / count, count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(2000, 30), metavar=("FIRST", "COUNT")
    )
    parser.add_argument("--scale", type=float, default=0.3, help="multiplies the unknowns")
    parser.add_argument("--rungs", nargs="+", choices=tuning.PRICES, default=list(tuning.PRICES))
    args = parser.parse_args()
    show = print if COMM.rank == 0 else lambda *_, **__: None
    kinds = list(dict.fromkeys(["loose", *args.rungs]))
    show("| Seed | Dimension | Reach | Diffusive | Contrast | Default |", " | ".join(kinds), "|")
    show("|---" * (6 + len(kinds)) + "|")
    regrets, prices = [], defaultdict(list)
    for seed in range(args.seeds[0], sum(args.seeds)):
        a, L, bcs = case_of(str(seed)).build(args.scale)
        geometry = SpaceGeometry(a.arguments()[0].ufl_function_space())
        A, b = assembled(fem.form(a), fem.form(L), bcs)
        compile_kernels(geometry.block_size)
        with destroying(A), destroying(b):
            traits, context = (
                Traits.of(BlockRows.of(A, geometry.block_size), geometry),
                Context(geometry=geometry),
            )
            every = rungs(traits, context)
            runs = {kind: timed(A, b, context, every[kind]) for kind in kinds}
            default = timed(A, b, context, None)[0]
        regrets.append(default / min(default, *(run[0] for run in runs.values())))
        for kind, (seconds, setup, iteration, count) in runs.items():
            unit, count = runs["loose"][2], count if seconds < np.inf else np.nan
            prices[kind, traits.dimension].append((setup / unit, iteration / unit, count))
        known = f"{min(traits.reach, 1e4):.0f} | {traits.diffusive:.2f} | {traits.contrast:.0e}"
        times = " | ".join(f"{run[0]:.2f}" for run in runs.values())
        show(f"| {seed} | {traits.dimension} | {known} | {default:.2f} | {times} |", flush=True)
    mean = np.exp(np.mean(np.log(regrets)))
    show(f"\nThe default over the best rung: {mean:.2f} in the mean, at most {max(regrets):.2f}.\n")
    for (kind, dimension), rows in sorted(prices.items()):
        show(f"{kind}, {dimension}D:", ", ".join(f"{v:.1f}" for v in np.nanmedian(rows, axis=0)))


if __name__ == "__main__":
    main()
