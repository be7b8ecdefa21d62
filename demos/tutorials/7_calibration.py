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
# # Calibration: a conductivity field from heads and a tracer
#
# Wells give the head and the concentration of a decaying tracer at a few points. We look for the
# field $Y = \ln K$ that explains them, with SciPy's optimiser. `gradient` gives the derivatives by
# all of its values at the cost of about one more solve. Run this on one rank.

# %%
import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import minimize

import cdmsgfem as cd

aquifer = cd.meshes.rectangle(24, 12, corners=((0, 0), (2, 1)))
Y = fem.Function(fem.functionspace(aquifer.mesh, ("DG", 0)), name="ln K")
water = cd.ConvectionDiffusion(aquifer, diffusion=ufl.exp(Y), dirichlet={"left": 1.0, "right": 0.0})


def simulate():
    flow = cd.solve(water)
    tracer = cd.ConvectionDiffusion(
        aquifer, flow=flow, diffusion=0.01, reaction=0.3, dirichlet={"left": 1.0}
    )
    return flow, cd.solve(tracer)


# %% [markdown]
# ## The measurements
#
# The true aquifer has a body of gravel and one of silt. Heads alone cannot tell $K$ from a multiple
# of it, but the tracer can: it decays more where the water is slow.

# %%
random = np.random.default_rng(0)
wells = np.mgrid[0.2:1.9:0.32, 0.15:0.9:0.23].reshape(2, -1).T
noise = 0.003


def body(x, centre):
    return np.exp(-((x[0] - centre[0]) ** 2) / 0.15 - (x[1] - centre[1]) ** 2 / 0.06)


Y.interpolate(lambda x: 1.5 * body(x, (0.6, 0.7)) - 1.5 * body(x, (1.3, 0.3)))
truth = Y.x.array.copy()
measured = [each.at(wells) + random.normal(0, noise, len(wells)) for each in simulate()]
cd.plot(Y, "truth.png", title="the true ln K", cmap="RdBu_r", vmin=-1.5, vmax=1.5)

# %% [markdown]
# ## The misfit and its gradient
#
# 288 unknowns need more than 48 numbers, so we ask for a smooth field: $Y = Lw$, where $LL^T$ is a
# Gaussian covariance and $w$ should be small. Half the sum of the squared misfits has the gradient
# of a `ValueAt` whose weights are those misfits. The tracer's gradient follows its `flow` to $Y$.

# %%
centres = Y.function_space.tabulate_dof_coordinates()
distances = np.linalg.norm(centres[:, None] - centres, axis=2)
variances, modes = np.linalg.eigh(0.5 * np.exp(-((distances / 0.4) ** 2)))
L = modes * np.sqrt(variances.clip(0))


def objective(w):
    Y.x.array[:] = L @ w
    value, gradient = w @ w / 2, w.copy()
    for solution, data in zip(simulate(), measured, strict=True):
        misfits = (solution.at(wells) - data) / noise
        value += misfits @ misfits / 2
        gradient += solution.gradient(cd.ValueAt(wells, misfits / noise), Y).x.array @ L
    return value, gradient


result = minimize(objective, 0 * truth, jac=True, method="L-BFGS-B", options={"maxiter": 20})

# %%
Y.x.array[:] = L @ result.x
correlation = np.corrcoef(Y.x.array, truth)[0, 1]
print(f"After {result.nfev} runs, the field's correlation with the truth is {correlation:.2f}.")
cd.plot(Y, "found.png", title="ln K as it was found", cmap="RdBu_r", vmin=-1.5, vmax=1.5)
