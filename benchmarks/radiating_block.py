"""Steady heat with k(T) and radiation in 3D, by solve and by DOLFINx's NonlinearProblem.

mpiexec -n 2 python benchmarks/radiating_block.py [--cells 73] [--cell tetrahedron]

A heated block has one cooled face, and radiates from the others. Both take continuous elements of
degree one on the same mesh, and start from the cooled face's temperature. The seconds run from the
mesh on. The error is the largest distance from a converged solution of the same scheme, over the
range.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dot, grad

import cdmsgfem as cd
from cdmsgfem.runtime.threads import single_threaded

COMM = MPI.COMM_WORLD
SIDE, COLD, SOURCE = 0.1, 400.0, 8e6
NEWTON = {"snes_rtol": 1e-6, "snes_stol": 0, "snes_error_if_not_converged": True}
NEWTON |= {"snes_linesearch_type": "basic", "snes_ksp_ew": True, "ksp_pc_side": "right"}
HYPRE = {"pc_type": "hypre"} | {
    f"pc_hypre_boomeramg_{name}": value
    for name, value in {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "agg_nl": 1,
        "strong_threshold": 0.25,
        "relax_type_down": "SOR/Jacobi",
        "relax_type_up": "backward-SOR/Jacobi",
    }.items()
}
LAGGED = HYPRE | {"snes_lag_preconditioner": 99, "snes_ksp_ew": False}
PEERS = {
    "BoomerAMG, Eisenstat-Walker": HYPRE,
    "one set-up, solves to 0.001": LAGGED | {"ksp_rtol": 1e-3},
    "one set-up, solves to 0.01": LAGGED | {"ksp_rtol": 1e-2},
}


def conductivity(T):
    return 20 * (1 + T / 800)


def radiated(T):
    return 0.8 * 5.67e-8 * (T**4 - 300.0**4)


def ours(block, rtol=1e-8):
    solid = cd.ConvectionDiffusion(block, source=SOURCE, dirichlet={"left": COLD})
    model = cd.ReactiveTransport(
        {"T": solid},
        diffusion=lambda c: {"T": conductivity(c["T"])},
        fluxes=lambda c: {"T": radiated(c["T"])},
    )
    found = cd.solve(model, scheme="cg", rtol=rtol)
    return found["T"].u.x.array, found.report.reason


def peer(block, options):
    V = fem.functionspace(block.mesh, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)
    T.x.array[:] = COLD
    F = (conductivity(T) * dot(grad(T), grad(v)) - SOURCE * v) * ufl.dx(degree=2)
    F += radiated(T) * v * ufl.ds(degree=2)
    cooled = fem.locate_dofs_topological(V, 2, block.facets("left"))
    problem = NonlinearProblem(
        F,
        T,
        bcs=[fem.dirichletbc(COLD, cooled, V)],
        petsc_options=NEWTON | options,
        petsc_options_prefix="peer_",
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]},
    )
    with single_threaded():
        problem.solve()
    return T.x.array, f"{problem.solver.getIterationNumber()} Newton iterations"


def timed(run, block, *arguments):
    COMM.barrier()
    begin = time.perf_counter()
    return *run(block, *arguments), COMM.allreduce(time.perf_counter() - begin, MPI.MAX)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=73, help="along each side")
    parser.add_argument("--cell", default="tetrahedron")
    parser.add_argument("--peers", type=int, nargs="*", default=range(len(PEERS)))
    args, say = parser.parse_args(), print if COMM.rank == 0 else lambda *_, **__: None

    def build(n):
        return cd.meshes.box(n, cell=args.cell, corners=((0, 0, 0), (SIDE,) * 3))

    small, block = build(min(args.cells, 30)), build(args.cells)
    ours(small), peer(small, HYPRE)  # compiles all
    runs = {"solve": (ours,)} | {(n := list(PEERS)[k]): (peer, PEERS[n]) for k in args.peers}
    found = {name: timed(run, block, *rest) for name, (run, *rest) in runs.items()}
    exact = {ours: ours(block, 1e-11)[0], peer: peer(block, HYPRE | {"snes_rtol": 1e-10})[0]}
    span = COMM.allreduce(exact[ours].max(), MPI.MAX) - COLD
    say(f"{(args.cells + 1) ** 3:,} unknowns\n\n| Solver | Seconds | Work | Error | Ratio |")
    say("|---" * 5 + "|")
    for name, (T, work, seconds) in found.items():
        error = COMM.allreduce(np.abs(T - exact[runs[name][0]]).max(), MPI.MAX) / span
        say(
            f"| {name} | {seconds:.2f} | {work} | {error:.0e} | {found['solve'][2] / seconds:.2f} |"
        )
    gap = COMM.allreduce(np.abs(exact[ours] - exact[peer]).max(), MPI.MAX) / span
    say(f"\nThe two converged solutions differ by {gap:.0e} of the range.")


if __name__ == "__main__":
    main()
