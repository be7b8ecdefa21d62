"""Ogata and Banks's column: a front that moves and spreads."""

import math

import cdmsgfem as cd

A, b = 0.01, 1.0
column = cd.meshes.interval(200, ends=(0, 2))
pde = cd.ConvectionDiffusion(column, diffusion=A, velocity=b, dirichlet={"left": 1.0})
*_, last = cd.evolve(pde, 0.0, [0, 1], dt=0.01)
last.plot("column.png")

found, known = last.at([1.0])[0], (1 + math.exp(b / A) * math.erfc(b / A**0.5)) / 2
print(found, known)
