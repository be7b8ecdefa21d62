"""What a second right-hand side costs, and whether memory stays flat. Also runs under mpiexec.

python benchmarks/reuse.py [--cells 500] [--memory-cells 100] [--parts time memory]
"""

import argparse
import time

from mpi4py import MPI

import psutil
from dolfinx import fem

import cdmsgfem as cd

comm = MPI.COMM_WORLD


class Heat:
    """Implicit Euler steps on the checkerboard, at ``rate`` steps per unit of time."""

    def __init__(self, cells, rate):
        board = cd.gallery.checkerboard(cells)
        self.rate = fem.Constant(board.mesh, rate)
        self.source = fem.Constant(board.mesh, 0.0)
        self.previous = fem.Function(fem.functionspace(board.mesh, ("DG", 1)))
        pde = cd.ConvectionDiffusion(
            board.domain,
            diffusion=board.diffusion,
            velocity=board.velocity,
            reaction=self.rate,
            source=self.rate * self.previous + self.source,
            dirichlet={"left": 1.0, "bottom": 0.0},
        )
        self._discrete = cd.discretize(pde)

    def problem(self):
        return cd.LinearProblem(self._discrete.a, self._discrete.L)


def seconds(action):
    comm.barrier()
    start = time.perf_counter()
    action()
    return comm.allreduce(time.perf_counter() - start, MPI.MAX)


def second_right_hand_side(cells):
    Heat(64, 0.0).problem().solve()  # compiles all that needs it
    heat = Heat(cells, 0.0)
    problem = heat.problem()
    first = seconds(problem.solve)
    heat.source.value = 1.0
    second = seconds(problem.solve)
    say("| Unknowns | First solve | Second | Ratio |\n|---|---|---|---|")
    say(
        f"| {problem.report.unknowns:,} | {first:.2f} s | {second:.2f} s | {second / first:.2f} |\n"
    )


def memory_row(label, count, action):
    megabytes = []
    for k in range(1, count + 1):
        action(k)
        if k in (count // 10, count // 2, count):
            megabytes.append(comm.allreduce(psutil.Process().memory_info().rss) / 1e6)
    say(f"| {count} {label} | " + " | ".join(f"{value:.0f} MB" for value in megabytes) + " |")


def memory(cells):
    heat = Heat(cells, 10.0)
    problem = heat.problem()

    def step(k):
        heat.previous.x.array[:] = problem.solve().x.array

    def uneven_step(k):
        heat.rate.value = 10.0 + k % 7
        step(k)

    say("| Run | After a tenth | After half | At the end |\n|---|---|---|---|")
    memory_row("steps, constant matrix", 200, step)
    memory_row("steps, changing matrix", 200, uneven_step)
    memory_row("problems built and dropped", 50, lambda k: heat.problem().solve())


def say(text):
    if comm.rank == 0:
        print(text, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=500, help="per side, for the timing")
    parser.add_argument("--memory-cells", type=int, default=100, help="per side, for the memory")
    parser.add_argument(
        "--parts", nargs="+", choices=["time", "memory"], default=["time", "memory"]
    )
    arguments = parser.parse_args()
    if "time" in arguments.parts:
        second_right_hand_side(arguments.cells)
    if "memory" in arguments.parts:
        memory(arguments.memory_cells)


if __name__ == "__main__":
    main()
