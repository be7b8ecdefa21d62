"""What a finite element space can tell the preconditioner about its unknowns."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, mesh

from cdmsgfem.runtime.exchange import Request, group_by, ownership
from cdmsgfem.runtime.parallel import anywhere


class SpaceGeometry:
    """A node is a cell of a discontinuous space, or else a single unknown."""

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
        self.block_size = size if self.cellwise else 1

    def points(self) -> np.ndarray:
        V = self._V
        if V.element.interpolation_ident:
            points = V.tabulate_dof_coordinates()
        else:  # the unknowns are moments, and lie nowhere in particular
            cells = np.arange(len(V.dofmap.list), dtype=np.int32)
            V.mesh.topology.create_connectivity(self.dimension, self.dimension)
            points = np.empty((V.dofmap.list.max(initial=-1) + 1, 3))
            points[V.dofmap.list] = mesh.compute_midpoints(V.mesh, self.dimension, cells)[:, None]
        return points[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]

    def neighbours(self) -> sp.csr_array | None:
        """Simplices that share a vertex. Those that share a face make too thin a layer."""
        topology, comm = self._V.mesh.topology, self._comm
        if not self.cellwise or topology.cell_name() not in ("triangle", "tetrahedron"):
            return None
        corners, vertex_map = self.dimension + 1, topology.index_map(0)
        local = topology.connectivity(self.dimension, 0).array.reshape(-1, corners)
        vertices = vertex_map.local_to_global(local[np.argsort(self._node_of_cell)].ravel())
        nodes, offsets = ownership(comm, self._cells), ownership(comm, vertex_map.size_local)
        mine = np.repeat(nodes[comm.rank] + np.arange(self._cells), corners)
        around = group_by(comm, offsets, vertices, mine, nodes[-1])

        needed, position = np.unique(vertices, return_inverse=True)
        marks, touching, indptr = Request(comm, offsets, needed).sparse(around)
        reached, touching = np.unique(touching, return_inverse=True)
        starts = corners * np.arange(self._cells + 1)
        cell_to_vertex = sp.csr_array(
            (np.ones(len(position), bool), position, starts), shape=(self._cells, len(needed))
        )
        graph = cell_to_vertex @ sp.csr_array(
            (marks, touching, indptr), (len(needed), len(reached))
        )
        return sp.csr_array(
            (graph.data, reached[graph.indices], graph.indptr), shape=(self._cells, nodes[-1])
        )
