"""Coordinates in the line or the plane of a mesh. No tolerance depends on the unit of length."""

from __future__ import annotations

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import COORDINATE_NOISE, location
from cdmsgfem.meshes.remedies import Format, remedy

FLAT = 1e-6  # a plane's greatest thickness over its extent; enough for single precision


def spanning_axes(x: np.ndarray, dim: int, file_format: Format, notes: list[str]) -> np.ndarray:
    """Orthonormal rows that span the line, the plane or the space in which the points lie."""
    if dim == 3:
        return np.eye(3)
    extent = np.ptp(x, axis=0)
    tolerance = FLAT * extent.max() + COORDINATE_NOISE * np.abs(x).max()
    constant = np.flatnonzero(extent <= tolerance)
    if len(constant) >= 3 - dim:
        kept = np.delete(np.arange(3), constant[dim - 3 :])
        if kept[-1] != dim - 1:
            old = " and ".join("xyz"[axis] for axis in kept)
            shape, new = ("planar", "are now x and y") if dim == 2 else ("a line", "is now x")
            notes.append(f"The mesh is {shape}: its {old} {new}.")
        return np.eye(3)[kept]
    centred = x - x.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1].T  # the thinnest first
    if np.abs(centred @ directions[: 3 - dim].T).max() > tolerance:
        if dim == 1:
            raise no_cells(file_format)
        raise InputError(
            "The mesh is a curved surface, and only planar domains and volumes can be solved on. "
            "If it bounds a volume, the volume's cells are missing. "
            + remedy("no cells", file_format)
        )
    if dim == 1:
        axes = _positive(directions[2])[None]
        notes.append(f"The mesh lies on a tilted line: x now runs along {location(axes)}.")
        return axes
    normal = _positive(directions[0])
    axis = np.eye(3)[0 if abs(normal[0]) < 0.9 else 1]
    first = axis - (axis @ normal) * normal
    axes = np.array([first, np.cross(normal, first)]) / np.linalg.norm(first)
    notes.append(
        f"The mesh lies in a tilted plane: x now runs along {location(axes[:1])}, and y along "
        f"{location(axes[1:])}."
    )
    return axes


def no_cells(file_format: Format) -> InputError:
    return InputError(
        "The file has no cells of dimension 2 or 3, and is not the mesh of a straight line. "
        + remedy("no cells", file_format)
    )


def _positive(direction: np.ndarray) -> np.ndarray:
    return direction * np.sign(direction[np.abs(direction).argmax()])
