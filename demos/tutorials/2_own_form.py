# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Your own UFL form
#
# This is an ordinary DOLFINx script, but for one line. It solves the double-glazing problem,
# $-\varepsilon\Delta u + b\cdot\nabla u = 0$ in a vortex with one hot wall, by
# streamline diffusion.

# %%
from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import dot, dx, grad

import cdmsgfem as cd

square = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (128, 128))
V = fem.functionspace(square, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(square)

epsilon, source = fem.Constant(square, 2e-3), fem.Constant(square, 0.0)
b = ufl.as_vector([2 * y * (1 - x**2), -2 * x * (1 - y**2)])
h = ufl.CellDiameter(square)
tau = (4 * dot(b, b) / h**2 + (12 * epsilon / h**2) ** 2) ** -0.5
test = v + tau * dot(b, grad(v))
a = (epsilon * dot(grad(u), grad(v)) + dot(b, grad(u)) * test) * dx(degree=3)
L = source * test * dx(degree=3)

g = fem.Function(V)
g.interpolate(lambda x: 1.0 * (x[0] > 1 - 1e-9))
walls = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2]).max(axis=0) > 1 - 1e-9)
bcs = [fem.dirichletbc(g, walls)]

# %% [markdown]
# ## The one line
#
# `cd.LinearProblem` stands where `dolfinx.fem.petsc.LinearProblem` stood.

# %%
problem = cd.LinearProblem(a, L, bcs=bcs)
temperature = problem.solve()
problem

# %%
cd.plot(temperature, "glazing.png", title="temperature", cmap="inferno")

# %% [markdown]
# ## Solving again
#
# Each `solve` sees the present values of all Constants and Functions. A new right-hand side needs
# no set-up. A new matrix keeps the ordering, and the factors for as long as they serve.

# %%
source.value = 0.01
problem.solve()
problem.report

# %%
epsilon.value = 1.5e-3
problem.solve()
problem.report

# %% [markdown]
# ## An adjoint
#
# For the heat $J(u)$ in a probe, the adjoint solution $z$ shows how much a source at each point
# adds to it. It costs no set-up either.

# %%
probe = ufl.exp(-100 * ((x + 0.6) ** 2 + y**2))
z = problem.solve_adjoint(probe * v * dx(degree=3))
cd.plot(z, "adjoint.png", title="sensitivity of the probe to a source")

# %% [markdown]
# ## Only the preconditioner
#
# It needs nothing but the matrix, so any PETSc solver can name it: here DOLFINx's own.

# %%
options = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-10,
    "ksp_error_if_not_converged": True,
    "pc_type": "python",
    "pc_python_type": "cdmsgfem.MSGFEM",
}
plain = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="glazing_")
difference = square.comm.allreduce(abs(plain.solve().x.array - temperature.x.array).max(), MPI.MAX)
if square.comm.rank == 0:
    print(f"{plain.solver.getIterationNumber()} iterations; the two differ by {difference:.0e}")
