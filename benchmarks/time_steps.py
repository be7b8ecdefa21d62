"""evolve beside a hand-written DOLFINx loop that reuses one MUMPS factorisation, and PETSc's TS.

python benchmarks/time_steps.py [--unknowns 500000] [--steps 100] [--dimensions 2 3] [--scheme dg]
python benchmarks/time_steps.py --adaptive [--unknowns 20000] [--dimensions 2]

A hot wall and a blob in a vortex. Times run from the compiled forms to the last step.
"""

import argparse
import itertools
import time
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import cdmsgfem as cd
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals

COMM = MPI.COMM_WORLD
GAMMA = 1 - 0.5**0.5
END = 1.0
PEERS = {
    "mumps:amf": {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},
    "mumps:metis": {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 5},
    "petsc": {"pc_factor_mat_solver_type": "petsc"},  # on one rank only
}
TS_METHODS = {"bdf": {}, "dirk": {"ts_dirk_type": "es213sal"}, "rosw": {"ts_rosw_type": "ra34pw2"}}


def problem(dimension, unknowns, scheme):
    per_box = {"dg": (6, 24)}.get(scheme, (1, 1))[dimension - 2]
    n = max(round((unknowns / per_box) ** (1 / dimension)), 2)
    build = cd.meshes.rectangle if dimension == 2 else cd.meshes.box
    domain = build(n, cell="triangle" if dimension == 2 else "tetrahedron")
    x, y, *z = (2 * each - 1 for each in ufl.SpatialCoordinate(domain.mesh))
    b = ufl.as_vector([2 * y * (1 - x**2), -2 * x * (1 - y**2), *[0] * len(z)])
    return cd.ConvectionDiffusion(domain, diffusion=1e-3, velocity=b, dirichlet={"right": 1.0})


def blob(x):
    return np.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.75) ** 2))


def direct(ksp, V, peer, cleanup):
    """Make a KSP one LU factorisation. MUMPS analyses a DG matrix by its blocks."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
    if V.ufl_element().discontinuous:
        options["mat_mumps_icntl_15"] = -V.dofmap.list.shape[1]
    set_options(ksp, options | PEERS[peer], cleanup)


def set_options(item, options, cleanup):
    database = PETSc.Options(item.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
        cleanup.callback(database.delValue, name)
    item.setFromOptions()


def matrix(form, cleanup, bcs=()):
    A = petsc.assemble_matrix(form, bcs=list(bcs))
    A.assemble()
    cleanup.callback(A.destroy)
    return A


def load(L, a, bcs, cleanup):
    b = petsc.assemble_vector(L)
    petsc.apply_lifting(b, [a], [bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    cleanup.callback(b.destroy)
    return b


def by_hand(discrete, initial, steps, peer, cleanup):
    """The same SDIRK method. A stage is one product with M and one pair of triangular solves."""
    shift = fem.Constant(discrete.V.mesh, steps / (GAMMA * END))
    a, m, L = fem.form([shift * discrete.m + discrete.a, shift * discrete.m, discrete.L])
    start = time.perf_counter()
    B, M, F = (
        matrix(a, cleanup, discrete.bcs),
        matrix(m, cleanup),
        load(L, a, discrete.bcs, cleanup),
    )
    ksp = PETSc.KSP().create(COMM)
    cleanup.callback(ksp.destroy)
    ksp.setOptionsPrefix("hand_")
    ksp.setOperators(B)
    direct(ksp, discrete.V, peer, cleanup)
    u, first, b = initial.copy(), initial.copy(), F.duplicate()
    cleanup.callback(b.destroy)

    def stage(known, result):
        M.multAdd(known.x.petsc_vec, F, b)
        petsc.set_bc(b, discrete.bcs)
        ksp.solve(b, result.x.petsc_vec)

    for _ in range(steps):
        stage(u, first)
        u.x.array[:] += (1 - GAMMA) / GAMMA * (first.x.array - u.x.array)
        stage(u, u)
    return u, time.perf_counter() - start


def by_ts(discrete, initial, times, method, tolerance, cleanup):
    """TS with its own steps, and our preconditioner, set up only when the shift changes."""
    a, m, L = fem.form([discrete.a, discrete.m, discrete.L])
    start = time.perf_counter()
    K, M, F = matrix(a, cleanup), matrix(m, cleanup), load(L, a, [], cleanup)
    B, shifts, u = K.duplicate(copy=True), [None], initial.copy()
    F.scale(-1.0)

    def residual(ts, t, x, rate, r):
        K.multAdd(x, F, r)
        M.multAdd(rate, r, r)

    def jacobian(ts, t, x, rate, shift, J, P):
        if shift != shifts[-1]:
            shifts.append(shift)
            K.copy(P)
            P.axpy(shift, M, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    ts, work = PETSc.TS().create(COMM), B.createVecLeft()
    for item in ts, B, work:
        cleanup.callback(item.destroy)
    ts.setOptionsPrefix("peer_")
    ts.setIFunction(residual, work)
    ts.setIJacobian(jacobian, B)
    ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
    ts.setTimeSpan(times)
    ts.setTimeStep(1e-4)
    ts.setMaxStepRejections(100)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    options = {"ts_type": method, "snes_type": "ksponly"}
    options |= {"ts_atol": tolerance, "ts_rtol": 0, "ts_adapt_wnormtype": "infinity"}
    options |= {"pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM", "ksp_type": "fgmres"}
    options |= {"ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}
    set_options(ts, options | {"ts_adapt_type": "basic"} | TS_METHODS[method], cleanup)
    ts.solve(u.x.petsc_vec)
    return u, time.perf_counter() - start, ts.getStepNumber(), len(shifts) - 1


def ours(pde, times, **settings):
    """The first solution, the last, and the seconds. A run of one step has compiled the forms."""
    list(
        cd.evolve(
            problem(pde.mesh.topology.dim, 100, settings["scheme"]),
            blob,
            [0, 1e-3],
            **settings | {"dt": 1.0},
        )
    )
    start = time.perf_counter()
    first, *later = cd.evolve(pde, blob, times, **settings)
    return first, later, time.perf_counter() - start


def distance(u, reference):
    return COMM.allreduce(np.abs(owned(u) - owned(reference)).max(), MPI.MAX)


def owned(u):
    return u.x.array[: u.function_space.dofmap.index_map.size_local]


def on(V, u):
    copy = fem.Function(V)
    copy.interpolate(u)
    return copy


def fixed_steps(pde, arguments):
    first, (last,), seconds = ours(pde, [0, END], dt=END / arguments.steps, scheme=arguments.scheme)
    report, discrete = last.report, cd.discretize(pde, arguments.scheme)
    say(f"{report}\n\n| Peer | Seconds | evolve | Ratio | Difference |\n" + "|---" * 5 + "|")
    for peer in arguments.peers:
        with ExitStack() as cleanup, without_subnormals():
            u, theirs = by_hand(discrete, on(discrete.V, first.u), arguments.steps, peer, cleanup)
        say(
            f"| {peer} | {theirs:.1f} | {seconds:.1f} | {seconds / theirs:.2f} "
            f"| {distance(u, on(discrete.V, last.u)):.0e} |"
        )


def adaptive_steps(pde, arguments):
    times, discrete = np.linspace(0, END, 11), cd.discretize(pde)
    first, later, seconds = ours(pde, times, scheme="dg")
    start, peer = on(discrete.V, first.u), arguments.peers[0]
    with ExitStack() as cleanup, without_subnormals():
        reference, _ = by_hand(discrete, start, 600, peer, cleanup)
    steps = sum(int(each.report.reason.split()[0]) for each in later)
    say(f"{first.report.unknowns:,} unknowns\n")
    say("| Method | Tolerance | Steps | Matrices | Seconds | Error |\n" + "|---" * 6 + "|")
    error = distance(on(discrete.V, later[-1].u), reference)
    say(f"| evolve | 1e-03 | {steps} | | {seconds:.1f} | {error:.0e} |")
    for method, tolerance in itertools.product(TS_METHODS, (1e-3, 3e-5)):
        with ExitStack() as cleanup:
            u, seconds, steps, matrices = by_ts(discrete, start, times, method, tolerance, cleanup)
        say(
            f"| TS {method} | {tolerance:.0e} | {steps} | {matrices} | {seconds:.1f} "
            f"| {distance(u, reference):.0e} |"
        )


def say(text):
    if COMM.rank == 0:
        print(text, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unknowns", type=int, default=500_000)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--dimensions", type=int, nargs="+", choices=(2, 3), default=[2, 3])
    parser.add_argument("--scheme", choices=("dg", "supg"), default="dg")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS)[:2])
    parser.add_argument("--adaptive", action="store_true", help="compare with TS, under dg")
    arguments = parser.parse_args()
    for dimension in arguments.dimensions:
        say(f"\n## {dimension}D\n")
        pde = problem(dimension, arguments.unknowns, arguments.scheme)
        (adaptive_steps if arguments.adaptive else fixed_steps)(pde, arguments)


if __name__ == "__main__":
    main()
