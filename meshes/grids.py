"""Structured grids of intervals, rectangles and boxes. Each rank builds only its own block."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import entities_to_geometry
from numpy.typing import ArrayLike

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.blocks import grid_mesh
from cdmsgfem.meshes.checks import mark_valid
from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.geometry import COORDINATE_NOISE
from cdmsgfem.runtime.limits import require_mesh

Corners = Sequence[Sequence[float]]

CELLS = {1: ("interval",), 2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}
SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


def interval(n: int, ends: Sequence[float] = (0, 1), *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """A line of n equal cells between two ends, which are the boundaries left and right.

    Args:
        n: The number of cells.
        ends: The least and the greatest x.
        comm: The ranks that share the mesh.

    Returns:
        The Domain, with its boundaries by name.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    bounds = _bounds(ends, (2,), "ends must be two finite numbers, the lower one first")
    return _grid({"n": n}, bounds[:, None], "interval", comm)


def rectangle(
    nx: int,
    ny: int | None = None,
    *,
    corners: Corners = ((0, 0), (1, 1)),
    cell: str = "quadrilateral",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A grid of nx × ny quadrilaterals, or of two triangles in each.

    The boundaries are left and right in x, and bottom and top in y.

    Args:
        nx, ny: The cells along each axis. ny defaults to nx.
        corners: Those of the least and of the greatest coordinates.
        cell: "quadrilateral" or "triangle".
        comm: The ranks that share the mesh.

    Returns:
        The Domain, with its boundaries by name.

    Raises:
        InputError: On all ranks, for a bad argument.

    Example:
        >>> import cdmsgfem as cd
        >>> sorted(cd.meshes.rectangle(4, 2, corners=((0, 0), (2, 1))).boundaries)
        ['bottom', 'left', 'right', 'top']
    """
    return _grid({"nx": nx, "ny": nx if ny is None else ny}, corners, cell, comm)


def box(
    nx: int,
    ny: int | None = None,
    nz: int | None = None,
    *,
    corners: Corners = ((0, 0, 0), (1, 1, 1)),
    cell: str = "hexahedron",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A grid of nx × ny × nz hexahedra, or of six tetrahedra in each.

    The boundaries are left and right in x, front and back in y, and bottom and top in z.

    Args:
        nx, ny, nz: The cells along each axis. ny and nz default to nx.
        corners: Those of the least and of the greatest coordinates.
        cell: "hexahedron" or "tetrahedron".
        comm: The ranks that share the mesh.

    Returns:
        The Domain, with its boundaries by name.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    sizes = {"nx": nx, "ny": nx if ny is None else ny, "nz": nx if nz is None else nz}
    return _grid(sizes, corners, cell, comm)


def _grid(sizes: dict[str, int], corners: ArrayLike, cell: str, comm: MPI.Comm) -> Domain:
    counts, dim = tuple(sizes.values()), len(sizes)
    lower, upper = _checked(sizes, corners, cell)
    simplex = cell == CELLS[dim][-1]
    size = min(math.prod(map(int, counts)) * (math.factorial(dim) if simplex else 1), 10**200)
    require_mesh(comm, size, f"A grid of {size:.3g} cells")
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, counts, strict=True)]
    mesh = grid_mesh(comm, axes, cell, simplex)
    if all(np.all(np.diff(axis) > COORDINATE_NOISE * np.abs(axis).max()) for axis in axes):
        mark_valid(mesh)

    mesh.topology.create_connectivity(dim - 1, dim)
    one_sided = np.flatnonzero(np.diff(mesh.topology.connectivity(dim - 1, dim).offsets) == 1)
    x = mesh.geometry.x[entities_to_geometry(mesh, dim - 1, one_sided.astype(np.int32))]
    # The ends of an axis are exact, so no tolerance ties the grid to a unit of length.
    facets = {
        2 * axis + side + 1: one_sided[np.all(x[:, :, axis] == end[axis], axis=1)]
        for axis in range(dim)
        for side, end in enumerate((lower, upper))
    }
    return Domain.from_groups(mesh, {}, facets, {}, dict(zip(SIDES[dim], facets, strict=True)))


def _checked(sizes: dict[str, int], corners: ArrayLike, cell: str) -> np.ndarray:
    dim = len(sizes)
    for name, n in sizes.items():
        if not isinstance(n, Integral) or isinstance(n, bool) or n < 1:
            raise InputError(f"{name} must be a whole number of cells, at least 1, not {n!r}.")
    if cell not in CELLS[dim]:
        raise InputError(f"cell must be {CELLS[dim][0]!r} or {CELLS[dim][1]!r}, not {cell!r}.")
    rule = f"corners must be the lowest and the highest corner, with {dim} finite coordinates each"
    return _bounds(corners, (2, dim), rule)


def _bounds(given: ArrayLike, shape: tuple[int, ...], rule: str) -> np.ndarray:
    try:
        ends = np.array(given, dtype=float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape != shape or not np.isfinite(ends).all() or np.any(ends[0] >= ends[1]):
        raise InputError(f"{rule}, not {given!r}.")
    return ends
