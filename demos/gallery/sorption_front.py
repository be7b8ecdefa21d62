"""Langmuir sorption sharpens a front, which here moves at half the water's speed."""

import cdmsgfem as cd

column = cd.meshes.interval(150, ends=(0, 3))
pde = cd.ConvectionDiffusion(column, diffusion=0.01, velocity=1.0, total_flux={"left": -1.0})
model = cd.ReactiveTransport({"c": pde}, stored=lambda c: {"c": 2 * c["c"] / (1 + c["c"])})
_, early, late = cd.evolve(model, 0.0, [0, 2, 4], dt=0.05, bounds=(0, 1))
late.plot("sorption_front.png")

found, known = (late["c"].integral() - early["c"].integral()) / 2, 0.5
print(found, known)
