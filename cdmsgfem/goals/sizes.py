"""How large the solves of the higher degree are, on a mesh that is yet to be made."""

from __future__ import annotations

import math

from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cdmsgfem.runtime.limits import spare_memory

CONFORMITY = 1.3  # the cells that refinement adds, over those of the marked cells alone
BYTES_PER_ENTRY = 40  # of the matrix, with its factors


def cells_of(mesh: Mesh) -> int:
    """On all ranks."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def cells_after(mesh: Mesh, marks: NDArray, all_over: bool) -> int:
    """About their number once some owned cells are refined. Collective."""
    marked = CONFORMITY * mesh.comm.allreduce(int(marks.sum()))
    divided = cells_of(mesh) if all_over else min(int(marked), cells_of(mesh))
    return cells_of(mesh) + (2**mesh.topology.dim - 1) * divided


def unknowns_per_cell(V: fem.FunctionSpace, fields: int) -> int:
    """Those of some fields at one degree more than a space has."""
    cell, degree, d = V.mesh.ufl_cell(), max(V.ufl_element().degree, 1) + 1, V.mesh.topology.dim
    return fields * (math.comb(degree + d, d) if cell.is_simplex else (degree + 1) ** d)


def fits_in_memory(V: fem.FunctionSpace, fields: int, cells: int) -> bool:
    """Whether the higher degree can be solved on so many cells. Collective."""
    element, comm = V.ufl_element(), V.mesh.comm
    neighbours = V.mesh.ufl_cell().num_facets * element.discontinuous
    entries = cells * unknowns_per_cell(V, fields) ** 2 * (1 + neighbours)
    return BYTES_PER_ENTRY * entries / comm.size <= spare_memory(comm)
