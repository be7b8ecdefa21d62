"""A user's own forms, with all data in Constants and Functions so that they compile once."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import ufl
from direct import direct_solve
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import avg, dot, dS, ds, dx, grad, jump

import cdmsgfem as cd


class Model:
    """−div(A∇u) + b·∇u + cu = f, with u = g on the facets ``walls``: strongly, or by DG."""

    def __init__(self, domain=24, family="Lagrange", degree=1, walls=None):
        self.mesh = domain = square(domain) if isinstance(domain, int) else domain
        self.V = V = fem.functionspace(domain, (family, degree))
        self.A = A = fem.Function(fem.functionspace(domain, ("DG", 0)))
        A.x.array[:] = 0.02
        self.b = b = fem.Constant(domain, np.array([1.0, 0.5, 0.25][: domain.geometry.dim]))
        self.c, self.f = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
        self.g = fem.Constant(domain, 0.5)
        self.trial, self.test = u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.energy = A * dot(grad(u), grad(v)) * dx
        self.a = self.energy + (dot(b, grad(u)) + self.c * u) * v * dx
        self.L = self.f * v * dx

        below = domain.topology.dim - 1
        facets = mesh.locate_entities_boundary(domain, below, walls or everywhere)
        self.wall = wall = ds(domain, subdomain_data=mesh.meshtags(domain, below, facets, 7))(7)
        if family != "DG":
            self.bcs = [fem.dirichletbc(self.g, fem.locate_dofs_topological(V, below, facets), V)]
            return
        n, penalty = ufl.FacetNormal(domain), 10 * degree**2 * A / ufl.CellDiameter(domain)
        inflow = (abs(dot(b, n)) - dot(b, n)) / 2
        jumps = avg(penalty) * jump(u) * jump(v) * dS + penalty * u * v * wall
        self.a += jumps + jump(u) * jump(inflow * v) * dS
        self.a -= (dot(avg(A * grad(u)), jump(v, n)) + dot(jump(u, n), avg(A * grad(v)))) * dS
        self.a += (inflow * u * v - A * dot(grad(u), n) * v - A * u * dot(grad(v), n)) * wall
        self.L += self.g * ((penalty + inflow) * v - A * dot(grad(v), n)) * wall
        self.energy += jumps
        self.bcs = []

    def problem(self, **keywords):
        keywords = {"bcs": self.bcs, "options": cd.Options(subdomains=6)} | keywords
        return cd.LinearProblem(self.a, self.L, **keywords)

    def error(self, u):
        """The distance of u from the direct solution for the present data."""
        return distance(u, direct_solve(self.a, self.L, self.bcs))


def square(n, **keywords):
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n, **keywords)


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


def largest(values):
    return MPI.COMM_WORLD.allreduce(
        np.nan_to_num(np.abs(values), nan=np.inf).max(initial=0), MPI.MAX
    )


def distance(u, reference):
    return largest(u.x.array - reference.x.array) / largest(reference.x.array)


@contextmanager
def in_database(**entries):
    """PETSc options, as if from the command line."""
    database = PETSc.Options()
    for name, value in entries.items():
        database[name] = value
    try:
        yield
    finally:
        for name in entries:
            database.delValue(name)
