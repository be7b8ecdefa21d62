"""FESTIM on a problem with advection and a trap: with its own LU, and with only the PC changed.

micromamba install -c conda-forge festim  # into the environment that has DOLFINx
python benchmarks/festim_trap.py [--unknowns 200000] [--dimensions 2 3]
"""

import argparse
import time

from mpi4py import MPI

import festim as F
import numpy as np
from dolfinx import fem, mesh

from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.runtime.threads import single_threaded

COMM = MPI.COMM_WORLD
SIDE = 1e-3  # metres; the other data are in SI units too, with concentrations per m³
SOLVERS = {
    "FESTIM's LU": {},
    "its LU in AMF order": {"mat_mumps_icntl_7": 2},
    "its LU in METIS order": {"mat_mumps_icntl_7": 5},
    "cdmsgfem": {"pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM"},
}


def model(dimension, unknowns, trap_element, petsc_options):
    """Hydrogen enters on the left, drifts with a shear flow, and fills a trap, in five steps."""
    per_box = 2 if trap_element == "CG" else (7, 25)[dimension - 2]
    n = max(round((unknowns / per_box) ** (1 / dimension)), 2)
    build = mesh.create_rectangle if dimension == 2 else mesh.create_box
    domain = build(COMM, [np.zeros(dimension), np.full(dimension, SIDE)], [n] * dimension)
    velocity = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (dimension,))))
    velocity.interpolate(lambda x: np.outer(np.eye(dimension)[0], 2e-4 * (0.2 + x[1] / SIDE)))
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


def run(*arguments):
    """The species, the whole run's seconds, and those of its linear solves."""
    problem, spent = model(*arguments), [0.0]
    ksp = problem.solver.solver.getKSP()
    ksp.setPreSolve(lambda *_: spent.append(-time.perf_counter()))
    ksp.setPostSolve(lambda *_: spent.append(time.perf_counter()))
    COMM.barrier()
    start = time.perf_counter()
    with without_subnormals(), single_threaded():
        problem.run()
    species = [problem.u.sub(k).collapse().x.array for k in range(2)]
    size = problem.u.function_space.dofmap.index_map.size_global
    return species, size, time.perf_counter() - start, sum(spent)


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unknowns", type=int, default=200_000)
    parser.add_argument("--dimensions", type=int, nargs="+", choices=(2, 3), default=[2])
    parser.add_argument("--trap-element", choices=("CG", "DG"), default="CG")
    arguments = parser.parse_args()
    say = print if COMM.rank == 0 else lambda *_, **__: None
    say("| Unknowns | Solver | Seconds | In linear solves | Difference |\n" + "|---" * 5 + "|")
    for dimension in arguments.dimensions:
        run(dimension, 12_000, arguments.trap_element, SOLVERS["cdmsgfem"])  # compiles all
        first = None
        for name, options in SOLVERS.items():
            species, size, seconds, solving = run(
                dimension, arguments.unknowns, arguments.trap_element, options
            )
            first = first or species
            gap = max(largest(u - v) / largest(v) for u, v in zip(species, first, strict=True))
            row = f"| {size:,}, {dimension}D | {name} | {seconds:.1f} | {solving:.1f} | {gap:.0e} |"
            say(row, flush=True)


if __name__ == "__main__":
    main()
