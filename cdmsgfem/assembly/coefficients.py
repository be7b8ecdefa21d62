"""A function's values cell by cell, in the basis of the reference cell, as a kernel takes them.

Moments such as Raviart-Thomas fluxes depend on how the mesh orients each edge and face, so that a
cell's values differ from the global ones by a linear map Tᵀ.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from numpy.typing import NDArray


def prepared(functions: list[ufl.Coefficient]) -> list[fem.Function]:
    """The functions, with their mesh ready for ``cell_values``. Collective."""
    for space in (function.function_space for function in functions):
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()
    return functions


def cell_values(function: fem.Function, cells: NDArray | slice) -> NDArray:
    """A prepared function's values by cell, by node and by component."""
    space = function.function_space
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    transform(space, values, cells, inverse=False)
    return values


def set_cell_values(function: fem.Function, values: NDArray) -> None:
    """The inverse of ``cell_values``, on all local cells."""
    space, values = prepared([function])[0].function_space, values.copy()
    transform(space, values, slice(None), inverse=True)
    function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = values


def transform(
    space: fem.FunctionSpace, values: NDArray, cells: NDArray | slice, inverse: bool
) -> None:
    """Apply Tᵀ or its inverse to each cell's values, in place."""
    if not (space.element.needs_dof_transformations and len(values)):
        return
    orientations = space.mesh.topology.get_cell_permutation_info()[cells]
    rows = values.reshape(len(values), -1)
    for start, element, block in _oriented_parts(
        space.ufl_element(), space.mesh.topology.cell_type
    ):
        columns = rows[:, start : start + element.space_dimension]
        flat = columns.ravel()
        (element.Tt_inv_apply if inverse else element.Tt_apply)(flat, orientations, block)
        columns[:] = flat.reshape(columns.shape)


@cache
def _oriented_parts(element: Any, cell: CellType) -> list[tuple[int, fem.FiniteElement, int]]:
    """The first unknown, the element and the block size of each part that has a transformation.

    A mixed element is taken apart, because DOLFINx crashes when it transforms a whole one.
    """
    if not element.is_mixed:
        built = fem.finiteelement(cell, element, np.float64)
        return [(0, built, element.block_size)] if built.needs_dof_transformations else []
    parts, first = [], 0
    for each in element.sub_elements:
        for start, built, block in _oriented_parts(each, cell):
            parts.append((first + start, built, block))
        first += each.dim
    return parts
