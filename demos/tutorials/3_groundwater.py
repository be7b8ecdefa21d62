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
# # Groundwater: Darcy flow, then a tracer
#
# Water flows from left to right through an aquifer of log-normal conductivity $K$. We compute the
# flow, and then follow a pulse of tracer in time.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, ds, dx, grad

import cdmsgfem as cd

domain = cd.meshes.rectangle(80, 40, corners=((0, 0), (2, 1)))
mesh, comm = domain.mesh, domain.mesh.comm

# %% [markdown]
# ## The conductivity
#
# A sum of random waves is nearly a Gaussian field. The seed makes it the same on every rank.

# %%
random = np.random.default_rng(3)
waves = random.normal(size=(200, 2)) / (0.15, 0.06)
phases = random.uniform(0, 2 * np.pi, size=(200, 1))

log_K = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="ln K")
log_K.interpolate(lambda x: 1.5 * np.sqrt(2 / 200) * np.cos(waves @ x[:2] + phases).sum(axis=0))
cd.plot(log_K, "conductivity.png")

# %% [markdown]
# ## The flow
#
# A tracer needs a velocity that conserves mass exactly, which $-K\nabla p$ from continuous
# elements does not. In two dimensions the stream function gives one: $q = (\psi_y, -\psi_x)$ has
# no divergence, and obeys Darcy's law if $\nabla\cdot(K^{-1}\nabla\psi) = 0$. One unit of water
# passes between the bottom and the top.

# %%
flow = cd.ConvectionDiffusion(domain, diffusion=ufl.exp(-log_K), dirichlet={"bottom": 0, "top": 1})
psi = cd.solve(flow, scheme="cg").u
q = ufl.as_vector([grad(psi)[1], -grad(psi)[0]])

# %% [markdown]
# ## The tracer
#
# It obeys $\phi c_t + \nabla\cdot(-D\nabla c + qc) = 0$. The dispersion $D$ grows with the speed,
# ten times as much along the flow as across it. An implicit Euler step is a stationary problem with
# the reaction $\phi/\Delta t$, and a source that holds the last step.

# %%
porosity, step = 0.3, 0.005
speed = ufl.sqrt(dot(q, q) + 1e-20)
D = (1e-6 + 2e-4 * speed) * ufl.Identity(2) + (2e-3 - 2e-4) * ufl.outer(q, q) / speed

previous = fem.Function(fem.functionspace(mesh, ("DG", 1)))
previous.interpolate(lambda x: np.exp(-(((x[0] - 0.2) / 0.08) ** 2)))
transport = cd.ConvectionDiffusion(
    domain,
    diffusion=D,
    velocity=q,
    reaction=porosity / step,
    source=porosity / step * previous,
    flux=0.0,
)
discrete = cd.discretize(transport)
problem = cd.LinearProblem(discrete.a, discrete.L, bcs=discrete.bcs)

# %% [markdown]
# ## Time steps
#
# Only the right-hand side changes, so only the first step pays for a set-up. We also keep account
# of the tracer that leaves.


# %%
def total(form):
    return comm.allreduce(fem.assemble_scalar(form), MPI.SUM)


stored = fem.form(porosity * previous * dx)
leaving = fem.form(ufl.max_value(dot(q, ufl.FacetNormal(mesh)), 0) * previous * ds)

initial, lost, reports = total(stored), 0.0, []
for _ in range(50):
    previous.x.array[:] = problem.solve().x.array
    lost += step * total(leaving)
    reports.append(problem.report)
imbalance = abs(total(stored) + lost - initial) / initial
if comm.rank == 0:
    print(f"{lost / initial:.1%} of the tracer has left; the balance is off by {imbalance:.0e}")
reports[-1]

# %%
cd.plot(previous, "tracer.png", title="tracer after 50 steps", cmap="magma", vmin=0)
