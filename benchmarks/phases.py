"""Set each phase of a solve against the time that it takes to stream the phase's bytes.

    mpiexec -n 2 python benchmarks/phases.py [case ...] [--scale 0.5]

The bytes are those that a phase must read or write once: values, indices and vectors. All ranks
stream a large array at once before each repetition, which gives the speed and empties the caches.
A pass is one application of the preconditioner, with its product with B.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest import mock

from mpi4py import MPI

import numpy as np
from cases import case_of
from dolfinx import fem
from petsc4py import PETSc
from worker import assembled, compile_kernels, counting_passes

from cdmsgfem.driver.solver import Solver
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.linalg import solve
from cdmsgfem.linalg.arnoldi import Arnoldi
from cdmsgfem.linalg.system import LinearSystem
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.amg import Multigrid
from cdmsgfem.preconditioner.strategy.preparation import PreparedMatrix
from cdmsgfem.preconditioner.strategy.statistics import MatrixStatistics
from cdmsgfem.preconditioner.strategy.traits import Traits
from cdmsgfem.runtime.parallel import destroying

COMM = MPI.COMM_WORLD
CASES = ("pipes", "blocks", "aquifer", "inclusions", "abc", "3018")
PHASES = ("Product with B", "Factors' sweeps", "Transfers", "Gram-Schmidt", "Analysis")
STREAMED, REPETITIONS, BASIS = np.ones(25_000_000), 7, 15
# The analysis multiplies by B and by its transpose, checks the pattern, and copies the rows.
ANALYSIS_PASSES = 6


def seconds(work: Callable[[], object]) -> float:
    COMM.barrier()
    start = time.perf_counter()
    work()
    return COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def over_streaming(work: Callable[[], object], size: float) -> float:
    """The median of the work's time, over that of streaming so many bytes on the fullest rank."""
    share = COMM.allreduce(size, op=MPI.MAX) / STREAMED.nbytes
    pairs = [(seconds(lambda: STREAMED @ STREAMED), seconds(work)) for _ in range(REPETITIONS)]
    return float(np.median([worked / (share * streamed) for streamed, worked in pairs]))


def phases(
    system: LinearSystem, geometry: SpaceGeometry
) -> Iterator[tuple[Callable, float] | None]:
    """The work and the bytes of each of the phases that this solve has."""
    assert system.strategy is not None
    method, size, matrix = system.strategy.method, geometry.block_size, system.matrix
    x, y = system.noise.copy(), system.noise.copy()
    entries = matrix.getInfo(matrix.InfoType.LOCAL)["nz_used"]
    of_matrix = entries * (8 + 4 / size**2) + 4 * len(x) / size + 2 * x.nbytes
    yield lambda: system.strategy.statistics.product(x, y), of_matrix

    # Each sweep reads one vector and the order, and writes one.
    smoother = method.smoother if isinstance(method, Multigrid) else method
    stored = sum(factor.bytes() for factor in smoother._factors)
    yield lambda: smoother.apply(x, y), stored + 4 * x.nbytes + 8 * len(x) / size

    if isinstance(method, Multigrid):
        space = method._space
        stored = 24 * len(space._P.members["values"]) + 4 * len(x) + 2 * x.nbytes
        yield lambda: (space.restrict(x), space.prolong(y)), stored
    else:
        yield None

    basis, arnoldi = system.work_vectors(BASIS + 1), Arnoldi(system, x / system.norm(x), None)
    basis[:] = (
        np.random.default_rng(COMM.rank).normal(size=basis.shape) / (COMM.size * len(x)) ** 0.5
    )
    yield lambda: arnoldi._orthogonalise(basis), (2 * BASIS + 3) * x.nbytes

    def analyse() -> None:
        statistics = MatrixStatistics(matrix, size)
        with destroying(PreparedMatrix(statistics, matrix, geometry, Options())) as prepared:
            Traits.of(prepared.operator.rows(), geometry)

    yield analyse, ANALYSIS_PASSES * of_matrix


class NoTrial:
    """Takes it on trust that M is B⁻¹, as a solver that stops on the residual does."""

    def __init__(self, gmres: object, magnitudes: np.ndarray, floor: np.ndarray) -> None:
        self.run, self.amplification = lambda most: floor, lambda w: 1.0


@contextmanager
def solved(A: PETSc.Mat, b: PETSc.Vec, geometry: SpaceGeometry) -> Iterator[tuple]:
    """The system of a finished solve, and how often that applied the preconditioner."""
    with (
        destroying(b.duplicate()) as x,
        destroying(Solver(A, Context(geometry=geometry))) as solver,
    ):
        with counting_passes() as passes:
            solver.solve(b, x)
        yield solver._last_system, len(passes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help="of cases.py, or seeds")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the unknowns")
    args = parser.parse_args()
    show = print if COMM.rank == 0 else lambda *_, **__: None
    show(f"| Case | {' | '.join(PHASES)} | Passes | Without the trial |\n" + "|---" * 8 + "|")
    for case in args.cases:
        a, L, bcs = case_of(case).build(args.scale)
        geometry = SpaceGeometry(a.arguments()[0].ufl_function_space())
        A, b = assembled(fem.form(a), fem.form(L), bcs)
        compile_kernels(geometry.block_size)
        with destroying(A), destroying(b):
            with solved(A, b, geometry) as (system, passes):
                ratios = [each and over_streaming(*each) for each in phases(system, geometry)]
            with mock.patch.object(solve, "Trial", NoTrial), solved(A, b, geometry) as (_, fewer):
                cells = " | ".join(f"{ratio:.1f}" if ratio else "" for ratio in ratios)
        show(f"| {case} | {cells} | {passes} | {fewer} |", flush=True)
    speed = STREAMED.nbytes / 1e9 / seconds(lambda: STREAMED @ STREAMED)
    show(f"\nEach rank streams {speed:.0f} GB/s.")


if __name__ == "__main__":
    main()
