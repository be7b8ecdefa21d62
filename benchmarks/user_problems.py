"""Forms that users bring, solved with no tuning and no energy, beside a direct solve.

python benchmarks/user_problems.py [--unknowns 250000] [--cases supg1 upwind] [--no-direct]
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import spe10
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import avg, dot, dS, ds, dx, grad, jump

import cdmsgfem as cd


def square(unknowns, degree=1):
    """A continuous space on triangles, of about this size."""
    n = max(round(unknowns**0.5 / degree), 2)
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", degree))


def recirculating(domain):
    """The velocity of the double-glazing problem, whose streamlines are all closed."""
    x, y, *z = (2 * coordinate - 1 for coordinate in ufl.SpatialCoordinate(domain))
    return ufl.as_vector([2 * y * (1 - x**2), -2 * x * (1 - y**2), *[0] * len(z)])


def hot_wall(V):
    """u = 1 on the wall x = 1, and u = 0 on the others."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    walls = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    g = fem.Function(V)
    g.interpolate(lambda x: 1.0 * np.isclose(x[0], 1))
    return [fem.dirichletbc(g, walls)]


def supg(V, diffusion=1e-5, step=np.inf):
    """(u − u₀)/step − A Δu + b·∇u = 0, with streamline diffusion."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    A, rate = fem.Constant(V.mesh, diffusion), fem.Constant(V.mesh, 1 / step)
    b, h = recirculating(V.mesh), ufl.CellDiameter(V.mesh) / V.ufl_element().degree
    tau = (4 * rate**2 + 4 * dot(b, b) / h**2 + (12 * A / h**2) ** 2) ** -0.5
    streamline = tau * dot(b, grad(v))
    measure = dx(degree=2 * V.ufl_element().degree + 1)
    a = (rate * u + dot(b, grad(u))) * (v + streamline) * measure
    a += (A * dot(grad(u), grad(v)) - A * ufl.div(grad(u)) * streamline) * measure
    previous = ufl.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.75) ** 2))
    return a, rate * previous * (v + streamline) * measure, hot_wall(V)


def supg1(unknowns):
    return supg(square(unknowns))


def supg2(unknowns):
    return supg(square(unknowns, 2))


def euler(unknowns):
    """A long step, in which the velocity goes half-way round."""
    return supg(square(unknowns), step=1.0)


def tetrahedra(unknowns):
    n = max(round(unknowns ** (1 / 3)) - 1, 2)
    return supg(fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n), ("Lagrange", 1)))


def upwind(unknowns):
    """−A Δu + b·∇u = 0 by interior penalties, with the velocity not integrated by parts."""
    cells = max(round((unknowns / 6) ** 0.5), 2)
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(domain, ("DG", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    A, b = fem.Constant(domain, 1e-5), recirculating(domain)
    n, penalty = ufl.FacetNormal(domain), 20 / ufl.CellDiameter(domain)
    inflow = (abs(dot(b, n)) - dot(b, n)) / 2
    a = (A * dot(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx
    a += jump(u) * jump(inflow * v) * dS
    a += A * avg(penalty) * jump(u) * jump(v) * dS
    a -= A * (dot(avg(grad(u)), jump(v, n)) + dot(jump(u, n), avg(grad(v)))) * dS
    a += A * (penalty * u * v - dot(grad(u), n) * v - u * dot(grad(v), n)) * ds
    g = ufl.conditional(x[0] > 1 - 1e-9, 1.0, 0.0)
    return a, A * g * (penalty * v - dot(grad(v), n)) * ds, []


def diffusion(V, A):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dot(A * grad(u), grad(v)) * dx, fem.Constant(V.mesh, 1.0) * v * dx, hot_wall(V)


def anisotropy(unknowns):
    """1000 : 1, at 30° to the mesh."""
    V, along = square(unknowns), np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    return diffusion(V, fem.Constant(V.mesh, 1e-3 * np.eye(2) + 0.999 * np.outer(along, along)))


def contrast(unknowns):
    """A = 1 on a random third of 25 × 25 tiles, and 10⁻⁶ on the others."""
    V, tiles = square(unknowns), np.random.default_rng(0).random((25, 25)) < 1 / 3
    A = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    A.interpolate(lambda x: np.where(tiles[tuple((25 * x[:2]).astype(int))], 1.0, 1e-6))
    return diffusion(V, A)


# Each takes a number of unknowns, and returns a, L and the strong conditions.
CASES = {f.__name__: f for f in (supg1, supg2, upwind, anisotropy, contrast, euler, tetrahedra)}
OPTIONS = {"64": cd.Options(subdomains=64), "default": cd.Options()}


def direct(a, L, bcs):
    mumps = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    mumps["ksp_error_if_not_converged"] = True
    problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=mumps, petsc_options_prefix="lu_")
    start = time.perf_counter()
    return problem.solve(), time.perf_counter() - start


def row(name, label, system, reference):
    a, L, bcs = system
    problem = cd.LinearProblem(a, L, bcs=bcs, options=OPTIONS[label])
    start, difference, ratio = time.perf_counter(), "–", "–"
    try:
        u = problem.solve()
    except cd.ConvergenceError as error:
        u = error.u
    seconds, report = time.perf_counter() - start, problem.report
    problem.destroy()
    if reference is not None:
        exact, direct_seconds = reference
        u.x.array[:] -= exact.x.array
        difference = f"{u.x.petsc_vec.norm() / exact.x.petsc_vec.norm():.0e}"
        ratio = f"{seconds / direct_seconds:.1f}"
    iterations = f"{report.iterations}{'' if report.converged else ', failed'}"
    return (
        f"| {name} | {report.unknowns:,} | {label} | {report.subdomains} "
        f"| {report.coarse_dimension:,} | {iterations} "
        f"| {report.residual:.0e} | {difference} | {seconds:.1f} | {ratio} | {report.method} |"
    )


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unknowns", type=int, help="250,000, or 500,000 for SPE10")
    parser.add_argument("--spe10", metavar="PATH", help="the same as benchmarks/spe10.py PATH")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--no-direct", action="store_true", help="skip the direct solves")
    arguments = parser.parse_args()
    if arguments.spe10:
        spe10.run(arguments.spe10, arguments.unknowns or 500_000)
        return
    say(
        "| Case | Unknowns | Options | Subdomains | Coarse | Iterations | Residual "
        "| From direct | Seconds | Over MUMPS | Method |\n" + "|---" * 11 + "|"
    )
    for name in arguments.cases:
        system = CASES[name](arguments.unknowns or 250_000)
        reference = None if arguments.no_direct else direct(*system)
        for label in arguments.options:
            say(row(name, label, system, reference))


if __name__ == "__main__":
    main()
