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
# # Reactions: a chain of three species
#
# A solvent enters an aquifer, and bacteria turn it into a daughter, and that into a granddaughter.
# The first rate saturates, as Monod's law has it, and the solvent also sorbs to the grains:
#
# $$\phi\,\partial_t c_i + \partial_t m_i(c) + \nabla\cdot(-D\nabla c_i + q c_i) = r_i(c).$$

# %%
import numpy as np

import cdmsgfem as cd

aquifer = cd.meshes.rectangle(60, 20, corners=((0, 0), (150, 50)), cell="quadrilateral")
random = np.random.default_rng(5)
waves, phases = random.normal(size=(100, 2)) / (15, 5), random.uniform(0, 7, size=(100, 1))
heads = cd.ConvectionDiffusion(
    aquifer,
    diffusion=lambda x: 10 * np.exp(0.15 * np.cos(waves @ x[:2] + phases).sum(axis=0)),
    dirichlet={"left": 1.0, "right": 0.0},
)
flow = cd.solve(heads)

# %% [markdown]
# Each species is a problem of its own. The laws get the species by name, as UFL expressions.


# %%
def species(inlet):
    return cd.ConvectionDiffusion(
        aquifer, diffusion=0.01, flow=flow, storage=0.3, dirichlet={"left": inlet}
    )


def rates(c):
    first, second = 2e-3 * c["solvent"] / (0.5 + c["solvent"]), 1.5e-3 * c["daughter"]
    return {"solvent": -first, "daughter": first - second, "granddaughter": second}


spill = species(lambda x: np.exp(-(((x[1] - 25) / 6) ** 4)))
model = cd.ReactiveTransport(
    {"solvent": spill, "daughter": species(0.0), "granddaughter": species(0.0)},
    rates=rates,
    stored=lambda c: {"solvent": 0.2 * c["solvent"] ** 0.7},
)
*_, last = cd.evolve(model, 0.0, [0, 600], dt=30, bounds=(0, None))
last.plot("chain.png", title="after 600 days", cmap="magma")

# %% [markdown]
# The daughter's budget shows what the rates have made of it, and what they have taken.

# %%
last["daughter"].budget()
