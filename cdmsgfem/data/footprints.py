"""The pixels of a raster that cells or faces cover, and by how much.

A shape takes the pixels of its bounding box, cut to that box, which is exact for a box along the
axes. For any other shape, a pixel counts by its share between the shape's sides. Where a shape
spans only a few pixels, those are first divided into parts.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.data.raster import Raster
from cdmsgfem.data.sampling import Sampler, chunks, point_text
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element

TOUCHING = 1e-6  # of a pixel: an overlap that is only the rounding of the coordinates
PARTS = 3, 32  # the range of the parts along each axis of a shape that is no box
ALL_PARTS = 2e6  # of all cells together, up to which each gets more than the fewest
NO_WIDTH = 1e-60  # the weight of a face along its normal
SLIVER = 1e-3  # of a part: the thickness that a face gets if it is seen edge-on
NUDGE = 1e-4  # of the way from a face to its cell's centre, so that one on a pixel's edge is inside


class Block(NamedTuple):
    """Some ``rows`` of shapes. The other arrays are by shape, and by part along each axis.

    ``pixels`` indexes the raster's values, and ``weights`` has the measures that are covered.
    """

    rows: NDArray
    pixels: tuple[NDArray, ...]
    values: NDArray
    weights: NDArray


class Footprints:
    """Those of some local cells or faces on a raster, which must have a value all over them.

    ``of_shapes`` has the footprint of each cell or face. ``first`` and ``last`` are the pixels at
    the corners of the footprints' bounding boxes, and ``is_box`` tells which fill those.
    ``has_two_levels`` tells, by axis, which have nodes only at their two ends. Nothing here is
    collective.
    """

    def __init__(self, name: str, raster: Raster, sampler: Sampler, where: Entities) -> None:
        self.raster, self._name, d = raster, name, len(raster.axes)
        if d > sampler.dim:
            raise InputError(f"{name} is a Raster with {d} axes, but the mesh is {sampler.dim}D.")
        self._nodes, self._corners = _nodes(sampler, where, d)
        self.of_shapes = np.arange(len(self._nodes))
        if d < sampler.dim:  # the cells of a column share their footprints
            kept, self.of_shapes = _distinct(self._nodes)
            self._nodes = self._nodes[kept]
        cells = sampler.mesh.topology.index_map(sampler.dim).size_global
        self._parts = int(np.clip((ALL_PARTS / cells) ** (1 / d), *PARTS))
        self._low, self._high = self._nodes.min(axis=1), self._nodes.max(axis=1)
        raster._require_covered(f"{name} is a Raster that", self._low, self._high)
        self.first, self.last = np.empty((2, len(self._low), d), dtype=np.intp)
        for k, edges in enumerate(raster.edges):
            slack = np.minimum(TOUCHING * np.diff(edges).min(), (self._high - self._low)[:, k] / 4)
            self.first[:, k] = np.searchsorted(edges[1:-1], self._low[:, k] + slack, "right")
            self.last[:, k] = np.searchsorted(edges[1:-1], self._high[:, k] - slack, "right")
        low, high = self._low[:, None], self._high[:, None]
        slack = TOUCHING * (high - low).max(axis=2, keepdims=True)
        at_ends = self._nodes <= low + slack, self._nodes >= high - slack
        self.is_box, self.has_two_levels = _are_boxes(at_ends), np.logical_or(*at_ends).all(axis=1)

    def blocks(self) -> Iterator[Block]:
        """All shapes, in blocks of about equal extents."""
        counts = self.last - self.first + 1
        steps = 2 ** (np.log2(counts).astype(int) - 2).clip(0)
        padded = -(-counts // steps) * steps
        is_plain = self.is_box | (counts == 1).all(axis=1)
        keys = np.ravel_multi_index((is_plain, *padded.T), (2, *padded.max(axis=0, initial=0) + 1))
        order = np.argsort(keys, kind="stable")
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)):
            shape, plain = padded[rows[0]], is_plain[rows[0]]
            parts = -(-(1 if plain else self._parts) // shape)
            for run in chunks(rows, int(np.prod(shape * parts))):
                yield self._block(run, shape, parts, plain)

    def _block(self, rows: NDArray, shape: NDArray, parts: NDArray, is_plain: bool) -> Block:
        pixels, centres, widths, d = [], [], [], len(shape)
        for k, edges in enumerate(self.raster.edges):
            low, high = self._low[rows, k, None], self._high[rows, k, None]
            steps, part = np.divmod(np.arange(shape[k] * parts[k]), parts[k])
            unclipped = self.first[rows, k, None] + steps
            index = np.minimum(unclipped, self.last[rows, k, None])
            start, end = edges[index].clip(low, high), edges[index + 1].clip(low, high)
            width = np.where(start < end, end - start, NO_WIDTH) / parts[k]
            along = (slice(None), *(slice(None) if i == k else None for i in range(d)))
            pixels.append(index[along])
            centres.append((start - low + (part + 0.5) * width)[along])
            widths.append((width * (index == unclipped))[along])
        shares = 1.0 if is_plain else self._shares(rows, centres, widths)
        weights = shares * reduce(np.multiply, widths)
        values = self.raster.values[tuple(pixels)]
        if (missing := np.isnan(values)).any():
            if (wrong := np.argwhere(missing & (weights > 0) & (shares > 0.5))).size:
                pixel = [np.broadcast_to(each, values.shape)[tuple(wrong[0])] for each in pixels]
                place = np.array([x[i] for x, i in zip(self.raster.axes, pixel, strict=True)])
                raise InputError(
                    f"{self._name} is a Raster with NaN or no data at {point_text(place)}, within "
                    "the domain. Fill that gap."
                )
            values[missing], weights[missing] = 1.0, 0.0
        return Block(rows, tuple(pixels), values, weights)

    def _shares(self, rows: NDArray, centres: list[NDArray], widths: list[NDArray]) -> NDArray:
        """About the share of each part that lies between the shape's sides."""
        nodes = self._nodes[rows] - self._low[rows, None]
        expanded, axes = (..., *[None] * len(centres)), tuple(range(1, 1 + len(centres)))
        widest = [width.max(axis=axes, keepdims=True) for width in widths]
        size = np.max(widest, axis=0)
        shares = np.ones(np.broadcast_shapes(*(x.shape for x in centres)), dtype=np.float32)
        for normal in _normals(nodes, self._corners).swapaxes(0, 1):
            reach, n = np.einsum("cnk,ck->cn", nodes, normal), normal.T[expanded]
            low, high = reach.min(axis=1)[expanded], reach.max(axis=1)[expanded]
            # A ramp with the spread of the widest part along the normal stands for the overlap.
            ramp = np.linalg.norm(n * widest, axis=0)
            ramp = np.maximum(ramp, NUDGE * size)
            thickness = np.maximum((high - low) / ramp, SLIVER)
            scale = 1 / thickness.clip(max=1)
            terms = [x * n_k for x, n_k in zip(centres, n, strict=True)]
            terms[0] -= (low + high) / 2
            limit = (thickness + 1) / 2
            distance = reduce(np.add, [(x * (scale / ramp)).astype(np.float32) for x in terms])
            np.subtract((limit * scale).astype(np.float32), np.abs(distance), out=distance)
            np.minimum(shares, distance, out=shares)
        return shares.clip(0, out=shares)


def _are_boxes(at_ends: tuple[NDArray, NDArray]) -> NDArray:
    """Whether a node lies at each corner of the bounding box, from those at its two ends."""
    found = np.ones(len(at_ends[0]), dtype=bool)
    for corner in np.ndindex((2,) * at_ends[0].shape[2]):
        found &= np.all([at_ends[end][..., k] for k, end in enumerate(corner)], 0).any(axis=1)
    return found


def _nodes(sampler: Sampler, where: Entities, d: int) -> tuple[NDArray, NDArray]:
    """The first d coordinates of each shape's nodes, and the rows of them that span its sides."""
    mesh, cell = sampler.mesh, sampler.mesh.basix_cell()
    nodes = mesh.geometry.x[:, :d][cell_nodes(mesh)[where.cells[:, 0]]]
    if where.faces is not None:
        on_face = np.array(coordinate_element(mesh).entity_closure_dofs[-2])[where.faces[:, 0]]
        chosen = np.take_along_axis(nodes, on_face[..., None], axis=1)
        nodes = chosen + NUDGE * (nodes.mean(axis=1) - chosen.mean(axis=1))[:, None]
        cell = basix.cell.subentity_types(cell)[-2][0]
    topology = basix.topology(cell)
    return nodes, np.array(topology[min(d - 1, len(topology) - 1)])


def _distinct(nodes: NDArray) -> tuple[NDArray, NDArray]:
    """One of each set of shapes with the same outline, and the place of each shape among those.

    An outline is known by how far it reaches in several directions.
    """
    angles = 0.1 + np.arange(16) * np.pi / 8
    directions = np.array([np.cos(angles), np.sin(angles)])[: nodes.shape[2]]
    keys, origin = np.zeros((2, len(nodes))), nodes[:1, :1]
    by_node = np.ascontiguousarray((nodes - origin).T)
    for k, direction in enumerate(directions.T):
        reach = sum(x * n for x, n in zip(by_node, direction, strict=True))
        keys[k % 2] += np.sqrt(k + 2) * np.max(reach, axis=0)
    return np.unique(keys[0] + 1j * keys[1], return_index=True, return_inverse=True)[1:]


def _normals(nodes: NDArray, corners: NDArray) -> NDArray:
    """The unit normals of the sides, by shape and by side; zero for a side that has collapsed."""
    x = nodes[:, corners]
    if nodes.shape[2] == 2:
        normals = (x[:, :, 1] - x[:, :, 0])[..., ::-1] * (1, -1)
    else:
        normals = np.cross(x[:, :, -1] - x[:, :, 0], x[:, :, 2] - x[:, :, 1])
    lengths = np.linalg.norm(normals, axis=2, keepdims=True)
    # Any direction bounds the shape, so a collapsed side may take the first axis.
    return np.where(lengths > 0, normals / lengths.clip(1e-300), np.eye(nodes.shape[2])[0])
