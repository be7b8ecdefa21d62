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
import numpy as np
import ufl

import cdmsgfem as cd

domain = cd.meshes.rectangle(80, 40, corners=((0, 0), (2, 1)))

# %% [markdown]
# ## The flow
#
# A sum of random waves is nearly a Gaussian field. The seed makes it the same on every rank. The
# head obeys $\nabla\cdot(K\nabla h) = 0$, and `flux()` is the Darcy velocity $q = -K\nabla h$, in a
# form that conserves water in each cell.

# %%
random = np.random.default_rng(3)
waves = random.normal(size=(200, 2)) / (0.15, 0.06)
phases = random.uniform(0, 2 * np.pi, size=(200, 1))
darcy = cd.ConvectionDiffusion(
    domain,
    diffusion=lambda x: np.exp(0.15 * np.cos(waves @ x[:2] + phases).sum(axis=0)),
    dirichlet={"left": 2.0, "right": 0.0},
)
q = cd.solve(darcy).flux()
cd.plot(q, "flow.png", title="speed of the water")

# %% [markdown]
# ## The tracer
#
# It obeys $\phi c_t + \nabla\cdot(-D\nabla c + qc) = 0$. The dispersion $D$ grows with the speed,
# ten times as much along the flow as across it. The water that enters carries tracer until
# $t = 0.05$. We watch three wells, and keep a series of frames for ParaView. The farthest well lies
# in a fast channel, and sees the tracer first.

# %%
speed = ufl.sqrt(ufl.dot(q, q) + 1e-20)
D = (1e-6 + 1e-3 * speed) * ufl.Identity(2) + 9e-3 * ufl.outer(q, q) / speed
pulse = {"left": lambda x, t: t < 0.05}
tracer = cd.ConvectionDiffusion(domain, diffusion=D, velocity=q, storage=0.3, dirichlet=pulse)

wells = cd.Probes(domain, [(0.5, 0.5), (1.0, 0.5), (1.5, 0.5)])
for step in cd.evolve(tracer, 0.0, np.linspace(0, 0.5, 51), dt=0.005, output="tracer.pvd"):
    wells.record(step)
wells.plot("breakthrough.png")

# %%
step.plot("tracer.png", title="tracer at t = 0.5", cmap="magma", vmin=0)
step.budget()
