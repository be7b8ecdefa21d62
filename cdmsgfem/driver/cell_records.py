"""All that a form knows of a cell, in arrays with one row per cell, which can travel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from cdmsgfem.assembly.coefficients import cell_values, prepared
from cdmsgfem.assembly.entities import cell_facets
from cdmsgfem.runtime.compat import cell_nodes


@dataclass(frozen=True)
class CellRecords:
    """Global geometry nodes and their coordinates, global unknowns, each coefficient's values,
    and for each integral the marks of the cells, or of the cells' facets, that it covers.
    """

    nodes: np.ndarray
    coordinates: np.ndarray
    unknowns: np.ndarray
    values: list[np.ndarray]
    marks: list[np.ndarray]

    @classmethod
    def of(
        cls, V: fem.FunctionSpace, coefficients: list[fem.Function], integrals: list[ufl.Integral]
    ) -> CellRecords:
        """The records of the owned cells."""
        mesh = V.mesh
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        nodes, dofs = cell_nodes(mesh)[:owned], V.dofmap.list[:owned]
        return cls(
            nodes=mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape),
            coordinates=mesh.geometry.x[:, : mesh.geometry.dim][nodes],
            unknowns=unrolled(
                V, V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
            ),
            values=[cell_values(function, slice(owned)) for function in prepared(coefficients)],
            marks=[_marks(mesh, integral)[:owned] for integral in integrals],
        )

    def mapped(self, rows: Callable[[np.ndarray], np.ndarray]) -> CellRecords:
        """The same selection of rows from every array."""
        return CellRecords(
            rows(self.nodes),
            rows(self.coordinates),
            rows(self.unknowns),
            [rows(values) for values in self.values],
            [rows(marks) for marks in self.marks],
        )


def unrolled(V: fem.FunctionSpace, blocks: np.ndarray) -> np.ndarray:
    """Each cell's unknowns, from its blocks of a vector space's components."""
    size = V.dofmap.bs
    return (size * blocks[:, :, None] + np.arange(size)).reshape(-1, size * blocks.shape[1])


def _marks(mesh: Mesh, integral: ufl.Integral) -> np.ndarray:
    kind, tags, data = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    cells = len(cell_nodes(mesh))
    entities = np.arange(cells)[:, None] if kind == "cell" else cell_facets(mesh)
    if tags == "everywhere":
        marks = np.ones(entities.shape, dtype=bool)
    else:
        marks = _tagged(entities, np.atleast_1d(tags), data, kind)
    if kind == "exterior_facet":
        marks &= np.isin(entities, exterior_facet_indices(mesh.topology))
    return marks


def _tagged(entities: np.ndarray, tags: np.ndarray, data: Any, kind: str) -> np.ndarray:
    if hasattr(data, "indices"):
        return np.isin(entities, data.indices[np.isin(data.values, tags)])
    marks = np.zeros(entities.shape, dtype=bool)
    for tag, listed in data or []:  # cells, or pairs of a cell and its local facet
        if tag in tags:
            marks[tuple(np.reshape(listed, (-1, 1 if kind == "cell" else 2)).T)] = True
    return marks
