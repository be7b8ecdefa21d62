"""Two levels on very many subdomains, and a projection of their time to many ranks.

    mpiexec -n 2 python benchmarks/projection.py [--grids 800 1280 2560] [--ranks 1000]

It is the paper's rotating problem by finite volumes, in boxes of 8 × 8 cells and under the paper's
stopping rule. The projection divides the work on the subdomains among the ranks, lets the coarse
problem get no faster than it is here, and leaves out the network.
"""

import argparse
import time

from dolfinx import fem
from worker import COMM, assembled, compile_kernels

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods import msgfem
from cdmsgfem.preconditioner.methods.coarse_solver import for_subdomains
from cdmsgfem.runtime.parallel import destroying

WIDTH = 8


class TimedCoarseSolver:
    """The coarse solver, with the ``seconds`` of its set-up and of all its solves."""

    seconds = 0.0

    def __init__(self, matrix, prefix):
        self._solver = self._timed(for_subdomains, matrix, prefix)
        self.destroy = self._solver.destroy

    def apply(self, *arguments):
        self._timed(self._solver.apply, *arguments)

    @classmethod
    def _timed(cls, function, *arguments):
        COMM.barrier()
        start, result = time.perf_counter(), function(*arguments)
        cls.seconds += COMM.allreduce(time.perf_counter() - start, op=max)
        return result


def measured(cells):
    """The report, and the seconds of the whole solve and of its coarse problem."""
    discrete = cd.discretize(cd.gallery.rotating(cells, 1e-6 * 2560 / cells), "ccfv")
    options = cd.Options.paper(
        subdomains=(cells // WIDTH) ** 2, partition="boxes", energy="matrix", eigensolver="davidson"
    )
    A, b = assembled(fem.form(discrete.a), fem.form(discrete.L), discrete.bcs)
    solver = Solver(A, Context(geometry=SpaceGeometry(discrete.V)), options)
    with destroying(A), destroying(b), destroying(b.duplicate()) as x, destroying(solver):
        TimedCoarseSolver.seconds, start = 0.0, time.perf_counter()
        report = solver.solve(b, x)
        return report, time.perf_counter() - start, TimedCoarseSolver.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grids", type=int, nargs="+", default=[800, 1280, 2560])
    parser.add_argument("--ranks", type=int, default=1000, help="of the projection")
    args, say = parser.parse_args(), print if COMM.rank == 0 else lambda *_, **__: None
    msgfem.for_subdomains = TimedCoarseSolver
    compile_kernels(1)
    say(
        "| Subdomains | Coarse dimension | Iterations | Seconds | Of which the coarse problem "
        f"| Projected on {args.ranks:,} ranks |\n" + "|---" * 6 + "|"
    )
    for cells in args.grids:
        report, whole, coarse = measured(cells)
        projected = (whole - coarse) * COMM.size / min(args.ranks, report.subdomains) + coarse
        sizes = f"{report.subdomains:,} | {report.coarse_dimension:,} | {report.iterations}"
        say(f"| {sizes} | {whole:.1f} | {coarse:.2f} | {projected:.2f} |", flush=True)


if __name__ == "__main__":
    main()
