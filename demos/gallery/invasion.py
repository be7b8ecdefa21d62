"""Fisher's equation: a population invades at the speed 5/√6 from this start."""

import numpy as np

import cdmsgfem as cd

line = cd.meshes.interval(150, ends=(-15, 35))
model = cd.ReactiveTransport(
    {"population": cd.ConvectionDiffusion(line, diffusion=1.0)},
    rates=lambda c: {"population": c["population"] * (1 - c["population"])},
)
first, last = cd.evolve(model, lambda x: (1 + np.exp(x[0] / 6**0.5)) ** -2, [0, 5], dt=0.1)
last.plot("invasion.png")

found, known = (last["population"].integral() - first["population"].integral()) / 5, 5 / 6**0.5
print(found, known)
