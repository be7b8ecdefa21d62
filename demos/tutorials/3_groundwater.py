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
# # A groundwater site: does the spill reach the well?
#
# Sand lies on gravel, with a lens of clay between them. A river feeds the aquifer, and a well draws
# on both layers. Solvent has leaked into the sand. Lengths are in metres, and times in days.

# %%
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import cdmsgfem as cd

# %% [markdown]
# ## The layers
#
# A plan is stacked between four surfaces. Each may be a number, a function or a `Raster`, such as
# one of a GeoTIFF. The clay thins out to the east, and vanishes there.

# %%
plan = cd.meshes.rectangle(20, 10, corners=((0, 0), (400, 200)), cell="triangle")
surfaces = [lambda x: 42 - x[0] / 100, lambda x: 20 + np.maximum(0, 220 - x[0]) / 40, 20.0, 0.0]
site = cd.meshes.layered(plan, surfaces, names=["sand", "clay", "gravel"], cells=[2, 1, 2])

# %% [markdown]
# ## The flow
#
# The sand's conductivity is a raster of pixels of 2 m, which each cell averages. The river is a
# strip of the top, whose bed lets through 0.5 m a day for each metre of head. The well's screen
# shares its 400 m³ a day among the layers by their conductivity.

# %%
field = gaussian_filter(np.random.default_rng(1).normal(size=(200, 100)), 8)
sand = cd.Raster(8 * np.exp(25 * field), (np.arange(1, 400, 2), np.arange(1, 200, 2)))
well = cd.Screen((305.0, 92.0, 30.0), (305.0, 92.0, 5.0))
water = cd.ConvectionDiffusion(
    site,
    diffusion={"sand": sand, "clay": 1e-3, "gravel": 25.0},
    robin={lambda x: (abs(x[0] - 50) < 10.1) & (x[2] > 41.3): (0.5, 41.0)},
    dirichlet={"right": 37.0},
    point_sources=[(well, -400.0)],
)
head = cd.solve(water)
head.plot("head.png", title="head (m)")

# %% [markdown]
# ## The spill
#
# `flow=head` brings the velocity, the river and the well along, so none of them is stated again.
# For 60 days, a kilogram a day dissolves at one point. `bounds` keeps the plume from undershooting.

# %%
spill = [((150.0, 110.0, 35.0), cd.Table([0, 60], [1000.0, 0.0], steps=True))]
plume = cd.ConvectionDiffusion(
    site, flow=head, dispersivity=(10, 1, 0.1), storage=0.25, point_sources=spill
)
steps = list(cd.evolve(plume, 0.0, np.arange(0, 1201, 30), dt=15, bounds=(0, None)))
curve = [step.pumped(well) for step in steps]

# %%
steps[8].plot("plume.png", title="solvent after 240 days (g/m³)", cmap="magma")
figure = Figure(figsize=(6.4, 3), dpi=120, layout="constrained")
figure.subplots(subplot_kw={"xlabel": "days", "ylabel": "g/m³ in the well"}).plot(
    [step.time for step in steps], curve
)
figure.savefig("well.png")

# %% [markdown]
# The budget shows how much of the 60 kg the well has caught, and how much has passed it.

# %%
steps[-1].budget()
