"""Points that each rank chooses for itself, in a mesh whose cells may lie on other ranks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cdmsgfem.assembly.coefficients import cell_values, prepared
from cdmsgfem.data.points import CellFinder
from cdmsgfem.data.sampling import chunks
from cdmsgfem.meshes.geometry import determinant, pull_back
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.exchange import route

MARGIN = 0.25  # of a rank's bounding box, within which its curved cells lie too


class RemotePoints:
    """Groups of ``points``, each of which is evaluated in the cell that holds its ``probe``.

    ``found`` tells which probes lie in the mesh, and ``inside`` which groups lie wholly in that one
    cell. The points are by group, by point and by coordinate. All is collective.
    """

    def __init__(self, mesh: Mesh, probes: NDArray, points: NDArray) -> None:
        self._mesh, self.shape, comm = mesh, points.shape[:2], mesh.comm
        groups, ranks, cells = _hosts(mesh, probes)
        order = np.argsort(ranks, kind="stable")  # in which the answers come back
        self._groups, self._ranks = groups[order], ranks[order]
        senders = np.full(len(groups), comm.rank, dtype=np.int32)
        x, self._cells, self._senders = route(comm, ranks, points[groups], cells, senders)
        self._X, inside = np.empty(x.shape), np.empty(len(x), dtype=bool)
        for run in chunks(np.arange(len(x)), x.shape[1]):
            hosts = self._cells[run].repeat(x.shape[1])
            X, within = pull_back(mesh, x[run].reshape(len(hosts), -1), hosts)
            self._X[run] = X.reshape(len(run), *x.shape[1:])
            inside[run] = within.reshape(len(run), -1).all(axis=1)
        self.found, self.inside = np.zeros((2, len(probes)), dtype=bool)
        self.found[groups] = True
        self.inside[self._groups] = route(comm, self._senders, inside)[0]

    def values(self, function: fem.Function) -> NDArray:
        """A function of that mesh by group, by point and by component."""
        prepared([function])[0].x.scatter_forward()
        element = function.function_space.element
        width = element.basix_element.value_size * function.ufl_element().block_size
        here = np.empty((*self._X.shape[:2], width))
        for run, basis in self._bases(function.function_space):
            table = cell_values(function, self._cells[run]).reshape(len(run), 1, basis.shape[3], -1)
            here[run] = (basis @ table).reshape(len(run), -1, width)
        values = np.zeros((*self.shape, width))
        values[self._groups] = route(self._mesh.comm, self._senders, here)[0]
        return values

    def add_transposed(self, weights: NDArray, function: fem.Function) -> None:
        """Add the transpose of ``values`` times some weights to a Lagrange function's entries."""
        V = function.function_space
        (here,) = route(self._mesh.comm, self._ranks, weights[self._groups])
        table = function.x.array.reshape(-1, V.dofmap.bs)
        for run, basis in self._bases(V):
            by_node = basis[:, :, 0].swapaxes(1, 2) @ here[run]
            nodes = V.dofmap.list[self._cells[run]]
            np.add.at(table, nodes, by_node.reshape(*nodes.shape, -1))

    def _bases(self, V: fem.FunctionSpace) -> Iterator[tuple[NDArray, NDArray]]:
        """Runs of groups, with the mapped basis by group, by point, by component and by node."""
        element, count = V.element.basix_element, self._X.shape[1]
        for run in chunks(np.arange(len(self._X)), count):
            X = self._X[run].reshape(len(run) * count, -1)
            basis = element.tabulate(0, X)[0]
            if element.map_type.name != "identity":
                maps = point_maps(self._mesh, self._cells[run].repeat(count), X)
                basis = element.push_forward(basis, *maps)
            yield run, basis.reshape(len(run), count, *basis.shape[1:]).swapaxes(2, 3)


def point_maps(mesh: Mesh, cells: NDArray, X: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """J, det J and J⁻¹ at one reference point in each of some cells."""
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells], : mesh.geometry.dim]
    gradients = coordinate_element(mesh).tabulate(1, X)[1:, :, :, 0]
    J = np.ascontiguousarray(np.einsum("pni,jpn->pij", nodes - nodes[:, :1], gradients))
    return J, np.ascontiguousarray(determinant(J)), np.linalg.inv(J)


def _hosts(mesh: Mesh, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The rows of x that lie in the mesh, and for each a rank and its cell that holds the point."""
    comm, nodes = mesh.comm, mesh.geometry.x[:, : x.shape[1]]
    low, high = nodes.min(axis=0, initial=np.inf), nodes.max(axis=0, initial=-np.inf)
    margin = MARGIN * (high - low).clip(0)
    boxes = comm.allgather((low - margin, high + margin))
    near = [np.flatnonzero(((low <= x) & (x <= high)).all(axis=1)) for low, high in boxes]
    rows, ranks = np.concatenate(near), np.repeat(np.arange(comm.size), list(map(len, near)))
    asked, senders = route(comm, ranks, x[rows], np.full(len(rows), comm.rank, dtype=np.int32))
    finder, cells = CellFinder(mesh), np.full(len(asked), -1, dtype=np.int32)
    for run in chunks(np.arange(len(asked)), 4):
        points, holders, _ = finder.on_this_rank(asked[run])
        cells[run[points]] = holders
    (cells,) = route(comm, senders, cells)
    answers = np.flatnonzero(cells >= 0)
    first = answers[np.unique(rows[answers], return_index=True)[1]]
    return rows[first], ranks[first], cells[first]
