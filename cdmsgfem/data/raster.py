"""A scalar on a grid of pixels, as from a GIS or a geological model."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cdmsgfem.errors import InputError

# The names of x, y and z in a DataArray.
AXIS_NAMES = (
    ("x", "lon", "longitude", "easting", "east", "xc"),
    ("y", "lat", "latitude", "northing", "north", "yc"),
    ("z", "elevation", "height", "altitude", "zc"),
)
NO_DATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
NO_DATA_CODES = (-9999.0, -99999.0, -32768.0)
NO_DATA_BEYOND = 1e30  # MODFLOW's code, and below the largest float32, which GDAL takes
OVERHANG = 1e-3  # of a pixel, by which the mesh may pass the raster's edge


class Raster:
    """A scalar that is constant on each pixel of a grid. It is a value like any other.

    Each cell, or each face of the boundary, gets the mean of the pixels that it covers. A
    ``diffusion`` gets the conductivity of those pixels along each axis instead, and keeps a barrier
    that is thinner than the cell. A raster of fewer axes than the mesh is constant along the rest.

    Called with points, as a surface of ``meshes.layered`` is, it interpolates linearly between the
    pixels' centres.

    Args:
        values: An array of one to three dimensions, or an xarray DataArray whose dimensions are
            named for x, y and perhaps z, in any order. NaN, masked entries, a DataArray's fill
            value, and the codes −9999, −99999, −32768 and ±10³⁰ or beyond mean that there is none.
        axes: For an array, the pixels' centres along x, y and perhaps z, in the order of its
            indices. They may rise or fall, in uneven steps.

    Raises:
        InputError: If the axes do not fit the values. A problem raises it if the raster does not
            cover the cells that it is given for, or has no value at a pixel within them.

    Example:
        >>> import cdmsgfem as cd
        >>> beds = cd.Raster([1.0, 0.25], [[0.25, 0.75]])
        >>> ends = {"left": 1.0, "right": 0.0}
        >>> pde = cd.ConvectionDiffusion(cd.meshes.interval(1), diffusion=beds, dirichlet=ends)
        >>> round(cd.solve(pde).outflow("right"), 6)
        0.4
    """

    def __init__(self, values: Any, axes: Sequence[ArrayLike] | None = None) -> None:
        codes = list(NO_DATA_CODES)
        if hasattr(values, "dims") and hasattr(values, "coords"):
            if axes is not None:
                raise InputError("A DataArray has its own axes: give the Raster no others.")
            notes = [values.attrs.get(name) for name in NO_DATA_ATTRIBUTES]
            codes += [code for note in notes for code in np.ravel(note) if code is not None]
            values, axes = _from_xarray(values)
        table = _numbers("The values of a Raster", values)
        centres = _checked_axes(axes, table.shape)
        table[np.isin(table, codes) | (np.abs(table) >= NO_DATA_BEYOND)] = np.nan
        if np.isnan(table).all():
            raise InputError("The Raster has no value at any pixel.")
        steps = tuple(slice(None, None, 1 if x[0] < x[-1] else -1) for x in centres)
        self.values = np.ascontiguousarray(table[steps])
        self.axes = tuple(x[step] for x, step in zip(centres, steps, strict=True))
        self.edges = tuple(map(_edges, self.axes))

    def __call__(self, x: NDArray) -> NDArray:
        """The linear interpolant at the columns of x, from the pixels that have values."""
        x = np.asarray(x, dtype=float)[: len(self.axes)]
        self._require_covered("The Raster", x.T, x.T)
        places = [
            np.interp(row, axis, np.arange(len(axis)))
            for row, axis in zip(x, self.axes, strict=True)
        ]
        lower = np.minimum(np.floor(places), np.array(self.values.shape)[:, None] - 2).astype(int)
        shares, total, weight = places - lower, np.zeros(x.shape[1]), np.zeros(x.shape[1])
        is_valued = np.zeros(x.shape[1], dtype=bool)
        for corner in map(np.array, product((0, 1), repeat=len(x))):
            values = self.values[tuple(lower + corner[:, None])]
            factors = np.where(corner[:, None], shares, 1 - shares) * ~np.isnan(values)
            is_valued |= factors.min(axis=0) >= 0.5 - OVERHANG
            total += factors.prod(axis=0) * np.nan_to_num(values)
            weight += factors.prod(axis=0)
        return total / np.where(is_valued, weight, np.nan)

    def _pixel_values(self, x: NDArray) -> NDArray:
        """Those of the pixels that hold the columns of x, or lie nearest to them."""
        pairs = zip(self.edges, x, strict=False)
        return self.values[tuple(np.searchsorted(edges[1:-1], row) for edges, row in pairs)]

    def __repr__(self) -> str:
        return f"<Raster of {' × '.join(map(str, self.values.shape))} pixels, {self._extent()}>"

    def _require_covered(self, name: str, low: NDArray, high: NDArray) -> None:
        """Refuse boxes, given by rows of their corners, that reach beyond the pixels."""
        for axis, edges in enumerate(self.edges):
            below = low[:, axis] < edges[0] - OVERHANG * (edges[1] - edges[0])
            above = high[:, axis] > edges[-1] + OVERHANG * (edges[-1] - edges[-2])
            if below.any() or above.any():
                reach = low[:, axis].min() if below.any() else high[:, axis].max()
                raise InputError(
                    f"{name} does not cover the mesh, which reaches {'xyz'[axis]} = {reach:.10g}. "
                    f"Its pixels span {self._extent()}. Its axes are their centres, in the order "
                    "of the array's indices, and in the mesh's own coordinates."
                )

    def _extent(self) -> str:
        spans = zip("xyz", self.edges, strict=False)
        return " and ".join(f"{x} from {edges[0]:.10g} to {edges[-1]:.10g}" for x, edges in spans)


def _from_xarray(array: Any) -> tuple[NDArray, list[NDArray]]:
    """The values in the order x, y, z, without the dimensions of one entry, such as a band."""
    array = array.squeeze()
    known = {name: axis for axis, names in enumerate(AXIS_NAMES) for name in names}
    axes = [known.get(str(name).lower(), -1) for name in array.dims]
    if not axes or sorted(axes) != list(range(len(axes))):
        raise InputError(
            f"The DataArray has the dimensions {array.dims}, but a Raster needs x, y and perhaps "
            "z. Select one band or time with isel, and name the rest with rename."
        )
    names = [array.dims[axes.index(axis)] for axis in range(len(axes))]
    if missing := [name for name in names if name not in array.coords]:
        raise InputError(f"The DataArray has no coordinates along {missing[0]!r}: assign some.")
    return array.transpose(*names).values, [array.coords[name].values for name in names]


def _numbers(label: str, given: Any) -> NDArray:
    """A copy in double precision, with NaN where it is masked."""
    try:
        array = np.asanyarray(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{label} must be an array of real numbers, not {given!r:.60}.")
    return np.asarray(np.ma.filled(array.astype(float), np.nan))


def _checked_axes(axes: Any, shape: tuple[int, ...]) -> list[NDArray]:
    if not 1 <= len(shape) <= 3:
        raise InputError(f"A Raster has one to three dimensions, but its values have {len(shape)}.")
    if axes is None or not np.iterable(axes):
        raise InputError("A Raster of an array needs axes: the pixels' centres, such as (x, y).")
    if len(shape) == 1 and all(map(np.isscalar, axes)):
        axes = [axes]
    centres = [_numbers("The axes of a Raster", axis) for axis in axes]
    if [axis.shape for axis in centres] != [(count,) for count in shape]:
        sizes = ", ".join(" × ".join(map(str, axis.shape)) for axis in centres)
        raise InputError(
            f"The Raster's values have the shape {shape}, but its axes have {sizes} entries. Give "
            "one centre for each pixel. The first index runs along x, so transpose an image."
        )
    for name, steps in zip("xyz", map(np.diff, centres), strict=False):
        if not len(steps) or not (np.isfinite(steps).all() and abs(np.sign(steps).mean()) == 1):
            raise InputError(
                f"The Raster's axis {name} must hold two or more centres that rise or fall."
            )
    return centres


def _edges(centres: NDArray) -> NDArray:
    """Midway between the centres, and as far beyond the outer ones."""
    inner = (centres[:-1] + centres[1:]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])
