"""What bounds cost: a plume from a patch, in oblique flow with a dispersion tensor.

mpiexec -n 2 python benchmarks/bounds.py [--scale 1]
"""

import argparse
import time

from mpi4py import MPI

import numpy as np

import cdmsgfem as cd

COMM = MPI.COMM_WORLD
CASES = [(2, 150, "dg"), (2, 400, "supg"), (3, 24, "dg"), (3, 50, "supg")]


def run(d, n, scheme, bounds):
    """The seconds of a step after the first, and the range of u."""
    domain = cd.meshes.rectangle(n) if d == 2 else cd.meshes.box(n, cell="hexahedron")
    b = np.array([1.0, 0.7, 0.2])[:d]
    inlet = {"left": lambda x: 1.0 * (np.abs(x[1:d] - 0.3).max(axis=0) < 0.125)}
    A = 0.2 / n * (0.1 * np.eye(d) + np.outer(b, b))
    pde = cd.ConvectionDiffusion(
        domain,
        diffusion=A,
        velocity=b,
        dirichlet={lambda x: x[1:d].min(axis=0) < 1e-9: 0.0} | inlet,
    )
    frames = cd.evolve(pde, 0.0, np.array([0, 1, 21]) / n, dt=1 / n, scheme=scheme, bounds=bounds)
    next(frames), next(frames)
    start = time.perf_counter()
    last = next(frames)
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX) / 20, last


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the cells of a side")
    scale, say = parser.parse_args().scale, print if COMM.rank == 0 else lambda *_, **__: None
    say("| Case | Unknowns | Range without bounds | A step without (s) | With (s) | Ratio |")
    say("|---" * 6 + "|")
    for d, n, scheme in CASES:
        (free, last), (kept, _) = (run(d, round(scale * n), scheme, b) for b in (None, (0, 1)))
        case = f"{d}D, {scheme} | {last.report.unknowns:,} | {{:.2f}} to {{:.2f}}".format(
            *last.range
        )
        say(f"| {case} | {free:.3f} | {kept:.3f} | {kept / free:.2f} |", flush=True)


if __name__ == "__main__":
    main()
