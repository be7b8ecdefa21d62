"""Functions, Constants and expressions of another mesh, as values on the problem's own.

Where each cell lies within one cell of the other mesh, as on a submesh or a refined mesh, a
Function keeps its element, and so its values. On any other mesh it is projected on the polynomials
of its degree in each cell. One that only touches the faces on which it is needed, from outside, is
interpolated at their nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.coefficients import prepared, transform
from cdmsgfem.assembly.entities import Entities
from cdmsgfem.assembly.vectors import summed
from cdmsgfem.data.points import reference_centre
from cdmsgfem.data.remote_points import RemotePoints, point_maps
from cdmsgfem.data.sampling import Sampler, legendre, point_text
from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import cell_measures
from cdmsgfem.runtime.parallel import anywhere, together

INSET = 1e-6  # of the way from a face's node to its centre, where the cell behind it is looked for
MAX_QUADRATURE = {1: 400, 2: 120, 3: 40}  # the degree of a projection's rule, by dimension


class Transfer(NamedTuple):
    """The ``matrix`` from values at the ``points`` of each of some ``cells`` to an ``element``.

    A transfer to faces has no matrix: each of its points is one of the ``nodes`` of its cell.
    """

    element: Any
    cells: NDArray
    points: RemotePoints
    matrix: NDArray | None = None
    nodes: NDArray | None = None


class Borrowed(fem.Function):
    """The ``original`` of another mesh on some cells or faces of this one, and zero elsewhere.

    All is collective.
    """

    def __init__(self, name: str, original: fem.Function, sampler: Sampler, where: Entities):
        self.original = original
        self._transfer = transfer = _transfer(name, original, sampler, where)
        super().__init__(fem.functionspace(sampler.mesh, transfer.element), name=original.name)
        prepared([self])
        nodes = self.function_space.dofmap.list[transfer.cells]
        self.is_on_faces = transfer.nodes is not None
        self._is_projected = transfer.element != original.ufl_element() and not self.is_on_faces
        self._nodes = (
            nodes if transfer.nodes is None else np.take_along_axis(nodes, transfer.nodes, 1)
        )
        own = self.function_space.element.basix_element
        self._points_per_cell = 0 if transfer.matrix is None else transfer.matrix.shape[1]
        self._points_per_cell //= own.value_size
        self._flat = np.zeros(len(nodes), dtype=bool)
        # A Function, so that a snapshot restores it together with the values that it led to.
        self.seen = fem.Function(original.function_space, _vector_like(original.x))
        self._add(np.ones((*self._nodes.shape, 1)))
        self._shares = 1 / self.x.array.clip(1)
        self.update()

    def update(self) -> None:
        """Take the original's present values."""
        V, (_, cells, points, matrix, _) = self.function_space, self._transfer
        present = self.original.x.array
        if not anywhere(V.mesh.comm, not np.array_equal(present, self.seen.x.array)):
            return
        values = points.values(self.original)
        if matrix is None:
            table = values.reshape(*self._nodes.shape, values.shape[2])
        else:
            values = values.reshape(len(cells), self._points_per_cell, values.shape[2])
            table = matrix @ self._on_reference_cell(values)
            if self._is_projected:
                self._flatten_undershoots(table, values)
            transform(V, table, cells, inverse=True)
        self._add(table)
        self.x.array[:] *= self._shares
        self.seen.x.array[:] = present

    def add_transposed(self, slopes: NDArray, total: fem.Function) -> None:
        """The chain rule, from derivatives by this function's entries to those by the original's.

        They are added to the ranks' shares of a ``total`` in the original's Lagrange space.
        """
        _, _, points, matrix, _ = self._transfer
        table = (slopes * self._shares).reshape(-1, self.function_space.dofmap.bs)[self._nodes]
        table[self._flat, 1:] = 0
        weights = table if matrix is None else matrix.T @ table
        points.add_transposed(weights.reshape(*points.shape, table.shape[2]), total)

    def _add(self, table: NDArray) -> None:
        """Make each entry the sum of its values in all cells."""
        self.x.array[:] = 0
        np.add.at(self.x.array.reshape(-1, self.function_space.dofmap.bs), self._nodes, table)
        summed(self.x)

    def _on_reference_cell(self, values: NDArray) -> NDArray:
        """Undo a Piola map, and order the values as the element's interpolation takes them."""
        element, cells = self.function_space.element.basix_element, self._transfer.cells
        if element.map_type.name == "identity":
            return values
        (count, each, width), X = values.shape, element.points
        maps = point_maps(self.function_space.mesh, cells.repeat(each), np.tile(X, (count, 1)))
        pulled = element.pull_back(values.reshape(-1, 1, width), *maps)
        return pulled.reshape(values.shape).swapaxes(1, 2).reshape(count, each * width, 1)

    def _flatten_undershoots(self, table: NDArray, values: NDArray) -> None:
        """A scalar or a tensor takes its mean where an entry would newly become negative."""
        element, shape = self.function_space.element.basix_element, self.ufl_shape
        if len(shape) == 1:
            return
        X = basix.create_lattice(element.cell_type, 4, basix.LatticeType.equispaced, True)
        lowest = (legendre(element.cell_type, element.degree, X) @ table).min(axis=1)
        least = values.min(axis=(0, 1), initial=0.0)
        self.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        undershoots = (lowest < -1e-10 * values.max(axis=1)) & (least >= 0)
        self._flat = undershoots.any(axis=1)
        table[self._flat, 1:] = 0


def borrowed(
    name: str, value: Expr, sampler: Sampler, where: Callable[[], Entities] | None = None
) -> Expr:
    """An expression with all that it has of other meshes brought to this one. Collective.

    It is needed on some local cells or faces, by default on all cells. Constants stay shared with
    their originals, and Functions follow theirs at each ``update``.
    """
    mesh, own = sampler.mesh, (sampler.mesh.ufl_domain(),)
    bound = classes.Coefficient | classes.Constant | classes.GeometricQuantity
    nodes = [node for node in unique_pre_traversal(value) if isinstance(node, bound)]
    found = {}
    for node in (node for node in nodes if node.ufl_domains() != own):
        if isinstance(node, fem.Constant):
            found[node] = fem.Constant(mesh, node.value)
            found[node]._cpp_object = node._cpp_object
            continue
        _check_mesh(name, node, mesh)
        if isinstance(node, fem.Function):
            needed = where() if where else Entities(sampler.cells[:, None])
            found[node] = _function(name, node, sampler, needed)
        elif isinstance(node, classes.SpatialCoordinate | classes.FacetNormal):
            found[node] = type(node)(mesh)
        else:
            raise InputError(
                f"{name} uses the {type(node).__name__} of another mesh, which has no meaning on "
                "this one. Put its values into a Function."
            )
    if not found:
        return value
    value = ufl.replace(value, found)
    for node in unique_pre_traversal(value):
        parts = unique_pre_traversal(node) if isinstance(node, classes.CompoundDerivative) else ()
        if any(isinstance(part, Borrowed) and part.is_on_faces for part in parts):
            raise InputError(
                f"{name} holds a derivative of a Function whose mesh only touches these faces. "
                "Put the derivative into a Function on that mesh, as flux() does."
            )
    return value


def update(inputs: Iterable[Any]) -> None:
    """Have the borrowed ones among some Functions follow their originals. Collective."""
    for each in inputs:
        if isinstance(each, Borrowed):
            each.update()


def _vector_like(vector: la.Vector) -> la.Vector:
    """One whose entries are NaN, and so equal to none."""
    twin = la.vector(vector.index_map, vector.block_size)
    twin.array[:] = np.nan
    return twin


def _check_mesh(name: str, node: Expr, mesh: Mesh) -> None:
    (other,), d = node.ufl_domains(), mesh.topology.dim
    if (other.topological_dimension, other.geometric_dimension) != (d, d):
        raise InputError(
            f"{name} lives on a mesh of {other.topological_dimension}D cells with "
            f"{other.geometric_dimension} coordinates, but the problem is {d}D. Give it on a mesh "
            "of the same dimension, or as a function of x."
        )
    comm = node.function_space.mesh.comm if isinstance(node, fem.Function) else mesh.comm
    if comm.size > 1 and MPI.Comm.Compare(comm, mesh.comm) == MPI.UNEQUAL:
        raise InputError(
            f"{name} lives on a mesh of other ranks than the problem's. Build both meshes with "
            "the same communicator."
        )


def _function(name: str, original: fem.Function, sampler: Sampler, where: Entities) -> Expr:
    """A mixed Function is taken apart."""
    if not original.ufl_element().is_mixed:
        return Borrowed(name, original, sampler, where)
    parts = [_function(name, part, sampler, where) for part in original.split()]
    return ufl.as_vector([part[i] for part in parts for i in np.ndindex(part.ufl_shape)])


def _transfer(name: str, original: fem.Function, sampler: Sampler, where: Entities) -> Transfer:
    mesh, other, element = sampler.mesh, original.function_space.mesh, original.ufl_element()
    is_owned = where.cells[:, 0] < sampler.owned
    cells, cell = np.unique(where.cells[is_owned, 0]), mesh.basix_cell()

    def placed(cells: NDArray, X: NDArray) -> NDArray:
        return sampler.points(cells, X)[: sampler.dim].T.reshape(len(cells), len(X), sampler.dim)

    centres = placed(cells, reference_centre(mesh))[:, 0]
    if other.basix_cell() == cell:
        vertices = RemotePoints(other, centres, placed(cells, basix.geometry(cell)))
        if not anywhere(sampler.comm, not vertices.inside.all()):
            own = original.function_space.element.basix_element
            points = RemotePoints(other, centres, placed(cells, own.points))
            return Transfer(element, cells, points, own.interpolation_matrix)

    degree = element.embedded_superdegree
    if mesh.ufl_cell().is_simplex and not other.ufl_cell().is_simplex:
        degree = min(2 * degree, max(degree, 4))  # for the products of the coordinates
    X, weights = _projection_rule(mesh, other, degree)
    x = placed(cells, X).reshape(-1, 1, sampler.dim)
    points = RemotePoints(other, x[:, 0], x)
    if where.faces is None or not anywhere(sampler.comm, not points.found.all()):
        _require_found(name, points, x[:, 0], sampler)
        space = _like(original, cell, degree, basix.LagrangeVariant.legendre)
        return Transfer(space, cells, points, legendre(cell, degree, X).T * weights)

    space = _like(original, cell, max(degree, 1), basix.LagrangeVariant.gll_warped)
    X, cells = space.basix_element.points, where.cells[is_owned, 0]
    nodes = _face_nodes(cell, X)[where.faces[is_owned, 0]]
    x = np.take_along_axis(placed(cells, X), nodes[..., None], axis=1)
    probes = (x + INSET * (x.mean(axis=1, keepdims=True) - x)).reshape(-1, sampler.dim)
    points = RemotePoints(other, probes, x.reshape(-1, 1, sampler.dim))
    _require_found(name, points, probes, sampler)
    return Transfer(space, cells, points, nodes=nodes)


def _like(original: fem.Function, cell: basix.CellType, degree: int, variant: Any) -> Any:
    """The discontinuous element with a function's components."""
    symmetry = getattr(original.ufl_element(), "is_symmetric", False) or None
    shape = original.ufl_shape or None
    return basix.ufl.element("DG", cell, degree, variant, shape=shape, symmetry=symmetry)


def _face_nodes(cell: basix.CellType, X: NDArray) -> NDArray:
    """By face of the reference cell, the rows of X that lie on it."""
    origins = basix.geometry(cell)[[corners[0] for corners in basix.topology(cell)[-2]]]
    distances = np.einsum("fpi,fi->fp", X - origins[:, None], basix.cell.facet_normals(cell))
    return np.nonzero(np.abs(distances) < 1e-12)[1].reshape(len(origins), -1)


def _projection_rule(mesh: Mesh, other: Mesh, degree: int) -> tuple[NDArray, NDArray]:
    """Gauss points, of which about two lie across each mean cell of a finer other mesh."""

    def mean_measure(mesh: Mesh) -> float:
        cells = mesh.topology.index_map(mesh.topology.dim)
        total = mesh.comm.allreduce(cell_measures(mesh)[: cells.size_local].sum())
        return total / cells.size_global

    d = mesh.topology.dim
    ratio = (mean_measure(mesh) / mean_measure(other)) ** (1 / d)
    rule = 2 * degree + 1 + min(2 * round(2 * ratio), MAX_QUADRATURE[d])
    return basix.make_quadrature(mesh.basix_cell(), rule, basix.QuadratureType.gauss_jacobi)


def _require_found(name: str, points: RemotePoints, x: NDArray, sampler: Sampler) -> None:
    with together(sampler.comm):
        if not points.found.all():
            raise InputError(
                f"{name} lives on another mesh, which does not cover the point "
                f"{point_text(x[points.found.argmin()])}. Give it only for the region or the "
                'boundary that it covers, as in {"fluid": u}.'
            )
