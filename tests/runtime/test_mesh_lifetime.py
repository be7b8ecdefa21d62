"""A mesh that an error drops is freed later, where mpi4py can clean up after it."""

import gc
import sys

from launch import run_python

import cdmsgfem as cd

DROPPED_BY_AN_ERROR = """
import cdmsgfem as cd
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

def own():
    return mesh.create_unit_interval(MPI.COMM_WORLD, 4)

def saved():
    u = fem.Function(fem.functionspace(own(), ("P", 2)))
    cd.save(u, "u.vtu")
    return u

def linear_problem():
    V = fem.functionspace(own(), ("P", 1))
    v = ufl.TestFunction(V)
    return cd.LinearProblem(ufl.TrialFunction(V) * v * ufl.dx, 3 * v * ufl.dx)

def pde(grid):
    return cd.ConvectionDiffusion(grid, diffusion=1.0, dirichlet=1.0)

for make in (
    lambda: cd.meshes.interval(4),
    lambda: cd.solve(pde(own())),
    lambda: pde(cd.meshes.interval(4)),
    saved,
    linear_problem,
):
    try:
        print(make(), 1 / 0)
    except ZeroDivisionError:
        print("caught")
"""


def test_an_error_beside_an_unnamed_object_reaches_the_caller(tmp_path):
    result = run_python("-c", DROPPED_BY_AN_ERROR, cwd=tmp_path, timeout=60)
    assert result.stdout.split() == 5 * ["caught"] and "SystemError" not in result.stderr


def test_a_dropped_mesh_is_let_go_when_the_next_is_built():
    inner = cd.meshes.interval(4).mesh._cpp_object
    gc.collect()
    references = sys.getrefcount(inner)
    cd.meshes.interval(4)
    assert sys.getrefcount(inner) == references - 1
