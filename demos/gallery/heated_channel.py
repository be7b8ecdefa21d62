"""Graetz's problem: far down a channel with warm walls, the Nusselt number is 7.541."""

import numpy as np

import cdmsgfem as cd

A = 0.015
channel = cd.meshes.rectangle(60, 24, corners=((0, 0), (10, 1)))
pde = cd.ConvectionDiffusion(
    channel,
    diffusion=A,
    velocity=lambda x: (6 * x[1] * (1 - x[1]), 0),
    dirichlet={"left": 0.0, "bottom": 1.0, "top": 1.0},
)
solution = cd.solve(pde, scheme="supg", degree=2)
solution.plot("heated_channel.png", cmap="inferno")

# The distance from the walls' temperature decays like exp(−Nu A x).
near, far = 1 - solution.at([(7.0, 0.5), (9.0, 0.5)])
found, known = np.log(near / far) / (2 * A), 7.541
print(found, known)
