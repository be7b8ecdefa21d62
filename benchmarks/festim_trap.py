"""FESTIM on a problem with advection and a trap: with its own LU, with only the PC changed, and
beside the same model in ReactiveTransport. The error is against ours with short steps.

micromamba install -c conda-forge festim  # into the environment that has DOLFINx
python benchmarks/festim_trap.py [--unknowns 200000] [--dimensions 2 3]
"""

import argparse
import time

from mpi4py import MPI

import festim as F
import numpy as np
from dolfinx import fem, mesh

import cdmsgfem as cd
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.runtime.threads import single_threaded

COMM = MPI.COMM_WORLD
SIDE = 1e-3  # metres; the other data are in SI units too, with concentrations per m³
SOLVERS = {
    "its LU": {},
    "its LU in AMF order": {"mat_mumps_icntl_7": 2},
    "its LU in METIS order": {"mat_mumps_icntl_7": 5},
    "our PC": {"pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM"},
}


def specimen(dimension, unknowns, trap_element):
    per_box = 2 if trap_element == "CG" else (7, 25)[dimension - 2]
    n = max(round((unknowns / per_box) ** (1 / dimension)), 2)
    build = mesh.create_rectangle if dimension == 2 else mesh.create_box
    return build(COMM, [np.zeros(dimension), np.full(dimension, SIDE)], [n] * dimension)


def shear(x, dimension):
    return np.outer(np.eye(dimension)[0], 2e-4 * (0.2 + x[1] / SIDE))


def model(dimension, unknowns, trap_element, petsc_options):
    """Hydrogen enters on the left, drifts with a shear flow, and fills a trap, in five steps."""
    domain = specimen(dimension, unknowns, trap_element)
    velocity = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (dimension,))))
    velocity.interpolate(lambda x: shear(x, dimension))
    volume = F.VolumeSubdomain(id=1, material=F.Material(D_0=4.1e-7, E_D=0.2))
    inlet = F.SurfaceSubdomain(id=2, locator=lambda x: x[0] < 1e-9 * SIDE)
    mobile, trapped = F.Species("mobile"), F.Species("trapped", mobile=False)
    empty = F.ImplicitSpecies(n=1e23, others=[trapped])
    problem = F.HydrogenTransportProblem(
        mesh=F.Mesh(domain),
        subdomains=[volume, inlet],
        species=[mobile, trapped],
        reactions=[
            F.Reaction([mobile, empty], 9e-17, 0.2, volume, product=trapped, p_0=1e13, E_p=0.87)
        ],
        advection_terms=[F.AdvectionTerm(velocity, volume, mobile)],
        boundary_conditions=[F.FixedConcentrationBC(inlet, 1e21, mobile)],
        temperature=600.0,
        settings=F.Settings(atol=1e-10, rtol=1e-9, final_time=5.0, stepsize=F.Stepsize(1.0)),
        petsc_options=petsc_options,
        element_immobile=trap_element,
    )
    problem.show_progress_bar = False
    problem.initialise()
    # In FESTIM 2.1 its monitor takes a norm on the first rank alone, which hangs under MPI.
    problem.solver.solver.monitorCancel()
    return problem


def by_festim(*arguments):
    problem = model(*arguments)
    with without_subnormals(), single_threaded():
        problem.run()
    return [problem.u.sub(k).collapse() for k in range(2)]


def by_us(dimension, unknowns, trap_element, steps):
    domain = specimen(dimension, unknowns, trap_element)
    D, k, p = np.array([4.1e-7, 9e-17, 1e13]) * np.exp(np.array([0.2, 0.2, 0.87]) / (-F.k_B * 600))
    mobile = cd.ConvectionDiffusion(
        domain,
        diffusion=D,
        velocity=lambda x: shear(x, dimension),
        dirichlet={lambda x: x[0] < 1e-9 * SIDE: 1e21},
    )

    def rates(c):
        trapping = k * c["mobile"] * (1e23 - c["trapped"]) - p * c["trapped"]
        return {"mobile": -trapping, "trapped": trapping}

    both = cd.ReactiveTransport(
        {"mobile": mobile, "trapped": cd.ConvectionDiffusion(domain)}, rates
    )
    *_, last = cd.evolve(both, 0.0, [0, 5], dt=5 / steps, scheme="cg")
    return [each.u for each in last.values()]


def timed(run, dimension, *arguments):
    """Each species at some points, and the seconds from the mesh on."""
    COMM.barrier()
    start = time.perf_counter()
    species = run(dimension, *arguments)
    seconds = COMM.allreduce(time.perf_counter() - start, MPI.MAX)
    points = SIDE * np.random.default_rng(0).random((2000, dimension))
    return np.array([cd.Solution(u, None).at(points) for u in species]), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unknowns", type=int, default=200_000)
    parser.add_argument("--dimensions", type=int, nargs="+", choices=(2, 3), default=[2])
    parser.add_argument("--trap-element", choices=("CG", "DG"), default="CG")
    args = parser.parse_args()
    say = print if COMM.rank == 0 else lambda *_, **__: None
    runs = {f"FESTIM, {name}": (by_festim, options) for name, options in SOLVERS.items()}
    runs |= {f"ReactiveTransport, {steps} steps": (by_us, steps) for steps in (1, 2, 5)}
    say("| Dimension | Solver | Seconds | Error |\n" + "|---" * 4 + "|")
    for dimension in args.dimensions:
        by_festim(dimension, 12_000, args.trap_element, SOLVERS["our PC"])  # compiles all
        exact = timed(by_us, dimension, args.unknowns, args.trap_element, 40)[0]
        for name, (run, setting) in runs.items():
            values, seconds = timed(run, dimension, args.unknowns, args.trap_element, setting)
            error = (np.abs(values - exact).max(axis=1) / exact.max(axis=1)).max()
            say(f"| {dimension} | {name} | {seconds:.1f} | {error:.2%} |", flush=True)


if __name__ == "__main__":
    main()
