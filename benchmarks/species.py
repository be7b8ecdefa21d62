"""Four species in 3D, by evolve and by the same steps of DOLFINx's NonlinearProblem.

mpiexec -n 2 python benchmarks/species.py [--cells 46] [--steps 10]
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dot, grad, inner

import cdmsgfem as cd
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.runtime.threads import single_threaded

COMM = MPI.COMM_WORLD
DIFFUSION, VELOCITY, STEP, GAMMA = 0.02, (1.0, 0.0, 0.0), 0.05, 1 - 0.5**0.5
NAMES = ("parent", "oxygen", "daughter", "sorbed")
INLET, INITIAL = (1.0, 0.2, 0.0, 0.0), (0.0, 1.0, 0.0, 0.0)
NEWTON = {"snes_rtol": 1e-8, "snes_stol": 0, "snes_error_if_not_converged": True}
NEWTON |= {"snes_linesearch_type": "basic", "ksp_rtol": 1e-4, "ksp_pc_side": "right"}
LAGGED = {"snes_lag_jacobian": 40, "snes_lag_jacobian_persists": True, "snes_max_it": 200}
ILU = {"pc_type": "bjacobi", "sub_pc_factor_mat_ordering_type": "rcm"}
ASM = ILU | {"pc_type": "asm", "sub_pc_factor_levels": 1}
# Each stores the matrix in blocks, which makes its factors block factors.
PEERS = {
    "block Jacobi with ILU(0), Eisenstat-Walker": ILU | {"snes_ksp_ew": True},
    "the same, a Jacobian for 40 iterations": ILU | LAGGED | {"ksp_rtol": 1e-2},
    "ASM with ILU(1), likewise": ASM | LAGGED | {"ksp_rtol": 1e-2},
}


def rates(parent, oxygen, daughter, sorbed):
    uptake = 10 * parent / (0.5 + parent) * oxygen / (0.5 + oxygen)
    exchange = 50 * daughter * (1 - sorbed) - 20 * sorbed
    return -uptake, -0.5 * uptake, uptake - daughter - exchange, exchange


def start(x, k):
    spill = (k == 0) * np.exp(-40 * ((x - 0.45) ** 2).sum(axis=0))
    return INLET[k] + (INITIAL[k] + spill - INLET[k]) * -np.expm1(-20 * x[0])


def ours(domain, steps):
    def species(inlet):
        return cd.ConvectionDiffusion(
            domain, diffusion=DIFFUSION, velocity=VELOCITY, dirichlet={"left": inlet}
        )

    model = cd.ReactiveTransport(
        dict(zip(NAMES, map(species, INLET), strict=True)),
        lambda c: dict(zip(NAMES, rates(*c.values()), strict=True)),
    )
    initial = {name: lambda x, k=k: start(x, k) for k, name in enumerate(NAMES)}
    *_, last = cd.evolve(model, initial, [0, steps * STEP], dt=STEP, scheme="cg")
    return np.column_stack([each.u.x.array for each in last.values()]), last.report.reason


def peer(domain, steps, options):
    """Alexander's method, as evolve has it, with the rates by the rule of the lowest degree."""
    W = fem.functionspace(domain.mesh, ("Lagrange", 1, (4,)))
    u, known, v, dx = fem.Function(W), fem.Function(W), ufl.TestFunction(W), ufl.dx(degree=2)
    u.interpolate(lambda x: np.array([start(x, k) for k in range(4)]))
    b = fem.Constant(domain.mesh, VELOCITY)
    F = dot((u - known) / (GAMMA * STEP) + grad(u) * b - ufl.as_vector(rates(*u)), v) * dx
    F += DIFFUSION * inner(grad(u), grad(v)) * dx
    left = mesh.locate_entities_boundary(domain.mesh, 2, lambda x: x[0] < 1e-9)
    bc = fem.dirichletbc(np.array(INLET), fem.locate_dofs_topological(W, 2, left), W)
    problem = NonlinearProblem(
        F,
        u,
        bcs=[bc],
        kind="baij",
        petsc_options=NEWTON | options,
        petsc_options_prefix="peer_",
        jit_options={"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]},
    )
    values, count = u.x.array, 0
    with without_subnormals(), single_threaded():
        for _ in range(steps):
            known.x.array[:] = before = values.copy()
            problem.solve()
            count += problem.solver.getIterationNumber()
            slope = (values - before) / GAMMA
            known.x.array[:], values[:] = before + (1 - GAMMA) * slope, before + slope
            problem.solve()
            count += problem.solver.getIterationNumber()
    return values.reshape(-1, 4), f"{count} Newton iterations"


def timed(run, *arguments):
    COMM.barrier()
    begin = time.perf_counter()
    return *run(*arguments), COMM.allreduce(time.perf_counter() - begin, MPI.MAX)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=46, help="along each side")
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--peers", type=int, nargs="*", default=range(len(PEERS)))
    args, say = parser.parse_args(), print if COMM.rank == 0 else lambda *_, **__: None
    small, domain = cd.meshes.box(min(args.cells, 28)), cd.meshes.box(args.cells)
    ours(small, 1), peer(small, 1, ILU)  # compiles all
    u, work, seconds = timed(ours, domain, args.steps)
    say(f"{4 * (args.cells + 1) ** 3:,} unknowns\n")
    say("| Solver | Seconds | Work | Difference | Ratio |")
    say("|---" * 5 + f"|\n| evolve | {seconds:.1f} | {work} | | |", flush=True)
    for name in (list(PEERS)[k] for k in args.peers):
        v, work, theirs = timed(peer, domain, args.steps, PEERS[name])
        gap = COMM.allreduce(np.abs(u - v).max(), MPI.MAX)
        say(f"| {name} | {theirs:.1f} | {work} | {gap:.0e} | {seconds / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
