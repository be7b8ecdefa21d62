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
# # A field study: two wells and a river
#
# A river on the left feeds an aquifer. A well pumps water from it, and a second one injects clean
# water to shield the first. Nitrate spills down the river twice. How much reaches the pump?

# %%
from pathlib import Path

import numpy as np
import ufl

import cdmsgfem as cd

field = cd.meshes.rectangle(45, 30, corners=((0, 0), (300, 200)), cell="quadrilateral")
injector, pump = (90.0, 130.0), (183.0, 97.0)

# %% [markdown]
# ## The flow
#
# For the water, the wells are point sources, in m³ a day for each metre of the aquifer's depth.

# %%
water = cd.ConvectionDiffusion(
    field,
    diffusion=20.0,
    dirichlet={"left": 2.0, "right": 0.0},
    point_sources=[(injector, 10.0), (pump, -25.0)],
)
heads = cd.solve(water)
heads.plot("heads.png", title="head (m)")

# %% [markdown]
# ## The record
#
# A logger's file is read as it is. Its dates count in days from `start`, and the time steps land
# on each change, so that no spill is missed.

# %%
log = "Date;Nitrate\n2024-01-01;0\n2024-01-20;50,0\n2024-02-15;0\n2024-07-01;30,5\n2024-09-01;0\n"
Path("river.csv").write_text(log)
river = cd.Table.read("river.csv", steps=True, start="2024-01-01")

# %% [markdown]
# ## The nitrate
#
# It has the same wells. `bounds` keeps it between nothing and the worst of the river, without
# losing any mass.

# %%
q = heads.flux()
speed = ufl.sqrt(ufl.dot(q, q) + 1e-20)
nitrate = cd.ConvectionDiffusion(
    field,
    diffusion=0.3 * speed * ufl.Identity(2) + 2.7 / speed * ufl.outer(q, q),
    velocity=q,
    storage=0.25,
    dirichlet={"left": river},
    wells=[(injector, 10.0, 0.0), (pump, -25.0)],
)
curve = cd.Probes(field, [pump])
for step in cd.evolve(nitrate, 0.0, np.arange(0, 801, 10), dt=5, bounds=(0, 50)):
    curve.record(step)
    if step.time == 250:
        step.plot("nitrate.png", title="nitrate after 250 days (mg/l)", cmap="magma")

# %%
curve.plot("pump.png")
step.budget()
