"""Points in the cells and on the faces of a mesh, and the values of UFL expressions there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import Entities, boundary_faces
from cdmsgfem.assembly.kernel import evaluator
from cdmsgfem.data.points import CellFinder, reference_centre
from cdmsgfem.errors import InputError
from cdmsgfem.meshes.checks import geometry_version
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element

CHUNK = 40_000  # points at a time, whose arrays then stay in the processor's cache


class Sampler:
    """Evaluates expressions on one mesh, and keeps the spaces that hold sampled data.

    Construction is collective. A sampler serves the mesh only until that is moved.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._geometry_version = geometry_version(mesh)
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        cells = mesh.topology.index_map(self.dim)
        self.cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        self.owned = cells.size_local
        self._spaces: dict[tuple[int, tuple[int, ...]], fem.FunctionSpace] = {}

    def require_unmoved(self) -> None:
        """Refuse a mesh that has moved since regions and points were located on it. Collective."""
        if geometry_version(self.mesh) != self._geometry_version:
            raise InputError(
                "The mesh has moved since the problem was stated, so its regions, points and "
                "solutions are out of date. State the problem again after moving the mesh, and "
                "read what you need from a Solution before."
            )

    def space(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """A discontinuous space whose interpolation projects, from inside the cells. Collective."""
        if (degree, shape) not in self._spaces:
            variant = basix.LagrangeVariant.legendre if degree else basix.LagrangeVariant.unset
            cell = self.mesh.basix_cell()
            element = basix.ufl.element("DG", cell, degree, variant, shape=shape or None)
            self._spaces[degree, shape] = fem.functionspace(self.mesh, element)
        return self._spaces[degree, shape]

    def cellwise(self, values: NDArray) -> fem.Function:
        """The Function that has one given number, vector or tensor on each cell. Collective."""
        function = fem.Function(self.space(0, values.shape[1:]))
        set_cells(function, self.cells, values)
        function.x.scatter_forward()
        return function

    @cached_property
    def centres(self) -> NDArray:
        """The cells' centres, one in each column of three coordinates."""
        centre = reference_centre(self.mesh)
        runs = [self.points(run, centre) for run in chunks(self.cells, 1)]
        return np.concatenate([np.zeros((3, 0)), *runs], axis=1)

    @property
    def finder(self) -> CellFinder:
        """Finds the cells that hold given points. Collective."""
        self.require_unmoved()
        return self._finder

    @cached_property
    def _finder(self) -> CellFinder:
        return CellFinder(self.mesh)

    def points(self, cells: NDArray, X: NDArray) -> NDArray:
        """The images of reference points in some cells, cell by cell, in columns."""
        basis = coordinate_element(self.mesh).tabulate(0, X)[0, :, :, 0]
        nodes = self.mesh.geometry.x.take(cell_nodes(self.mesh).take(cells, axis=0), axis=0)
        by_axis = nodes.transpose(2, 0, 1).reshape(-1, basis.shape[1])
        return (by_axis @ np.where(np.abs(basis) < 1e-13, 0.0, basis).T).reshape(3, -1)

    def evaluator(self, value: Expr, X: NDArray) -> Callable[[NDArray], NDArray]:
        """The map from cells to the values by cell and by reference point. Collective."""
        evaluate = evaluator(value, X, self.mesh)
        return lambda cells: evaluate(Entities(cells[:, None]))

    def in_cells(self, value: Expr) -> Iterator[tuple[NDArray, NDArray]]:
        """Runs of cells, each with a few values in every cell. The call is collective.

        A Constant has one value for all, and a Function in one of our spaces has its means.
        """
        if isinstance(value, fem.Constant):
            return ((run, value.value[None, None]) for run in chunks(self.cells[:1], 1))
        if isinstance(value, fem.Function) and value.function_space in self._spaces.values():
            V, centre = value.function_space, reference_centre(self.mesh)
            table = value.x.array.reshape(-1, *value.ufl_shape)
            constant = V.element.basix_element.tabulate(0, centre).flat[0]
            runs = chunks(self.cells, 1)
            return ((run, constant * table.take(V.dofmap.list[run, :1], axis=0)) for run in runs)
        X = basix.make_quadrature(self.mesh.basix_cell(), 2)[0]
        evaluate = self.evaluator(value, X)
        return ((run, evaluate(run)) for run in chunks(self.cells, len(X)))

    def on_faces(self, value: Expr, facets: NDArray) -> NDArray:
        """The values at the centres of some of the boundary's facets. Collective."""
        if isinstance(value, fem.Constant):
            return np.broadcast_to(value.value, (len(facets), *value.ufl_shape))
        evaluate = evaluator(value, face_rule(self.mesh, 1)[0], self.mesh)
        return evaluate(boundary_faces(self.mesh, facets))[:, 0]

    def faces(self, facets: NDArray) -> tuple[NDArray, NDArray]:
        """The cell of each of some boundary facets, and the facet's number in that cell."""
        cells, faces = boundary_faces(self.mesh, facets)
        assert faces is not None
        return cells[:, 0], faces[:, 0]

    def largest(self, values: NDArray | list[float]) -> float:
        """The maximum over all ranks, or zero if that is more. Collective."""
        return self.comm.allreduce(float(np.max(values, initial=0.0)), op=MPI.MAX)

    def near(self, cell: int) -> str:
        """A cell's position, for a message."""
        point = self.mesh.geometry.x[cell_nodes(self.mesh)[cell]].mean(axis=0)
        return f"near {point_text(point[: self.dim])}"

    def refuse(self, wrong: NDArray, cells: NDArray, message: str) -> None:
        """Raise the message, with the place of the first cell that has a wrong value."""
        if wrong.any():
            raise InputError(message.replace("{}", self.near(cells[wrong.nonzero()[0][0]])))


def chunks(cells: NDArray, points: int) -> list[NDArray]:
    """Runs of cells, each of which has so many points."""
    size = max(CHUNK // points, 1)
    return [cells[start : start + size] for start in range(0, len(cells), size)]


def set_cells(function: fem.Function, cells: NDArray, values: NDArray) -> None:
    """Give a discontinuous function the coefficients of some cells, which each has in a row."""
    dofmap = function.function_space.dofmap
    count = dofmap.list.shape[1]
    table = function.x.array.reshape(-1, count * dofmap.bs)
    table[dofmap.list[cells, 0] // count] = values.reshape(-1, table.shape[1])


def face_shape(cell: basix.CellType) -> basix.CellType:
    """The shape of a cell's faces."""
    return basix.cell.subentity_types(cell)[-2][0]


def face_rule(mesh: Mesh, degree: int) -> tuple[NDArray, NDArray]:
    """A scheme's quadrature on the reference face."""
    return quadrature(face_shape(mesh.basix_cell()), degree)


def quadrature(shape: basix.CellType, degree: int) -> tuple[NDArray, NDArray]:
    """The points and weights that FFCx takes for a degree, also on the face of an interval."""
    if shape == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    return basix.make_quadrature(shape, degree)


def on_each_face(cell: basix.CellType, points: NDArray) -> list[NDArray]:
    """Points of the reference face, placed on each face of the reference cell."""
    sides = [basix.geometry(cell)[corners] for corners in basix.topology(cell)[-2]]
    return [side[0] + points @ (side[1 : 1 + points.shape[1]] - side[0]) for side in sides]


def points_on_faces(cell: basix.CellType, degree: int) -> tuple[list[NDArray], NDArray]:
    """Quadrature points on each face of the reference cell, and their weights."""
    points, weights = quadrature(face_shape(cell), degree)
    return on_each_face(cell, points), weights


def legendre(cell: basix.CellType, degree: int, X: NDArray) -> NDArray:
    """The orthonormal basis of ``Sampler.space`` at reference points, by point and by function."""
    X = np.ascontiguousarray(X)
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, X).T


def point_text(point: NDArray) -> str:
    """Coordinates in brackets, with at least three decimals, which map coordinates need."""
    digits = 4 + np.log10(np.fmin(np.fmax(np.abs(point), 1), 1e11)).astype(int)
    return "(" + ", ".join(f"{x:.{n}g}" for x, n in zip(point, digits, strict=True)) + ")"
