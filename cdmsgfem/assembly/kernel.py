"""One of FFCx's kernels with its data, as ``loops.c`` takes it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from cdmsgfem.assembly.coefficients import cell_values, prepared
from cdmsgfem.assembly.compilation import compiled
from cdmsgfem.assembly.entities import Entities
from cdmsgfem.runtime.bindings import Bindings, Structure, indices, require, require_within
from cdmsgfem.runtime.compat import cell_nodes


class Kernel:
    """The C function at an ``address``, whose result has ``size`` entries.

    Each of its ``coefficients`` is paired with whether it reads that one. The C structures point
    to the arrays of the mesh and the Functions, so they are built and checked only once.
    """

    def __init__(
        self,
        loops: Bindings,
        address: int,
        size: int,
        mesh: Mesh,
        coefficients: Sequence[tuple[fem.Function, bool]],
        constants: Sequence[fem.Constant],
    ) -> None:
        self.loops, self.size, self.mesh = loops, size, mesh
        self._constant_views = [np.zeros(0), *(each.value.reshape(-1) for each in constants)]
        self._constants = np.concatenate(self._constant_views)
        self._transformed: list[tuple[fem.Function, NDArray]] = []
        nodes = cell_nodes(mesh)
        self.cell_count = len(nodes)
        fields = [self._field(function, read) for function, read in coefficients]
        values_per_cell = sum(each.members["count"] * each.members["block"] for each in fields)
        self._structure = loops.Kernel(
            function=address,
            size=size,
            constants=self._constants,
            geometry=loops.Field(
                values=mesh.geometry.x, nodes=nodes, count=nodes.shape[1], block=3
            ),
            fields=Structure.array("Field", fields),
            field_count=len(fields),
            tensor=np.empty(2 * size),
            w=np.empty(2 * values_per_cell),
            x=np.empty(2 * 3 * nodes.shape[1]),
        )
        self._last: tuple[Entities, Structure, NDArray | None] | None = None

    def run(self, loop: str, entities: Entities, *arguments: Any) -> None:
        """Call one of the C loops, with the present values of the data.

        The caller checks the lengths of the loop's further ``arguments``.
        """
        if self._last is None or self._last[0] is not entities:
            structure = self._checked(entities)
            cells = structure.members["cells"].ravel()
            needed = np.flatnonzero(np.bincount(cells)) if self._transformed else None
            self._last = entities, structure, needed
        _, structure, needed = self._last
        if len(self._constants):
            np.concatenate(self._constant_views, out=self._constants)
        for function, table in self._transformed:
            assert needed is not None
            table[needed] = cell_values(function, needed)
        getattr(self.loops, loop)(self._structure, structure, *arguments)

    def tabulate(self, entities: Entities) -> NDArray:
        """The result on each entity, in a row."""
        tensors = np.empty((len(entities.cells), self.size))
        self.run("tabulate_all", entities, tensors)
        return tensors

    def _field(self, function: fem.Function, read: bool) -> Structure:
        space = function.function_space
        field = field_on(self.loops, space, function.x.array if read else None)
        shape = {key: field.members[key] for key in ("count", "block")}
        require(len(field.members["nodes"]) == self.cell_count, "coefficients on its own mesh")
        if read and space.element.needs_dof_transformations:
            table = np.empty((self.cell_count, *shape.values()))  # untouched rows cost nothing
            self._transformed.append((function, table))
            return self.loops.Field(values=table, nodes=None, **shape)
        return field

    def _checked(self, entities: Entities) -> Structure:
        cells, faces, permutations = indices(entities.cells), entities.faces, None
        count, sides = cells.shape
        require_within(cells, self.cell_count, "cells")
        require(sides == 1 or (sides == 2 and faces is not None), "one cell, or a face with two")
        if faces is not None:
            faces, faces_per_cell = indices(faces), self.mesh.ufl_cell().num_facets
            require(faces.shape == cells.shape, "a face for each cell")
            require_within(faces, faces_per_cell, "faces")
            if sides == 2 and count:  # so that both sides meet at the same points
                table = self.mesh.topology.get_facet_permutations().reshape(-1, faces_per_cell)
                permutations = table[cells, faces]
        return self.loops.Entities(
            count=count, sides=sides, cells=cells, faces=faces, permutations=permutations
        )


def field_on(loops: Bindings, space: fem.FunctionSpace, values: NDArray | None) -> Structure:
    """The C structure of a space, with the values of a function in it or without any."""
    dofmap = space.dofmap
    if values is not None:
        nodes = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        require(values.size == nodes * dofmap.index_map_bs, "one value for each unknown")
    table = dofmap.list
    return loops.Field(values=values, nodes=table, count=table.shape[1], block=dofmap.bs)


def evaluator(value: Expr, points: NDArray, mesh: Mesh) -> Callable[[Entities], NDArray]:
    """The map from cells or faces to the values by entity and by reference point. Collective."""
    loops, (address,) = compiled(mesh.comm, (value, points))
    functions, shape = extract_coefficients(value), (len(points), *value.ufl_shape)
    words = np.empty(1 + len(functions), dtype=np.int64)
    address, *places = words[: loops.describe_expression(address, words)].tolist()
    used = prepared([functions[k] for k in places])
    read = [(function, True) for function in used]
    kernel = Kernel(loops, address, int(np.prod(shape)), mesh, read, extract_constants(value))
    on_faces = points.shape[1] < mesh.topology.dim

    def evaluate(entities: Entities) -> NDArray:
        require(entities.faces is not None or not on_faces, "faces for points on a face")
        return kernel.tabulate(entities).reshape(-1, *shape)

    return evaluate
