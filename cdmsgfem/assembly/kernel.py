"""One of FFCx's kernels with its data, as ``loops.c`` takes it."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from cdmsgfem.assembly.compilation import compiled
from cdmsgfem.assembly.entities import Entities
from cdmsgfem.runtime.compat import cell_nodes


@dataclass(frozen=True)
class Kernel:
    """The function at an ``address``, whose result has ``size`` entries.

    Each of its ``coefficients`` is paired with whether it reads that one.
    """

    loops: ctypes.CDLL
    address: int
    size: int
    mesh: Mesh
    coefficients: Sequence[tuple[fem.Function, bool]]
    constants: Sequence[fem.Constant]

    def run(self, loop: str, entities: Entities, *arguments: Any) -> None:
        """Call one of the C loops, with the present values of the data."""
        mesh, (cells, faces) = (
            self.mesh,
            (each if each is None else _int32(each) for each in entities),
        )
        assert cells is not None
        permutations = None
        if cells.shape[1] == 2 and len(cells):  # so that both sides meet at the same points
            table = mesh.topology.get_facet_permutations().reshape(-1, mesh.ufl_cell().num_facets)
            permutations = table[cells, faces]
        fields = [_field(function, cells, read) for function, read in self.coefficients]
        constants = np.concatenate([np.zeros(0), *(each.value.ravel() for each in self.constants)])
        nodes, sides = cell_nodes(mesh), cells.shape[1]
        work = (2 * self.size, sides * sum(f[2] * f[3] for f in fields), sides * 3 * nodes.shape[1])
        structure = [
            *(self.address, len(cells), sides, self.size, cells, faces, permutations, constants),
            *(mesh.geometry.x, nodes, nodes.shape[1], 3),
            *([member for field in fields for member in field], len(fields)),
            *map(np.empty, work),
        ]
        call(self.loops, loop, structure, *arguments)

    def tabulate(self, entities: Entities) -> NDArray:
        """The result on each entity, in a row."""
        tensors = np.empty((len(entities.cells), self.size))
        self.run("tabulate_all", entities, tensors)
        return tensors


def evaluator(value: Expr, points: NDArray, mesh: Mesh) -> Callable[[Entities], NDArray]:
    """The map from cells or faces to the values by entity and by reference point. Collective."""
    loops, (address,) = compiled(mesh.comm, (value, points))
    functions, shape = extract_coefficients(value), (len(points), *value.ufl_shape)
    words = np.empty(1 + len(functions), dtype=np.int64)
    address, *places = words[: call(loops, "describe_expression", address, words)].tolist()
    used = prepared([functions[k] for k in places])
    read = [(function, True) for function in used]
    kernel = Kernel(loops, address, int(np.prod(shape)), mesh, read, extract_constants(value))
    return lambda entities: kernel.tabulate(entities).reshape(-1, *shape)


def prepared(functions: list[ufl.Coefficient]) -> list[fem.Function]:
    """The functions, with their mesh ready for ``cell_values``. Collective."""
    for space in (function.function_space for function in functions):
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()
    return functions


def cell_values(function: fem.Function, cells: NDArray | slice) -> NDArray:
    """A prepared function's values by cell and by node, for the reference cell's own basis.

    Moments such as Raviart-Thomas fluxes depend on how a mesh orients its edges and faces.
    """
    space = function.function_space
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    if space.element.needs_dof_transformations and len(values):
        orientations = space.mesh.topology.get_cell_permutation_info()[cells]
        space.element.Tt_apply(values.reshape(-1), orientations, 1)
    return values


def call(library: ctypes.CDLL, name: str, *arguments: Any) -> int:
    """Call C with integers, arrays, None, and lists of those for structures of 64-bit members."""
    alive = []

    def word(value: Any) -> int:
        if isinstance(value, list):
            alive.append(value := np.array([word(member) for member in value], dtype=np.int64))
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            return value.ctypes.data
        return value or 0

    return getattr(library, name)(*(ctypes.c_int64(word(each)) for each in arguments))


def _field(function: fem.Function, cells: NDArray, read: bool) -> list[Any]:
    space = function.function_space
    nodes, block = space.dofmap.list, space.dofmap.bs
    if not (read and space.element.needs_dof_transformations):
        return [function.x.array if read else None, nodes, nodes.shape[1], block]
    needed = np.flatnonzero(np.bincount(cells.ravel()))
    table = np.empty((*nodes.shape, block))  # the rows that stay untouched cost nothing
    table[needed] = cell_values(function, needed)
    return [table, None, nodes.shape[1], block]


def _int32(values: NDArray) -> NDArray:
    return np.ascontiguousarray(values, dtype=np.int32)
