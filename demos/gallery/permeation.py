"""Hydrogen permeates two metals, fills the traps of the first, and recombines behind the second."""

import numpy as np

import cdmsgfem as cd

wall = cd.meshes.interval(200, ends=(0, 1e-3))
first, second = lambda x: x[0] < 4e-4, lambda x: x[0] > 4e-4
D, S, inlet, recombination = (4e-9, 1e-8), (1e20, 4e20), 1e22, 2e-27
mobile = cd.ConvectionDiffusion(
    wall,
    diffusion={first: D[0], second: D[1]},
    solubility={first: S[0], second: S[1]},
    dirichlet={"left": inlet},
)


def trapping(c):
    rate = 1e-22 * c["mobile"] * (5e22 - c["trapped"]) - 0.2 * c["trapped"]
    return {"mobile": {first: -rate}, "trapped": {first: rate}}


model = cd.ReactiveTransport(
    {"mobile": mobile, "trapped": cd.ConvectionDiffusion(wall)},
    rates=trapping,
    fluxes={"right": lambda c: {"mobile": recombination * c["mobile"] * abs(c["mobile"])}},
)
*_, last = cd.evolve(model, 0.0, [0, 5000])
last.plot("permeation.png")

# In the end the flux J has inlet / S₁ = RJ + √(J / K) / S₂, with the resistance R = Σ L / DS.
resistance = 4e-4 / (D[0] * S[0]) + 6e-4 / (D[1] * S[1])
root = np.roots([resistance, 1 / (S[1] * recombination**0.5), -inlet / S[0]]).max()
found, known = last["mobile"].outflow("right"), root**2
print(found, known)
