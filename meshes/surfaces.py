"""The surfaces between layers, at the vertices of a plan: read, checked and put in order."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import COORDINATE_NOISE, location
from cdmsgfem.runtime.parallel import together, warn

VANISHED = 1e-6  # of the greatest height of the stack: a layer as thin as this has none
RESOLVED = 100.0  # the least thickness of a cell, over the rounding of the coordinates


def elevations(
    surfaces: Sequence[Any], names: list[str], counts: list[int], V: fem.FunctionSpace, x: NDArray
) -> NDArray:
    """By node x of the linear space V and by surface, falling or level. Collective."""
    comm, vertices = V.mesh.comm, V.dofmap.index_map
    shared = la.vector(vertices, len(surfaces))
    z, owned = shared.array.reshape(-1, len(surfaces)), vertices.size_local
    for k, surface in enumerate(surfaces):
        z[:owned, k] = _at_vertices(f"surfaces[{k}]", surface, V, x[:owned])
    shared.scatter_forward()

    def largest(values: NDArray) -> float:
        return comm.allreduce(float(values.max(initial=0.0)), op=MPI.MAX)

    height = largest(z[:, 0] - z[:, 1:].min(axis=1))
    rounding = RESOLVED * COORDINATE_NOISE * max(largest(np.abs(x)), largest(np.abs(z)))
    if height <= rounding * sum(counts):
        raise InputError(
            "No surface lies below the first, so there is no layer. List them from the top down."
        )
    for k, (name, count) in enumerate(zip(names, counts, strict=True)):
        thickness, least = z[:, k] - z[:, k + 1], max(VANISHED * height, rounding * count)
        if largest(thickness) <= least:
            warn(comm, f"The layer {name!r} has no thickness anywhere, and so has no cells.")
        elif (rise := largest(-thickness)) > least:
            highest = x[thickness == -rise, : V.mesh.topology.dim]
            place = max(comm.allgather(location(highest[:1]) if len(highest) else ""))
            warn(
                comm,
                f"surfaces[{k + 1}] rises above the one over it, by up to {rise:.3g} at {place}. "
                f"It was lowered to that one, so the layer {name!r} vanishes there.",
            )
        z[:, k + 1] = np.where(thickness > least, z[:, k + 1], z[:, k])
    return z.copy()


def _at_vertices(name: str, surface: Any, V: fem.FunctionSpace, x: NDArray) -> NDArray:
    if isinstance(surface, ufl.core.expr.Expr):
        if surface.ufl_shape or ufl.domain.extract_domains(surface) != (V.mesh.ufl_domain(),):
            raise InputError(f"{name} must be a scalar on the plan's own mesh.")
        function = fem.Function(V)
        is_function = isinstance(surface, fem.Function)
        points = V.element.interpolation_points
        function.interpolate(surface if is_function else fem.Expression(surface, points))
        surface = lambda x: function.x.array[: x.shape[1]]  # noqa: E731
    with together(V.mesh.comm):
        if not (callable(surface) or isinstance(surface, Real)):
            raise InputError(
                f"{name} must be a number, a function of x or a Raster, not {surface!r:.60}."
            )
        try:
            with np.errstate(all="ignore"):
                given = surface(x.T.copy()) if callable(surface) and len(x) else surface
                z = np.broadcast_to(np.asarray(given if len(x) else 0, dtype=float), len(x))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except Exception as error:
            raise InputError(
                f"{name} failed as a function of x ({type(error).__name__}: {error}). It gets all "
                "vertices at once, as an array of shape (3, n), and must return n elevations."
            ) from error
        if not (finite := np.isfinite(z)).all():
            place = location(x[~finite, : V.mesh.topology.dim][:1])
            raise InputError(f"{name} is NaN, infinite or without data at {place}.")
    return z
