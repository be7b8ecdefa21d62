"""What a mesh file holds, in the same terms for every format."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdmsgfem.meshes.elements import Kind
from cdmsgfem.meshes.remedies import Format


class Block(NamedTuple):
    """Elements of one kind, as rows of points."""

    kind: Kind
    nodes: np.ndarray


@dataclass
class MeshFile:
    """Points in 3D, and elements of any dimension, numbered from 0 through the blocks.

    The nodes of an element are in Gmsh's order in its format, and otherwise in VTK's. ``groups``
    and ``names`` go by dimension and tag. Arrays have a row for each point or element, and a column
    for each component. ``components`` has the names that the file or its format gives the columns,
    and ``tag_arrays`` those of the arrays that the groups came from.
    """

    format: Format
    points: np.ndarray
    blocks: list[Block]
    groups: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    point_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    cell_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    components: dict[str, tuple[str, ...]] = field(default_factory=dict)
    tag_arrays: set[str] = field(default_factory=set)
    from_polyhedra: bool = False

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
        """The kinds of element of a dimension."""
        return sorted({block.kind for block in self.blocks if block.kind.dim == dim})

    def name_components(self, *layouts: tuple[str, ...]) -> None:
        """Give each array whose columns have no names the layout with as many, if there is one."""
        by_count = {len(layout): layout for layout in layouts}
        for name, array in (*self.point_arrays.items(), *self.cell_arrays.items()):
            self.components[name] = self.components.get(name) or by_count.get(array.shape[1], ())

    def add_named(self, sets: dict[str, np.ndarray]) -> None:
        """Make groups of named sets of elements, with tags that count from 1."""
        dims, dim = self.element_dims(), self.dim
        for tag, (name, elements) in enumerate(sets.items(), 1):
            for each in dim, dim - 1:
                if len(members := elements[dims[elements] == each]):
                    self.groups[each, tag], self.names[each, tag] = members, name
