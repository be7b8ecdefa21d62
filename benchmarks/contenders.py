"""One whole run, from the import to the file: with cdmsgfem, or in plain DOLFINx.

mpiexec -n 2 python benchmarks/contenders.py {cdmsgfem,plain} CELL N SCHEME FOLDER

Both solve div(−A∇u + bu) = 1 in the unit cube with u = 0 on its walls, read an outflow and ∫u, and
save u. The plain script is what a practised user writes without tuning: it knows that the cells
are equal, fixes its quadrature, and takes GMRES with ASM and ILU(1). whole_run.py races the two.
"""

import json
import resource
import sys

from mpi4py import MPI

import numpy as np

COMM = MPI.COMM_WORLD
PLAIN_SOLVER = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-8,
    "ksp_pc_side": "right",
    "ksp_error_if_not_converged": True,
    "pc_type": "asm",
    "sub_pc_factor_levels": 1,
    "sub_pc_factor_mat_ordering_type": "rcm",
}


def tiles(x):
    return np.where(np.floor(4 * x).sum(axis=0) % 2 == 0, 1e-3, 1e-5)


def velocity(x):
    return np.array([np.ones_like(x[0]), np.sin(3 * x[0]), np.full_like(x[0], 0.2)])


def with_cdmsgfem(cell, n, scheme, folder):
    import cdmsgfem as cd

    cube = cd.meshes.box(n, cell=cell)
    pde = cd.ConvectionDiffusion(
        cube, diffusion=tiles, velocity=velocity, source=1.0, dirichlet=0.0
    )
    solution = cd.solve(pde, scheme=scheme)
    results = solution.outflow("right"), solution.integral()
    solution.save(f"{folder}/u.pvd")
    return results


def plain_dg(u, v, A, b, h, tetrahedra):
    from ufl import FacetNormal, avg, dot, dS, ds, dx, grad, jump, max_value

    n = FacetNormal(u.ufl_function_space().mesh)
    leaving, sigma = max_value(dot(b, n), 0), (54 if tetrahedra else 9) / h
    between = (
        sigma * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(jump(u, n), avg(grad(v)))
    )
    at_walls = sigma * u * v - dot(grad(u), n) * v - u * dot(grad(v), n)
    a = dot(A * grad(u) - u * b, grad(v)) * dx
    a += A("+") * A("-") / avg(A) * between * dS(degree=2) + A * at_walls * ds(degree=2)
    a += jump(leaving * u) * jump(v) * dS(degree=3) + leaving * u * v * ds(degree=3)
    return a, v * dx


def plain_supg(u, v, A, b, h):
    from ufl import div, dot, dx, grad, min_value, sqrt

    tau = min_value(h / (2 * sqrt(dot(b, b))), h**2 / (12 * A))
    upwinded, rule = v + tau * dot(b, grad(v)), dx(degree=2)
    return (A * dot(grad(u), grad(v)) + div(u * b) * upwinded) * rule, upwinded * rule


def plain(cell, n, scheme, folder):
    import ufl
    from dolfinx import fem, io, mesh
    from dolfinx.fem.petsc import LinearProblem

    ghosts = mesh.GhostMode["shared_facet" if scheme == "dg" else "none"]
    cube = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[cell], ghost_mode=ghosts)
    A, b = (fem.Function(fem.functionspace(cube, e)) for e in (("DG", 0), ("P", 1, (3,))))
    A.interpolate(tiles)
    b.interpolate(velocity)
    V = fem.functionspace(cube, ("DG" if scheme == "dg" else "P", 1))
    arguments, bcs = (ufl.TrialFunction(V), ufl.TestFunction(V), A, b, 1 / n), []
    if scheme == "dg":
        forms = plain_dg(*arguments, cell == "tetrahedron")
    else:
        forms = plain_supg(*arguments)
        cube.topology.create_connectivity(2, 3)
        walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(cube.topology))
        bcs.append(fem.dirichletbc(0.0, walls, V))
    problem = LinearProblem(*forms, bcs=bcs, petsc_options=PLAIN_SOLVER, petsc_options_prefix="p_")
    u, normal, x = problem.solve(), ufl.FacetNormal(cube), ufl.SpatialCoordinate(cube)
    flux = ufl.max_value(ufl.dot(b, normal), 0) * u - A * ufl.dot(ufl.grad(u), normal)
    wanted = ufl.conditional(x[0] > 1 - 1e-9, flux, 0) * ufl.ds(degree=2), u * ufl.dx
    results = [COMM.allreduce(fem.assemble_scalar(form)) for form in fem.form(wanted)]
    if hasattr(io, "VTXWriter"):
        with io.VTXWriter(COMM, f"{folder}/u.bp", u) as writer:
            writer.write(0.0)
    return results


if __name__ == "__main__":
    contender, cell, n, scheme, folder = sys.argv[1:]
    run = {"cdmsgfem": with_cdmsgfem, "plain": plain}[contender]
    _, integral = run(cell, int(n), scheme, folder)
    kilobytes = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if COMM.rank == 0:
        print(json.dumps({"integral": integral, "gigabytes": kilobytes / 1e6}))
