"""Model problems: the four of the paper, and two with published answers."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import NDArray

import cdmsgfem as cd  # whose names load at first use, so the command's help needs no DOLFINx
from cdmsgfem.errors import InputError

__all__ = [
    "checkerboard",
    "eriksson_johnson",
    "eriksson_johnson_solution",
    "hemker",
    "pipes",
    "rotating",
    "transport",
]

VELOCITY = (2 / 3, 1.0)


def checkerboard(
    n: int = 1000, a_min: float = 1e-5, *, velocity: Any = VELOCITY, comm: MPI.Comm = MPI.COMM_WORLD
) -> cd.ConvectionDiffusion:
    """n × n squares, with A = 1 and a_min on 8 × 8 tiles; u = 1 on the left and 0 at the bottom.

    Args:
        n: The cells along each side.
        a_min: The diffusion on every other tile, where the rest have 1.
        velocity: b, as any vector value.
        comm: The ranks that share the mesh.

    Returns:
        The problem, for ``solve``.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    diffusion = _tiles(_number("a_min", a_min), (0, 0), (1 / 8, 1 / 8))
    return _carried_step(n, diffusion, velocity, comm)


def rotating(
    n: int = 1280, a_min: float = 1e-6, tiles: int = 8, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> cd.ConvectionDiffusion:
    """A checkerboard in a vortex with div b = −3, which makes the problem indefinite.

    Args:
        n: The cells along each side.
        a_min: The diffusion on every other tile, where the rest have 1.
        tiles: The tiles along each side.
        comm: The ranks that share the mesh.

    Returns:
        The problem, for ``solve``.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    width = 1 / _count("tiles", tiles)
    diffusion = _tiles(_number("a_min", a_min), (0, 0), (width, width))
    if tiles > _count("n", n):
        raise InputError(f"tiles={tiles} is more than n={n}. Each tile needs at least one cell.")
    domain = _square(n, comm)
    x, y = (coordinate - 0.5 for coordinate in ufl.SpatialCoordinate(domain.mesh))
    return cd.ConvectionDiffusion(
        domain,
        diffusion=diffusion,
        velocity=(20 * y * (1 - x * x) - 1.5 * x, -20 * x * (1 - y * y) - 1.5 * y),
        source=ufl.exp(-((x + 0.25) ** 2 + y**2) / 1e-2),
        dirichlet=0.0,
    )


def pipes(
    h: float = 0.1115, a_min: float = 1e-6, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> cd.ConvectionDiffusion:
    """A slab of 80 × 40 × 8 tiles round four pipes, with a vortex round each; f = 1 and g = 0.

    Args:
        h: The size of the tetrahedra. The default gives two million unknowns.
        a_min: The diffusion on every other tile, where the rest have 1.
        comm: The ranks that share the mesh.

    Returns:
        The problem, for ``solve``.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    diffusion = _tiles(_number("a_min", a_min), (0, 0, -1), (10 / 80, 10 / 40, 2 / 8))
    h = _number("h", h, positive=True)
    domain = cd.meshes.pipes(h, comm=comm)
    _, y, z = ufl.SpatialCoordinate(domain.mesh)
    vortices = [
        ufl.as_vector((0, -z, y - c)) * ufl.exp(-((y - c) ** 2 + z**2)) for c in (2, 4, 6, 8)
    ]
    return cd.ConvectionDiffusion(
        domain, diffusion=diffusion, velocity=sum(vortices), source=1.0, dirichlet=0.0
    )


def transport(
    n: int = 600,
    diffusion: float = 0.0,
    *,
    velocity: Any = VELOCITY,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> cd.ConvectionDiffusion:
    """The checkerboard's velocity and boundary data, with a constant diffusion that may be zero.

    Args:
        n: The cells along each side.
        diffusion: The constant A.
        velocity: b, as any vector value.
        comm: The ranks that share the mesh.

    Returns:
        The problem, for ``solve``.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    diffusion = _number("diffusion", diffusion)
    return _carried_step(n, diffusion, velocity, comm)


def hemker(
    h: float = 0.02, diffusion: float = 1e-4, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> cd.ConvectionDiffusion:
    """A hot unit disk in the velocity (1, 0). Cells are h wide along the circle and the layers.

    Args:
        h: The width of the finest cells.
        diffusion: The constant A.
        comm: The ranks that share the mesh.

    Returns:
        The problem, for ``solve``.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    diffusion, h = _number("diffusion", diffusion), _number("h", h, positive=True)
    return cd.ConvectionDiffusion(
        cd.meshes.hemker(h, comm=comm),
        diffusion=diffusion,
        velocity=(1.0, 0.0),
        dirichlet={"inflow": 0.0, "circle": 1.0},
    )


def eriksson_johnson(
    n: int = 256, diffusion: float = 1e-2, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> cd.ConvectionDiffusion:
    """sin(πy) carried by the velocity (1, 0) into a layer at x = 1, on n × n squares.

    Args:
        n: The cells along each side.
        diffusion: The constant A.
        comm: The ranks that share the mesh.

    Returns:
        The problem, for ``solve``.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    diffusion = _number("diffusion", diffusion, positive=True)
    domain = _square(n, comm)
    inflow = ufl.sin(ufl.pi * ufl.SpatialCoordinate(domain.mesh)[1])
    return cd.ConvectionDiffusion(
        domain,
        diffusion=diffusion,
        velocity=(1.0, 0.0),
        dirichlet={"left": inflow, "right": 0.0, "bottom": 0.0, "top": 0.0},
    )


def eriksson_johnson_solution(diffusion: float = 1e-2) -> Callable[[NDArray], NDArray]:
    """The exact solution of ``eriksson_johnson``, as a NumPy function of x.

    Args:
        diffusion: The constant A.

    Returns:
        The map from points, in the columns of an array, to u there.
    """
    epsilon = _number("diffusion", diffusion, positive=True)
    root = math.hypot(1, 2 * math.pi * epsilon)
    fast, slow = (1 + root) / (2 * epsilon), -2 * math.pi**2 * epsilon / (1 + root)

    def solution(x: NDArray) -> NDArray:
        profile = np.exp(slow * (x[0] - 1)) - np.exp(fast * (x[0] - 1))
        return np.sin(np.pi * x[1]) * profile / (math.exp(-slow) - math.exp(-fast))

    return solution


def _carried_step(n: int, diffusion: Any, velocity: Any, comm: MPI.Comm) -> cd.ConvectionDiffusion:
    # One cell is enough to find a mistake in the velocity before the large mesh is built.
    if not callable(velocity):
        cd.ConvectionDiffusion(
            _square(1, MPI.COMM_SELF), diffusion=0, velocity=velocity, dirichlet=0
        )
    walls = {"left": 1.0, "bottom": 0.0}
    domain = _square(n, comm)
    return cd.ConvectionDiffusion(domain, diffusion=diffusion, velocity=velocity, dirichlet=walls)


def _square(n: int, comm: MPI.Comm) -> cd.meshes.Domain:
    n = _count("n", n)
    return cd.meshes.rectangle(n, cell="quadrilateral", comm=comm)


def _tiles(a_min: float, corner: tuple[float, ...], widths: tuple[float, ...]) -> Callable:
    """1 on the tile at the corner, alternating with a_min."""

    def diffusion(x: NDArray) -> NDArray:
        # The nudge puts a centre that lies on an edge on the same side, whatever its rounding.
        steps = np.floor((x.T[:, : len(corner)] - corner) / widths + 1e-9).sum(axis=1)
        return np.where(steps % 2 == 0, 1.0, a_min)

    return diffusion


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number, at least 1, not {value!r}.")
    return int(value)


def _number(name: str, value: Any, positive: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= number < math.inf or (positive and number == 0):
        allowed = "positive" if positive else "positive or zero"
        raise InputError(f"{name} must be a finite number, {allowed}, not {value!r}.")
    return number
