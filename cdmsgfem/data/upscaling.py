"""A raster's value in each cell: the mean of its pixels, or their conductivity.

Along an axis, the conductivity of a block of pixels lies between Cardwell and Parsons's bounds:
that of its rows side by side, and that of its slices in series. Their geometric mean is exact for
beds along or across the axis, and near the pixels' own geometric mean in a random field.

It would let the flow round a thin barrier that cuts only a corner of the cell. So barriers are
found in the raster itself, and a cell that holds part of one takes the harmonic mean.
"""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.entities import Entities, cell_facets
from cdmsgfem.data.footprints import Block, Footprints
from cdmsgfem.data.raster import Raster
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import facet_measures
from cdmsgfem.runtime.parallel import anywhere, together, warn

CONTRAST = 20.0  # by which a barrier conducts less than its surroundings
WINDOW = 3  # in cells: a barrier is thinner than this, and at least as long
CLOSED = 0.2  # the share of the cells that barriers may close on all sides without a warning
IMPERMEABLE = 1e-30  # of the largest conductivity, which stands in for zero


def averaged(name: str, given: Any, sampler: Sampler, where: Entities, conducts: bool) -> Any:
    """A value with each Raster in it made constant on each of some cells or faces. Collective.

    If the value ``conducts``, a Raster that is all of it may become a diagonal tensor, and one on
    a tensor's diagonal takes the conductivity along that axis.
    """

    def entry(value: Any, index: tuple[int, ...]) -> Any:
        if isinstance(value, list | tuple) and len(value) <= 9 and len(index) < 2:
            return type(value)(entry(each, (*index, k)) for k, each in enumerate(value))
        if not isinstance(value, Raster):
            return value
        with together(sampler.comm):
            footprints = Footprints(name, value, sampler, where)
        if not conducts or index[:1] != index[1:]:
            return _function(_means(footprints, sampler), sampler, where)
        K, has_partings = _conductivities(name, footprints, sampler, where)
        if index or not anywhere(sampler.comm, (np.ptp(K, axis=1) > 1e-12 * K[:, 0]).any()):
            function = _function(K[:, min((*index, 0)[0], sampler.dim - 1)], sampler, where)
        else:
            function = _function(K[:, None] * np.eye(sampler.dim), sampler, where)
        function.has_partings = has_partings  # which a local refinement would close
        return function

    return entry(given, ())


def _function(values: NDArray, sampler: Sampler, where: Entities) -> fem.Function:
    """A cell with several of the faces gets their mean by area."""
    cells, table = where.cells[:, 0], np.zeros((len(sampler.cells), *values.shape[1:]))
    if where.faces is None:
        table[cells] = values
    else:
        areas = facet_measures(sampler.mesh, cell_facets(sampler.mesh)[cells, where.faces[:, 0]])
        sums = [np.bincount(cells, each, len(table)) for each in (areas * values, areas)]
        table[:] = _quotient(sums[0], sums[1])
    function = sampler.cellwise(table)
    function.name = "of a Raster"
    return function


def _means(footprints: Footprints, sampler: Sampler) -> NDArray:
    means = np.empty(len(footprints.first))
    with together(sampler.comm):
        for rows, _, values, weights in footprints.blocks():
            means[rows] = _total(weights * values) / _total(weights)
    return means[footprints.of_shapes]


def _conductivities(
    name: str, footprints: Footprints, sampler: Sampler, where: Entities
) -> tuple[NDArray, bool]:
    """By cell and by axis of the mesh; and whether any cell conducts along a barrier."""
    K, least = np.empty((len(footprints.first), sampler.dim)), np.finfo(float).tiny ** 0.25
    least = max(least, IMPERMEABLE * np.nanmax(footprints.raster.values))
    barriers = Barriers(footprints, sampler.comm, where.cells[:, 0] < sampler.owned, least)
    is_closed, has_partings = np.zeros(len(K), dtype=bool), False
    is_simplex = sampler.mesh.ufl_cell().is_simplex
    with together(sampler.comm):
        for block in footprints.blocks():
            if (block.values[block.weights > 0] < 0).any():
                raise InputError(f"{name} is a Raster with negative values within the domain.")
            block = block._replace(values=block.values.clip(least))
            found = _between_bounds(block, sampler.dim)
            if (crossed := barriers.crossed(block, sampler.dim)).any():
                # A cell can conduct along a barrier and not through it only if its nodes lie in two
                # planes parallel to that. In any other, a jump across it has a slope along it.
                levels = footprints.has_two_levels[block.rows]
                is_parallel = (levels | ~crossed[:, : levels.shape[1]]).all(axis=1)
                is_parallel &= (crossed.sum(axis=1) == 1) | (not is_simplex)
                crossed |= (crossed.any(axis=1) & ~is_parallel)[:, None]
                has_partings |= bool((crossed.any(axis=1) & ~crossed.all(axis=1)).any())
                harmonic = _total(block.weights) / _total(block.weights / block.values)
                closed = crossed.all(axis=1) & (found.max(axis=1) > CONTRAST * harmonic)
                is_closed[block.rows], found = closed, np.where(crossed, harmonic[:, None], found)
            K[block.rows] = np.where(found > 2 * least, found, 0.0)
    closed = is_closed[footprints.of_shapes][where.cells[:, 0] < sampler.owned]
    count, total = sampler.comm.allreduce(np.array([closed.sum(), len(closed)]))
    if count > CLOSED * total:
        warn(
            sampler.comm,
            f"{name}: thin barriers in the Raster cut {count / total:.0%} of the cells obliquely. "
            "Those cells keep them, but also block the flow along them, which may be far too low. "
            "Refine the mesh there, or let its layers follow the barriers.",
        )
    return K[footprints.of_shapes], anywhere(sampler.comm, has_partings)


def _between_bounds(block: Block, dim: int) -> NDArray:
    """The geometric mean of the two bounds, and the arithmetic mean along a further axis.

    In a cell that is no box they may cross, as where a tip lies within one bed. Each then counts
    the more, the more uniform its rows or slices are, so that beds still come out exact.
    """
    weights, conducting = block.weights, block.weights * block.values
    resisting, measure = weights / block.values, _total(weights)
    arithmetic, harmonic = _total(conducting) / measure, measure / _total(resisting)
    K = np.repeat(arithmetic[:, None], dim, axis=1)
    for axis in range(1, weights.ndim):
        across = tuple(k for k in range(1, weights.ndim) if k != axis)
        rows, slices = weights.sum(axis=axis), weights.sum(axis=across)
        lower = _total(rows * _quotient(rows, resisting.sum(axis=axis))) / measure
        upper = measure / _total(slices * _quotient(slices, conducting.sum(axis=across)))
        in_rows, in_slices = np.log([arithmetic / lower, upper / harmonic]).clip(0)
        share = np.where(lower > upper, _quotient(in_slices, in_rows + in_slices), 0.5)
        K[:, axis - 1] = upper * (lower / upper) ** share
    return K


class Barriers:
    """The thin, long bodies of low conductivity near this rank's cells. Construction is collective.

    A pixel belongs to one if it conducts far less than both the geometric mean and the
    morphological closing of the raster over a window of a few cells. The first passes over the
    ordinary lows of a random field, and the second over the rim of a thick body.
    """

    def __init__(self, footprints: Footprints, comm: MPI.Comm, is_owned: NDArray, least: float):
        raster, counts = footprints.raster, footprints.last - footprints.first + 1
        weighted = np.column_stack([np.ones(len(counts)), counts]) * counts.prod(axis=1)[:, None]
        sums = comm.allreduce(weighted[footprints.of_shapes[is_owned]].sum(axis=0))
        window = 2 * np.round(WINDOW * sums[1:] / max(sums[0], 1) / 2).astype(int) + 1
        self._faces: NDArray | None = None
        if not len(counts):
            return
        self._origin = (footprints.first.min(axis=0) - 2 * window).clip(0)
        ends = footprints.last.max(axis=0) + 2 * window + 1
        values = raster.values[tuple(map(slice, self._origin, ends))]
        highest = np.nanmax(raster.values)
        logarithms = np.log(np.nan_to_num(values, nan=highest).clip(least)).astype(np.float32)
        if np.ptp(logarithms) > np.log(CONTRAST):
            marks = _long(_thin(logarithms, window), np.minimum(window, raster.values.shape))
            self._faces = _exposed(marks) if marks.any() else None

    def crossed(self, block: Block, dim: int) -> NDArray:
        """By cell and by axis, whether a step along that axis leaves a barrier in the cell."""
        if self._faces is None:
            return np.zeros((len(block.rows), dim), dtype=bool)
        index = tuple(each - start for each, start in zip(block.pixels, self._origin, strict=True))
        faces = (self._faces[index] * (block.weights > 0)).reshape(len(block.rows), -1)
        return np.bitwise_or.reduce(faces, axis=1)[:, None] >> np.arange(dim) & 1 > 0


def _thin(logarithms: NDArray, window: NDArray) -> NDArray:
    from scipy import ndimage  # which is slow to import

    raised = logarithms + np.float32(np.log(CONTRAST))
    marks = raised < ndimage.uniform_filter(logarithms, tuple(window))
    return (
        marks & (raised < ndimage.grey_closing(logarithms, tuple(window))) if marks.any() else marks
    )


def _long(marks: NDArray, window: NDArray) -> NDArray:
    """The connected sets of marked pixels that span the window along all axes but one."""
    from scipy import ndimage

    labels, count = ndimage.label(marks, np.ones((3,) * marks.ndim))
    places = np.nonzero(labels)
    of_marked, spanned = labels[places], np.zeros(count + 1, dtype=int)
    for along, width in zip(places, window, strict=True):
        low, high = np.full(count + 1, along.max(initial=0)), np.zeros(count + 1, dtype=int)
        np.minimum.at(low, of_marked, along)
        np.maximum.at(high, of_marked, along)
        spanned += high - low + 1 >= width
    is_long = spanned >= marks.ndim - 1
    is_long[0] = False
    return is_long[labels]


def _exposed(marks: NDArray) -> NDArray:
    """For each marked pixel, a bit for each axis along which a neighbour is not marked."""
    bits = np.zeros(marks.shape, dtype=np.uint8)
    for axis in range(marks.ndim):
        rows, found = np.moveaxis(marks, axis, 0), np.moveaxis(bits, axis, 0)
        found[1:] |= (rows[1:] & ~rows[:-1]).astype(np.uint8) << axis
        found[:-1] |= (rows[:-1] & ~rows[1:]).astype(np.uint8) << axis
    return bits


def _total(values: NDArray) -> NDArray:
    return values.reshape(len(values), -1).sum(axis=1)


def _quotient(numerator: NDArray, denominator: NDArray) -> NDArray:
    return numerator / np.where(denominator > 0, denominator, 1.0)
