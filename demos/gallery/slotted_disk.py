"""Zalesak's slotted disk turns once, within its bounds and with all its mass."""

import numpy as np

import cdmsgfem as cd


def disk(x):
    slot = (np.abs(x[0]) < 0.03) & (x[1] < 0.33)
    return 1.0 * ((np.hypot(x[0], x[1] - 0.25) < 0.15) & ~slot)


square = cd.meshes.rectangle(64, corners=((-0.6, -0.6), (0.6, 0.6)))
pde = cd.ConvectionDiffusion(square, velocity=lambda x: (-x[1], x[0]), dirichlet=0.0)
first, last = cd.evolve(pde, disk, [0, 2 * np.pi], dt=0.03, bounds=(0, 1))
last.plot("slotted_disk.png", cmap="magma", vmax=1)

found, known = last.integral(), first.integral()
print(found, known, last.range)
