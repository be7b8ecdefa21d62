"""The values of UFL expressions on the cells and on the boundary of a mesh, as arrays."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.problem.points import CellFinder
from cdmsgfem.runtime.compat import cell_nodes

CHUNK = 200_000  # cells evaluated at a time, which bounds the memory


class Sampler:
    """Evaluates expressions on one mesh, and keeps the spaces that hold sampled data."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        cells = mesh.topology.index_map(self.dim)
        self.cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        self.owned = cells.size_local
        self._spaces: dict[tuple[int, tuple[int, ...]], fem.FunctionSpace] = {}

    def space(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """A discontinuous space whose interpolation samples only inside the cells. Collective."""
        if (degree, shape) not in self._spaces:
            variant = basix.LagrangeVariant.legendre if degree else basix.LagrangeVariant.unset
            cell = self.mesh.basix_cell()
            element = basix.ufl.element("DG", cell, degree, variant, shape=shape or None)
            self._spaces[degree, shape] = fem.functionspace(self.mesh, element)
        return self._spaces[degree, shape]

    def cellwise(self, values: NDArray) -> fem.Function:
        """The Function that has one given number, vector or tensor on each cell. Collective."""
        function = fem.Function(self.space(0, values.shape[1:]))
        dofs = function.function_space.dofmap.list[:, 0]
        function.x.array.reshape(-1, *values.shape[1:])[dofs] = values
        function.x.scatter_forward()
        return function

    @cached_property
    def centres(self) -> NDArray:
        """The cells' centres, one in each row of three coordinates. Collective at first."""
        V = self.space(0)
        return V.tabulate_dof_coordinates()[V.dofmap.list[:, 0]]

    @cached_property
    def finder(self) -> CellFinder:
        """Finds the cells that hold given points."""
        return CellFinder(self.mesh)

    def in_cells(self, value: Expr) -> Iterator[tuple[NDArray, NDArray]]:
        """Runs of cells, each with the values by cell and by point. The call is collective.

        An axis along which the value cannot vary has length one.
        """
        runs = [self.cells[start : start + CHUNK] for start in range(0, len(self.cells), CHUNK)]
        if isinstance(value, fem.Constant):
            return ((run, value.value[None, None]) for run in runs)
        if isinstance(value, fem.Function) and _is_cellwise(value):
            table = value.x.array.reshape(-1, *value.ufl_shape)
            return ((run, table[value.function_space.dofmap.list[run]]) for run in runs)
        points = basix.make_quadrature(self.mesh.basix_cell(), 2)[0]
        expression = fem.Expression(value, points, comm=self.comm)
        return ((run, expression.eval(self.mesh, run)) for run in runs)

    def on_faces(self, value: Expr, faces: NDArray) -> NDArray:
        """The values at the centres of faces, each a row (cell, local face). Collective."""
        if isinstance(value, fem.Constant):
            return np.broadcast_to(value.value, (len(faces), *value.ufl_shape))
        centre = face_rule(self.mesh, 1)[0]
        self.mesh.topology.create_entity_permutations()
        expression = fem.Expression(value, centre, comm=self.comm)
        if len(faces) == 0:
            return np.zeros((0, *value.ufl_shape))
        return expression.eval(self.mesh, np.ascontiguousarray(faces))[:, 0]

    def faces(self, facets: NDArray) -> NDArray:
        """The rows (cell, local face) of boundary facets that this rank owns."""
        topology = self.mesh.topology
        to_cell = topology.connectivity(self.dim - 1, self.dim)
        cells = to_cell.array[to_cell.offsets[facets]]
        sides = len(basix.topology(self.mesh.basix_cell())[self.dim - 1])
        of_cell = topology.connectivity(self.dim, self.dim - 1).array.reshape(-1, sides)[cells]
        local = (of_cell == facets[:, None]).argmax(axis=1)
        return np.column_stack([cells, local]).astype(np.int32)

    def largest(self, values: NDArray | list[float]) -> float:
        """The maximum over all ranks, or zero if that is more. Collective."""
        return self.comm.allreduce(float(np.max(values, initial=0.0)), op=MPI.MAX)

    def largest_magnitude(self, values: NDArray) -> float:
        """The maximum norm over all ranks. Collective."""
        return self.largest([values.max(initial=0.0), -values.min(initial=0.0)])

    def near(self, cell: int) -> str:
        """A cell's position, for a message."""
        point = self.mesh.geometry.x[cell_nodes(self.mesh)[cell]].mean(axis=0)
        return f"near {point_text(point[: self.dim])}"


def face_rule(mesh: Mesh, degree: int) -> tuple[NDArray, NDArray]:
    """Gauss points and weights on the reference face, which in 1D is a point."""
    d = mesh.topology.dim
    if d == 1:
        return np.zeros((1, 0)), np.ones(1)
    face = basix.cell.subentity_types(mesh.basix_cell())[d - 1][0]
    return basix.make_quadrature(face, degree, basix.QuadratureType.gauss_jacobi)


def point_text(point: NDArray) -> str:
    """Coordinates in brackets, with at least three decimals, which map coordinates need."""
    digits = 4 + np.log10(np.fmin(np.fmax(np.abs(point), 1), 1e11)).astype(int)
    return "(" + ", ".join(f"{x:.{n}g}" for x, n in zip(point, digits, strict=True)) + ")"


def _is_cellwise(function: fem.Function) -> bool:
    V = function.function_space
    return V.ufl_element().embedded_superdegree == 0 and V.dofmap.bs == np.prod(function.ufl_shape)
