"""Henry's problem: sea water intrudes under the fresh water of a coastal aquifer."""

import numpy as np

import cdmsgfem as cd

aquifer = cd.meshes.rectangle(40, 20, corners=((0, 0), (2, 1)))
head = cd.ConvectionDiffusion(
    aquifer,
    diffusion=864.0,
    flux={"left": -5.7024},
    dirichlet={"right": lambda x: 0.025 * (1 - x[1])},  # the weight of the sea, in fresh water
)
salt = cd.ConvectionDiffusion(aquifer, flow="head", diffusion=0.57024, dirichlet={"right": 1.0})
model = cd.ReactiveTransport(
    {"head": head, "salt": salt}, body_force=lambda c: {"head": (0, -0.025 * c["salt"])}
)
wedge = cd.solve(model)["salt"]
wedge.plot("salt_wedge.png", cmap="YlGnBu")

# Where water that is half salt meets the floor.
x = np.linspace(1, 2, 101)
found, known = np.interp(0.5, wedge.at(np.c_[x, 0 * x]), x), 1.38
print(found, known)
