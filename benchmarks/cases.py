"""The problems of the comparison. Each takes a scale, which multiplies its number of unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl

import cdmsgfem as cd


def checkerboard(scale: float, a_min: float = 1e-5) -> cd.ConvectionDiffusion:
    return cd.gallery.checkerboard(round(1000 * scale**0.5), a_min)


def rotating(scale: float) -> cd.ConvectionDiffusion:
    return cd.gallery.rotating(round(512 * scale**0.5), 1e-6, 8)


def pipes(scale: float, a_min: float = 1e-6) -> cd.ConvectionDiffusion:
    return cd.gallery.pipes(0.1165 / scale ** (1 / 3), a_min)


def time_step(scale: float) -> cd.ConvectionDiffusion:
    """An implicit Euler step at Courant number 1 in the checkerboard's wind, with A = 10⁻⁴."""
    n = round(500 * scale**0.5)
    domain = cd.meshes.rectangle(n)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    return cd.ConvectionDiffusion(
        domain,
        diffusion=1e-4,
        velocity=(2 / 3, 1.0),
        reaction=float(n),
        source=n * ufl.exp(-((x - 0.3) ** 2 + (y - 0.3) ** 2) / 0.01),
        dirichlet={"left": 0.0, "bottom": 0.0},
    )


def vortex(scale: float) -> cd.ConvectionDiffusion:
    """A cube with closed streamlines round the z-axis, which cross conducting channels.

    A is 1 in the channels, which run along x and end short of the walls, and 10⁻⁶ elsewhere.
    """
    n = round(24 * scale ** (1 / 3))
    domain = cd.meshes.box(n, cell="tetrahedron")
    x, y, _ = ufl.SpatialCoordinate(domain.mesh)
    sin, cos, pi = ufl.sin, ufl.cos, ufl.pi

    def diffusion(p: np.ndarray) -> np.ndarray:
        across = (np.floor(16 * p[1]) % 2 == 1) & (np.floor(16 * p[2]) % 2 == 1)
        inside = np.all(np.abs(p - 0.5) < 7 / 16, axis=0)
        return np.where(across & inside, 1.0, 1e-6)

    wind = (sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y), 0.0)
    return cd.ConvectionDiffusion(
        domain, diffusion=diffusion, velocity=wind, source=1.0, dirichlet=0.0
    )


class Case(NamedTuple):
    """``peers`` holds the best settings that ``--tune`` found, and the peers that fail.

    In 3D the default may do without a coarse space, so ``two_level`` is timed as well.
    """

    build: Callable[[float], cd.ConvectionDiffusion]
    peers: tuple[str, ...]
    two_level: cd.Options = cd.Options(local_solver="lu")


CASES = {
    "checkerboard": Case(checkerboard, ("mumps", "asm:12:6", "asm:24:16", "gamg", "hypre")),
    "rotating": Case(rotating, ("mumps", "asm:16:6", "asm:24:16", "gamg", "hypre")),
    "pipes": Case(
        pipes,
        ("cdmsgfem:two-level", "mumps", "asm:6:3", "asm:8:4", "gamg", "hypre"),
        cd.Options(subdomains=64, oversampling=1, eigenvectors=2),
    ),
    "vortex": Case(
        vortex,
        ("cdmsgfem:two-level", "mumps", "asm:6:3", "asm:12:6", "gamg", "hypre"),
        cd.Options(overlap=1, oversampling=1, threshold=0.125),
    ),
    "easy-checkerboard": Case(lambda s: checkerboard(s / 4, 1.0), ("asm:12:6", "gamg:ilu")),
    "easy-pipes": Case(lambda s: pipes(s / 4, 1.0), ("asm:4:2", "asm:6:3", "gamg:ilu")),
    "time-step": Case(time_step, ("asm:0:0", "gamg:plain")),
}
