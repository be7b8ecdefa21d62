"""The cells within which a problem's data jump, peak or oscillate.

A higher degree sees no more of such data than a lower one: a barrier that misses the quadrature
points stays unseen, and a locator's region keeps its staircase. So each datum is sampled at many
scattered points of each cell, and is rough there if no quadratic comes near those samples.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from cdmsgfem.data.borrowed import borrowed
from cdmsgfem.data.formula import at_time, evaluate_unchecked
from cdmsgfem.data.raster import Raster
from cdmsgfem.data.sampling import Sampler, chunks, face_shape, legendre, on_each_face
from cdmsgfem.data.signature import takes_time
from cdmsgfem.data.table import Table
from cdmsgfem.data.values import contains
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.meshes.geometry import cell_measures
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element

MISFIT = 0.15  # of a quadratic, over the range of the samples in a cell
SLIGHT = 2e-3  # a misfit over the datum's largest size, or in its logarithm, that does not count
POINTS = 16, 64, 256  # in each cell: the most of these that keeps within ALL_POINTS
ALL_POINTS = 2e6
INSET = 1e-3  # of the points, so that a jump along a face is not within the cell
FINER = 2.0  # a cell's measure over the largest of another mesh, from which its data are rough


class Roughness:
    """Collects the ``marks`` of the owned cells of a domain. All is collective."""

    def __init__(self, domain: Domain, sampler: Sampler) -> None:
        self._domain, self._sampler, mesh = domain, sampler, domain.mesh
        self.marks = np.zeros(sampler.owned, dtype=bool)
        count, cell = mesh.topology.index_map(sampler.dim).size_global, mesh.basix_cell()
        size = max([n for n in POINTS if n * count <= ALL_POINTS], default=POINTS[0])
        X, fit = _scattered(cell, size)
        self._in_cells = [(sampler.cells[: sampler.owned], X, fit)]
        self._on_faces: list[tuple[NDArray, NDArray, NDArray]] = []
        if sampler.dim > 1:
            X, fit = _scattered(face_shape(cell), POINTS[-1])
            cells, sides = sampler.faces(exterior_facet_indices(mesh.topology))
            places = enumerate(on_each_face(cell, X))
            self._on_faces = [(cells[sides == k], on_side, fit) for k, on_side in places]

    def add(self, value: Any, on_faces: bool = False, by_ratio: bool = False) -> None:
        """Mark by a datum of the cells or of the boundary, which may count ``by_ratio``."""
        for each in _leaves(value):
            if isinstance(each, Expr):
                self._add_finer(extract_coefficients(each))
            for shape in _in_x(each) if isinstance(each, Expr) else [each]:
                places = self._on_faces if on_faces else self._in_cells
                found = [self._judged(shape, cells, X, fit, by_ratio) for cells, X, fit in places]
                least = SLIGHT * (1.0 if by_ratio else self._sampler.largest([s for _, s in found]))
                for (cells, *_), (misfits, _) in zip(places, found, strict=True):
                    self.marks[cells[misfits > least]] = True

    def _add_finer(self, functions: Iterable[Any]) -> None:
        """A Function of another mesh has been averaged where that is the finer one."""
        for function in functions:
            if not isinstance(function, fem.Function):
                continue
            mesh = getattr(function, "original", function).function_space.mesh
            if mesh.topology is not self._domain.mesh.topology:
                sizes = self._sampler.comm.allgather(cell_measures(mesh).max(initial=0.0))
                own = cell_measures(self._domain.mesh)[: len(self.marks)]
                self.marks |= own > FINER * max(sizes)

    def _judged(
        self, value: Any, cells: NDArray, X: NDArray, fit: NDArray, by_ratio: bool
    ) -> tuple[NDArray, float]:
        """Each cell's misfit where that makes it rough, and this rank's largest sample."""
        evaluate, found, size = self._evaluator(value, X), [np.zeros(0)], 0.0
        for run in chunks(cells, len(X)):
            samples = np.nan_to_num(evaluate(run), posinf=0.0, neginf=0.0)
            size = max(size, np.abs(samples).max())
            if by_ratio:
                floor = 1e-12 * np.abs(samples).max(axis=(0, 2), keepdims=True) + 1e-300
                is_signed = (samples < 0).any(axis=2, keepdims=True)
                samples = np.where(
                    is_signed, 1e-12 * samples / floor, np.log(np.abs(samples) + floor)
                )
            errors = np.abs(samples - samples @ fit @ fit.T).max(axis=2)
            found.append((errors * (errors > MISFIT * np.ptp(samples, axis=2))).max(axis=0))
        return np.concatenate(found), size

    def _evaluator(self, value: Any, X: NDArray) -> Callable[[NDArray], NDArray]:
        """From cells to the values by component, by cell and by point."""
        sampler, mesh = self._sampler, self._sampler.mesh
        if isinstance(value, Expr):
            in_ufl = sampler.evaluator(borrowed("a datum", value, sampler), X)
            return lambda run: np.moveaxis(in_ufl(run).reshape(len(run), len(X), -1), 2, 0)
        function = value._pixel_values if isinstance(value, Raster) else value
        function = at_time(function, 0.0) if takes_time(function) else function
        basis = coordinate_element(mesh).tabulate(0, X)[0, :, :, 0]
        basis[np.abs(basis) < 1e-13] = 0

        def evaluate(run: NDArray) -> NDArray:
            # Measured from a node that counts, the points of a wall like x = 1 stay exactly on it.
            nodes = np.moveaxis(mesh.geometry.x[cell_nodes(mesh)[run]], 2, 0)
            origins = nodes[:, :, np.abs(basis[0]).argmax(), None]
            x = (origins + (nodes - origins) @ basis.T).reshape(3, -1)
            try:
                return evaluate_unchecked("", function, x).reshape(-1, len(run), len(X))
            except InputError:  # it need not be defined outside its own region
                return np.zeros((1, len(run), len(X)))

        return evaluate


def _leaves(value: Any) -> Iterator[Any]:
    """The locators, functions of x, rasters and expressions within an argument."""
    if isinstance(value, Mapping):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        for each in value:
            yield from _leaves(each)
    elif callable(value) and not isinstance(value, Table):
        yield value


def _in_x(value: Expr) -> Iterator[Expr]:
    """The largest parts of an expression that depend on x, and on no Function or normal."""
    if not contains(value, classes.SpatialCoordinate):
        return
    others = classes.Coefficient, classes.GeometricFacetQuantity, classes.Restricted
    is_condition = isinstance(value, classes.Condition)
    if contains(value, others) or (not is_condition and value.ufl_free_indices):
        for operand in value.ufl_operands:
            yield from _in_x(operand)
    elif not isinstance(value, classes.SpatialCoordinate):
        yield classes.Conditional(value, 1.0, 0.0) if is_condition else value


@cache
def _scattered(shape: basix.CellType, count: int) -> tuple[NDArray, NDArray]:
    """Points of a reference cell, and an orthonormal basis of the quadratics on them.

    They are its vertices and a Kronecker sequence, so that each has coordinates of its own.
    """
    vertices = basix.geometry(shape)
    d = vertices.shape[1]
    ratio = np.roots([1, *[0] * (d - 1), -1, -1]).real.max()  # the golden one in one dimension
    X = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, d + 1))) % 1
    if len(vertices) == d + 1:
        X = np.diff(np.sort(X, axis=1), axis=1, prepend=0)
    X = np.vstack([X, vertices])
    X += INSET * (vertices.mean(axis=0) - X)
    return X, np.linalg.qr(legendre(shape, 2, X))[0]
