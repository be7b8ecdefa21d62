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
# # A first problem: a warm plate in a stream
#
# Cold water flows from left to right over a warm plate. It carries the heat along at the velocity
# $b$, while the heat spreads at the diffusivity $A$. The steady temperature $u$ obeys
#
# $$\nabla\cdot(-A\nabla u + b\,u) = 0.$$
#
# Open this file as a notebook in JupyterLab, or run it with `python`.

# %%
import cdmsgfem as cd

channel = cd.meshes.rectangle(90, 30, corners=((0, 0), (3, 1)))

# %% [markdown]
# The sides of a rectangle are called `left`, `right`, `bottom` and `top`. We give the temperature
# on two of them. Through the others, heat passes only with the stream.

# %%
pde = cd.ConvectionDiffusion(
    channel, diffusion=0.02, velocity=(1.0, 0.0), dirichlet={"left": 0.0, "bottom": 1.0}
)
solution = cd.solve(pde)
solution.plot("plate.png", title="temperature", cmap="inferno")

# %% [markdown]
# There is nothing to tune: `solve` gives the right answer of the discrete problem, or raises. Now
# read off the temperature at a point, and the heat that the stream takes away.

# %%
print(solution.at([(2.0, 0.2)]), solution.outflow("right"))
