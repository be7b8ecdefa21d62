"""What a mesh file holds, in the same terms for every format."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdmsgfem.meshes.elements import Kind


class Block(NamedTuple):
    """Elements of one kind, as rows of points."""

    kind: Kind
    nodes: np.ndarray


@dataclass
class MeshFile:
    """Points in 3D, and elements of any dimension, numbered from 0 through the blocks.

    ``groups`` and ``names`` go by dimension and tag. ``node_sets`` are boundaries that are given
    by their points. Arrays have a row for each point or element, and a column for each component.
    """

    points: np.ndarray
    blocks: list[Block]
    groups: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)
    point_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    cell_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    from_gmsh: bool = False  # nodes are in Gmsh's order and not VTK's, and elements may repeat
    may_be_unwelded: bool = False  # each cell may have its own points, to hold jumps

    @property
    def dim(self) -> int:
        """The highest dimension of an element."""
        return max((block.kind.dim for block in self.blocks), default=0)

    def element_dims(self) -> np.ndarray:
        """The dimension of each element."""
        dims = np.array([block.kind.dim for block in self.blocks], dtype=np.int8)
        return np.repeat(dims, [len(block.nodes) for block in self.blocks])

    def elements(self, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and the nodes of all elements of a kind."""
        alike = [block.kind == kind for block in self.blocks]
        numbers = np.flatnonzero(np.repeat(alike, [len(block.nodes) for block in self.blocks]))
        return numbers, np.vstack([block.nodes for block in self.blocks if block.kind == kind])

    def kinds(self, dim: int) -> list[Kind]:
        """The kinds of element of a dimension. A triangle comes last."""
        return sorted({block.kind for block in self.blocks if block.kind.dim == dim})

    def add_named(self, sets: dict[str, np.ndarray], node_sets: dict[str, np.ndarray]) -> None:
        """Make groups of named sets of elements and of points, with tags that count from 1."""
        dims, dim = self.element_dims(), self.dim
        for tag, (name, elements) in enumerate(sets.items(), 1):
            for each in dim, dim - 1:
                if len(members := elements[dims[elements] == each]):
                    self.groups[each, tag], self.names[each, tag] = members, name
        # A set of elements often has a twin of the same name that lists its points.
        own = [name for name in node_sets if name not in sets]
        for tag, name in enumerate(own, len(sets) + 1):
            self.node_sets[tag], self.names[dim - 1, tag] = node_sets[name], name
