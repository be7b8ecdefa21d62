"""The steady plume of a point source that decays, in uniform flow."""

import numpy as np
from scipy.special import k0

import cdmsgfem as cd

A, c = 0.02, 0.5
field = cd.meshes.rectangle(120, 60, corners=((-1, -1), (3, 1)))
pde = cd.ConvectionDiffusion(
    field,
    diffusion=A,
    velocity=(1.0, 0.0),
    reaction=c,
    point_sources=[((0, 0), 1.0)],
    dirichlet={"left": 0.0},
)
solution = cd.solve(pde, bounds=(0, None))
solution.plot("spring.png", cmap="magma", vmax=4)

found = solution.at([(1.0, 0.0)])[0]
known = np.exp(1 / (2 * A)) * k0(np.sqrt(1 + 4 * A * c) / (2 * A)) / (2 * np.pi * A)
print(found, known)
