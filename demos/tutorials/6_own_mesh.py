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
# # Your own mesh, with two materials
#
# A cold stream flows round a hot pipe with a fin of metal foam. We solve
# $\nabla\cdot(-A\nabla u + bu) = 0$ for the temperature $u$.
#
# Open this file as a notebook in JupyterLab, or run it with `python`, also under `mpiexec`.

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np

import cdmsgfem as cd

comm = MPI.COMM_WORLD

# %% [markdown]
# ## The mesh
#
# `read_mesh` takes the files of Gmsh, XDMF, VTK, Abaqus, Medit and MED. Put yours here; we write a
# small Gmsh script. Its physical groups become the names of regions and boundaries.

# %%
GEOMETRY = """
SetFactory("OpenCASCADE");
Rectangle(1) = {-1.5, -1, 0, 5, 2};
Rectangle(2) = {0, -0.04, 0, 1.2, 0.08};
Disk(3) = {0, 0, 0, 0.3};
BooleanDifference{Surface{1, 2}; Delete;}{Surface{3}; Delete;}
Coherence;
fin() = Surface In BoundingBox{0, -0.1, -1, 1.3, 0.1, 1};
water() = Surface{:};
water() -= fin();
Physical Surface("fin") = fin();
Physical Surface("water") = water();
Physical Curve("inlet") = Curve In BoundingBox{-1.6, -1.1, -1, -1.4, 1.1, 1};
Physical Curve("pipe") = Curve In BoundingBox{-0.35, -0.35, -1, 0.35, 0.35, 1};
Mesh.MeshSizeMax = 0.05;
"""
if comm.rank == 0:
    Path("fin.geo").write_text(GEOMETRY)
comm.barrier()

domain = cd.read_mesh("fin.geo")
domain

# %% [markdown]
# ## The problem
#
# A value may be a number, a function of `x`, or a mapping from names to either. The water follows
# the potential flow round a cylinder, and seeps through the porous fin. On the rest of the
# boundary `flux=0` lets no heat in, and lets the stream carry heat out.


# %%
def stream(x):
    conjugate = 1 - 0.3**2 / (x[0] + 1j * x[1]) ** 2
    return np.real(conjugate), -np.imag(conjugate)


pde = cd.ConvectionDiffusion(
    domain,
    diffusion={"water": 3e-3, "fin": 1.0},
    velocity=stream,
    dirichlet={"inlet": 0.0, "pipe": 1.0},
    flux=0.0,
)
pde

# %% [markdown]
# ## The solution
#
# There is nothing to tune. `solve` either brings its error down to $10^{-6}$ of the range of $u$,
# or raises.

# %%
solution = cd.solve(pde)
solution.report

# %%
solution.plot("fin.png", title="temperature", cmap="inferno")

# %% [markdown]
# `solution.u` is a DOLFINx `Function`. This file opens in ParaView:

# %%
solution.save("fin.pvd")
