"""Sample a function at the pixels of a plane. Ranks exchange pixels, and never cells."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cdmsgfem.data.points import BULGE, pull_back
from cdmsgfem.errors import InputError
from cdmsgfem.output.nodal import at_nodes, degree_of, magnitudes
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import anywhere

BATCH = 50_000  # pairs of a cell and a pixel that are handled at once
TOLERANCE = 1e-8  # relative to the size of a cell or of the mesh
MOST_ELONGATED = 8.0  # longer pictures are stretched


@dataclass(frozen=True)
class Plane:
    """The plane on which coordinate number ``normal`` equals ``position``."""

    normal: int = 2
    position: float = 0.0

    @property
    def axes(self) -> list[int]:
        """The horizontal and the vertical coordinate of its picture."""
        return [axis for axis in range(3) if axis != self.normal]


class PlaneSampler:
    """Point values of a scalar function, or the magnitudes of a vector. Collective."""

    def __init__(self, function: fem.Function) -> None:
        self._mesh = mesh = function.function_space.mesh
        self.comm, self.dim = mesh.comm, mesh.topology.dim
        self._function = at_nodes(function, degree_of(function), continuous=False)
        self._x = mesh.geometry.x.astype(float, copy=False)
        self._nodes = cell_nodes(mesh)[: mesh.topology.index_map(self.dim).size_local]

        self._low, self._high = self._x[self._nodes[:, 0]], self._x[self._nodes[:, 0]]
        for column in self._nodes.T[1:]:
            np.minimum(self._low, self._x[column], out=self._low)
            np.maximum(self._high, self._x[column], out=self._high)
        # The picture is cropped to the cells on which the function has values.
        space = self._function.function_space
        known = ~np.isnan(self._function.x.array[:: space.dofmap.bs])
        shown = known[space.dofmap.list[: len(self._nodes)]].all(axis=1)
        shown |= not anywhere(self.comm, shown.any())
        lows, highs = self._low[shown], self._high[shown]
        self.low = np.min(self.comm.allgather(lows.min(axis=0, initial=np.inf)), axis=0)
        self.high = np.max(self.comm.allgather(highs.max(axis=0, initial=-np.inf)), axis=0)
        self.size = self.high - self.low
        if self.dim == 2 and self.size[2] > TOLERANCE * self.size.max():
            raise InputError(
                "Only a mesh in the xy-plane or a solid can be plotted: save it for ParaView."
            )
        curved = coordinate_element(mesh).degree > 1  # such a cell bulges beyond its nodes
        margin = (BULGE if curved else TOLERANCE) * (self._high - self._low)
        self._low -= margin
        self._high += margin

    def proportions(self, plane: Plane) -> np.ndarray:
        """The width and the height of the plane's picture; the larger is 1."""
        size = self.size[plane.axes]
        return np.maximum(size / size.max(), 1 / MOST_ELONGATED)

    def image(self, plane: Plane, resolution: int) -> np.ndarray:
        """Values at the pixels' centres, bottom row first, with NaN outside the mesh."""
        axes = plane.axes
        counts = np.ceil(resolution * self.proportions(plane)).astype(int)
        step = self.size[axes] / counts
        origin = self.low[axes] + step / 2
        cells = np.arange(len(self._nodes))
        position = plane.position
        if self.dim == 3:
            # A plane that runs along faces shows the cells of one side only.
            middle = (self.low + self.high)[plane.normal] / 2
            position += np.copysign(1e-7 * self.size[plane.normal], middle - position)
            below, above = self._low[:, plane.normal], self._high[:, plane.normal]
            cells = cells[(below <= position) & (position <= above)]

        first = np.ceil((self._low[cells][:, axes] - origin) / step).astype(int).clip(0)
        last = np.floor((self._high[cells][:, axes] - origin) / step).astype(int)
        span = (np.minimum(last, counts - 1) - first + 1).clip(0)
        starts = np.concatenate([[0], np.cumsum(span.prod(axis=1))])

        image = np.full(counts[::-1], -np.inf)
        for batch in range(0, starts[-1], BATCH):
            pairs = np.arange(batch, min(batch + BATCH, starts[-1]))
            box = np.searchsorted(starts, pairs, side="right") - 1
            row, column = np.divmod(pairs - starts[box], span[box, 0])
            pixels = first[box] + np.column_stack([column, row])
            points = np.full((len(pairs), self.dim), position)
            points[:, axes] = origin + step * pixels
            reference, inside = pull_back(self._mesh, points, cells[box])
            if inside.any():
                values = magnitudes(self._function, cells[box[inside]], reference[inside])
                image[pixels[inside, 1], pixels[inside, 0]] = values
        image[~np.isfinite(image)] = -np.inf
        self.comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)
        return np.where(np.isfinite(image), image, np.nan)
