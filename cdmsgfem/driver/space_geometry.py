"""What a finite element space can tell the preconditioner about its unknowns."""

from __future__ import annotations

from functools import cached_property

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem, mesh

from cdmsgfem.preconditioner.decomposition.geometry import Prolongation
from cdmsgfem.preconditioner.sparse.blocks import unknowns_of
from cdmsgfem.runtime.parallel import anywhere


class SpaceGeometry:
    """A node is a cell of a discontinuous space, or else the unknowns at one point."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._V, self._comm = V, V.mesh.comm
        self.dimension = V.mesh.topology.dim
        self._cells = V.mesh.topology.index_map(self.dimension).size_local
        dofs = V.dofmap.list[: self._cells]
        size = dofs.shape[1]
        self._node_of_cell = dofs[:, 0] // size
        scattered = V.dofmap.index_map.size_local != dofs.size or np.any(
            dofs // size != self._node_of_cell[:, None]
        )
        self.cellwise = not anywhere(self._comm, scattered)
        self.block_size = V.dofmap.bs * (size if self.cellwise else 1)
        self.scalar = not V.ufl_element().is_mixed and not V.ufl_element().reference_value_shape
        element = V.ufl_element()
        lagrange = not element.is_mixed and element.family_name in ("P", "Lagrange")
        self.has_linear_subspace = lagrange and element.degree + element.discontinuous > 1

    def points(self) -> np.ndarray:
        V = self._V
        if not V.ufl_element().is_mixed and V.element.interpolation_ident:
            points = V.tabulate_dof_coordinates()
        else:  # the unknowns are moments or of several elements, and DOLFINx gives no points
            cells = np.arange(len(V.dofmap.list), dtype=np.int32)
            V.mesh.topology.create_connectivity(self.dimension, self.dimension)
            points = np.empty((V.dofmap.list.max(initial=-1) + 1, 3))
            points[V.dofmap.list] = mesh.compute_midpoints(V.mesh, self.dimension, cells)[:, None]
        owned = points[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
        return np.repeat(owned, V.dofmap.bs, axis=0)

    def species(self) -> list[np.ndarray]:
        return self._species

    @cached_property
    def _species(self) -> list[np.ndarray]:
        V = self._V
        size, owned = V.dofmap.index_map_bs, V.dofmap.index_map.size_local
        if not V.ufl_element().is_mixed:
            return [np.arange(k, size * owned, size) for k in range(size) if size > 1]
        fields = (np.unique(field.dofmap.list) for field in _scalar_fields(V))
        return [unknowns[unknowns < size * owned] for unknowns in fields]

    def prolongation(self) -> Prolongation:
        V, topology = self._V, self._V.mesh.topology
        element, size = V.ufl_element().basix_element, V.dofmap.bs
        linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
        weights = basix.compute_interpolation_operator(linear, element)
        weights[np.abs(weights) < 1e-12] = 0.0
        # Any one of an unknown's cells gives its row.
        dofs, vertices = V.dofmap.list, topology.index_map(0)
        place = np.empty(dofs.max(initial=-1) + 1, dtype=np.int64)
        place[dofs.ravel()] = np.arange(dofs.size)
        cells, local = np.divmod(place[: V.dofmap.index_map.size_local], dofs.shape[1])
        corners = topology.connectivity(self.dimension, 0).array.reshape(-1, linear.dim)
        rows = sp.csr_array(weights)[local]
        columns = corners[np.repeat(cells, np.diff(rows.indptr)), rows.indices]
        names = np.append(np.arange(*vertices.local_range), vertices.ghosts)
        rows = sp.csr_array((rows.data, columns, rows.indptr), (len(local), len(names)))
        if size > 1:
            rows, names = sp.kron(rows, sp.eye_array(size), "csr"), unknowns_of(names, size)
        species = np.tile(np.arange(size), vertices.size_local) if size > 1 else None
        return Prolongation(rows, names, size * vertices.size_local, species)

    def vertices(self) -> np.ndarray | None:
        """Those of a discontinuous space's simplices, whose faces make too thin a layer."""
        topology = self._V.mesh.topology
        if not self.cellwise or topology.cell_name() not in ("triangle", "tetrahedron"):
            return None
        local = topology.connectivity(self.dimension, 0).array.reshape(-1, self.dimension + 1)
        by_node = local[np.argsort(self._node_of_cell)]
        return topology.index_map(0).local_to_global(by_node.ravel()).reshape(by_node.shape)


def _scalar_fields(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    parts = [V.sub(k) for k in range(V.element.num_sub_elements)]
    return [field for part in parts for field in _scalar_fields(part)] or [V]
