"""Problems on a line, whose answers are known."""

import cdmsgfem as cd
from cdmsgfem import meshes

SCHEMES = ["dg", "ccfv", "supg"]


def column(n=40, **data):
    """One shape of problem for many tests, so that they share their compiled forms."""
    ends = {"dirichlet": {"left": 1.0}, "robin": {"right": (0.0, 0.0)}}
    return cd.ConvectionDiffusion(meshes.interval(n), **{"diffusion": 0.5} | ends | data)


def tank(domain=None, **data):
    """Without velocity, a uniform u obeys s u′ + cu = f."""
    return cd.ConvectionDiffusion(domain or meshes.interval(6), diffusion=1.0, **data)


def final(*arguments, **keywords):
    *_, last = cd.evolve(*arguments, **keywords)
    return last
