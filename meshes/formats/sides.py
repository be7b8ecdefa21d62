"""The sides of a file's cells, for the formats that give boundaries by nodes or by faces."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import FACES, distinct, kind_with, label_sets

SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


class Sides:
    """Each side once, before any cell is split.

    ``of_elements`` has a row for each element: the sides of a cell in the order of ``FACES``, or
    the one side that a facet is. ``vertices`` has a row for each side. Both are padded with −1.
    """

    def __init__(self, file: MeshFile) -> None:
        self._file, self._dim, dims = file, file.dim, file.element_dims()
        counted = np.zeros(len(dims), bool)  # cells, but not a second listing of one
        rings, owners, columns = [np.empty((0, 4), int)], [np.empty(0, int)], [np.empty(0, int)]
        for kind in file.kinds(file.dim) + file.kinds(file.dim - 1) if file.dim else []:
            numbers, nodes = file.elements(kind)
            counted[numbers[label_sets(nodes[:, : kind.vertices])[0]]] = kind.dim == file.dim
            faces = FACES[kind.shape] if kind.dim == file.dim else [tuple(range(kind.vertices))]
            for column, face in enumerate(faces):
                rings.append(np.pad(nodes[:, face], [(0, 0), (0, 4 - len(face))], "edge"))
                owners.append(numbers)
                columns.append(np.full(len(numbers), column))
        ring, owner = np.vstack(rings), np.concatenate(owners)
        # Of a vertex that is repeated, as on a collapsed side, the first is kept.
        again = np.pad(ring[:, 1:] == ring[:, :-1], [(0, 0), (1, 0)])
        again[:, 3] |= ring[:, 3] == ring[:, 0]
        ring[again] = -1
        first, labels = label_sets(ring + 1)
        ring = ring[first]
        self.vertices = np.take_along_axis(ring, np.argsort(ring < 0, axis=1, kind="stable"), 1)
        self._sizes = np.count_nonzero(self.vertices >= 0, axis=1)
        self.of_elements = np.full((len(dims), 6), -1)
        self.of_elements[owner, np.concatenate(columns)] = labels
        cells = np.bincount(labels[counted[owner]], minlength=len(first))
        self.is_outer = (cells == 1) & (self._sizes >= file.dim)
        self._elements = len(dims)

    def of(self, elements: np.ndarray) -> np.ndarray:
        """All sides of some elements."""
        sides = self.of_elements[elements]
        return distinct(sides[sides >= 0])

    def outer_within(self, nodes: np.ndarray) -> np.ndarray:
        """The outer sides whose vertices are all among some nodes."""
        sides, counts = np.unique(self._outer_at[distinct(nodes)].indices, return_counts=True)
        return sides[counts == self._sizes[sides]]

    def within(self, sides: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Those of some sides whose vertices are all among some nodes."""
        return sides[np.isin(self.vertices[sides], np.append(nodes, -1)).all(axis=1)]

    def as_elements(self, sides: np.ndarray) -> np.ndarray:
        """Append sides to the file's elements, and return their numbers."""
        first, sizes = self._elements, self._sizes[sides]
        for size in np.unique(sizes[sizes >= self._dim]).tolist():
            nodes = self.vertices[sides[sizes == size], :size]
            self._file.blocks.append(Block(kind_with(SHAPES[size], size), nodes))
            self._elements += len(nodes)
        return np.arange(first, self._elements)

    @cached_property
    def _outer_at(self) -> csr_array:
        sides, corners = np.nonzero((self.vertices >= 0) & self.is_outer[:, None])
        shape = len(self._file.points), len(self.vertices)
        return csr_array((np.ones(len(sides), bool), (self.vertices[sides, corners], sides)), shape)
