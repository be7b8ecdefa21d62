"""The diffusion as a scheme takes it: semi-definite, and with sharp jumps along the faces.

A function of x that is flat around a cell's centre takes its value there. In any other cell it is
replaced by a polynomial with the same values at the scheme's quadrature points, so the cell's
integrals are those of the function itself. If that polynomial is not semi-definite on the cell's
faces, as under strong anisotropy, the square root of A is interpolated instead. If neither comes
near A at the vertices, then A jumps inside the cell, and takes its value at the centre.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import count
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from cdmsgfem.data.coefficient import Coefficient, with_sharp_jumps
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.points import reference_centre
from cdmsgfem.data.sampling import legendre, points_on_faces, set_cells
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.meshes.geometry import determinant
from cdmsgfem.runtime.parallel import anywhere, together

STEP = 1e-3 * np.sqrt([0.5, 0.3, 0.11])  # from the centre, in a direction that no grid has
FLAT, JUMP = 1e-14, 0.1  # the relative changes over a step between which A is smooth
INSET = 0.02  # of the points near the vertices, towards the centre
MISFIT = 3.0  # the factor by which a polynomial's trace may miss that of A at those points
ROUNDING = 1e-13  # of a polynomial on a face, over its largest value


class SampledDiffusion:
    """``A`` in UFL, for a scheme of some degree and quadrature. Construction is collective.

    ``varying`` marks the cells within which A is not constant. If ``timed``, the marks change with
    the time. ``check(cells, values)`` gets the samples of functions of x, by cell and by point.
    """

    def __init__(
        self,
        diffusion: Coefficient,
        degree: int,
        quadrature_degree: int,
        timeline: Timeline,
        check: Callable[[NDArray, NDArray], object],
    ) -> None:
        self._diffusion, self._check = diffusion, check
        self._sampler = sampler = diffusion.sampler
        self.varying = np.zeros(len(sampler.cells), dtype=bool)
        self._formulas = {
            place: value
            for place, value in enumerate(diffusion.values)
            if isinstance(value, Formula) and degree
        }
        self.timed = any(each.timed and not each.is_uniform for each in self._formulas.values())
        at_centres = fem.Function(sampler.space(0, diffusion.shape)) if self._formulas else None
        if at_centres is None:
            A = diffusion.expression(0, timeline)
        elif self.timed or self._find_varying(at_centres, timeline.time):
            A = diffusion.joined(
                lambda: self._interpolated(at_centres, quadrature_degree, timeline)
            )
        else:
            if diffusion.timed:
                timeline.sample(at_centres, partial(diffusion.fill_cells, at_centres), timed=True)
            A = diffusion.joined(lambda: at_centres)
        self.A = with_sharp_jumps(A, sampler)
        for place, value in enumerate(diffusion.values):
            if isinstance(value, Expr):
                is_constant = is_cellwise_constant(with_sharp_jumps(value, sampler))
                self.varying[diffusion.cells(place)] = not is_constant

    def _find_varying(self, at_centres: fem.Function, t: float) -> bool:
        """Fill in the centres' values, mark the ``varying`` cells, and tell if there are any."""
        sampler, found = self._sampler, False
        self._diffusion.fill_cells(at_centres, t)
        with together(sampler.comm):
            for place, formula in self._formulas.items():
                cells = self._diffusion.cells(place)
                self.varying[cells] = False
                last = _cell_values(at_centres, cells)
                for step in 1, 2, 3:  # a jump may pass through the centre
                    X = reference_centre(sampler.mesh) + step * STEP[: sampler.dim]
                    values = self._values(formula, cells, X, t)[:, 0]
                    changed = np.flatnonzero((values != last).any(axis=(1, 2)))
                    cells, values, last = cells[changed], values[changed], last[changed]
                    change, size = (np.abs(v).max(axis=(1, 2)) for v in (values - last, values))
                    smooth = (change > FLAT * size) & (change < JUMP * size)
                    cells, last = cells[smooth], values[smooth]
                self.varying[cells] = True
                found |= len(cells) > 0
        return anywhere(sampler.comm, found)

    def _interpolated(self, at_centres: fem.Function, rule: int, timeline: Timeline) -> Expr:
        sampler, diffusion = self._sampler, self._diffusion
        fit = _interpolation(sampler.mesh.basix_cell(), rule)
        polynomial = fem.Function(sampler.space(fit.degree, diffusion.shape))
        is_root = fem.Function(sampler.space(0))

        def fill(t: float) -> None:
            if diffusion.timed:
                self._find_varying(at_centres, t)
            constants = _cell_values(at_centres, sampler.cells)
            set_cells(polynomial, sampler.cells, fit.one[:, None, None] * constants[:, None])
            is_root.x.array[:] = 0
            with together(sampler.comm):
                for place, formula in self._formulas.items():
                    cells = diffusion.cells(place)
                    for run in diffusion.runs(formula, cells[self.varying[cells]], fit.points, t):
                        coefficients, rooted, close = self._fitted(formula, run, fit, t)
                        set_cells(polynomial, run[close], coefficients[close])
                        set_cells(is_root, run[close], rooted[close])
            polynomial.x.scatter_forward()
            is_root.x.scatter_forward()

        if diffusion.timed:
            timeline.track([polynomial, is_root], fill, timed=True)
        else:
            fill(timeline.time)
        return ufl.conditional(is_root > 0.5, polynomial * polynomial, polynomial)

    def _fitted(
        self, formula: Formula, cells: NDArray, fit: Interpolation, t: float
    ) -> tuple[NDArray, NDArray, NDArray]:
        """By cell: the coefficients, whether they are those of √A, and whether they are near A."""
        samples = self._values(formula, cells, fit.points, t)
        self._check(cells, samples)
        traces = np.trace(self._values(formula, cells, fit.corners, t), axis1=2, axis2=3)

        def is_close(found: NDArray, true: NDArray) -> NDArray:
            return ((found <= MISFIT * true) & (true <= MISFIT * found)).all(axis=1)

        coefficients = _applied(fit.matrix, samples)
        close = is_close(np.trace(_applied(fit.at_corners, coefficients), axis1=2, axis2=3), traces)
        A = _applied(fit.at_checked, coefficients)
        A /= np.abs(A).max(axis=(1, 2, 3), keepdims=True).clip(np.finfo(float).tiny)
        A += fit.slack[:, None, None] * np.eye(A.shape[-1])
        minors = [determinant(A[..., :k, :k]) for k in range(1, 1 + A.shape[-1])]
        rooted = ~close | (np.min(minors, axis=(0, 2)) <= 0)

        values, vectors = np.linalg.eigh(samples[rooted])
        roots = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)
        coefficients[rooted] = roots = _applied(fit.matrix, roots)
        squares = (_applied(fit.at_corners, roots) ** 2).sum(axis=(2, 3))
        close[rooted] = is_close(squares, traces[rooted])
        return coefficients, rooted, close

    def _values(self, formula: Formula, cells: NDArray, X: NDArray, t: float) -> NDArray:
        """Square matrices by cell and by point, of size one for a scalar diffusion."""
        values = formula(self._sampler.points(cells, X), t)
        if not formula.shape:
            values = np.multiply.outer(np.eye(max(self._diffusion.shape, default=1)), values)
        return np.moveaxis(values, -1, 0).reshape(len(cells), len(X), *values.shape[:2])


class Interpolation(NamedTuple):
    """The ``matrix`` from values at the quadrature ``points`` to Legendre coefficients.

    ``one`` has the coefficients of the constant. ``at_corners`` is the basis at the ``corners``,
    which are near the vertices. ``at_checked`` is the basis at the other points where a scheme and
    its checks evaluate A, each of which has a ``slack`` for rounding.
    """

    degree: int
    points: NDArray
    matrix: NDArray
    one: NDArray
    corners: NDArray
    at_corners: NDArray
    at_checked: NDArray
    slack: NDArray


@cache
def _interpolation(cell: basix.CellType, rule: int) -> Interpolation:
    """The projection that the rule gives, plus the least polynomial that removes its residual."""
    X, weights = basix.make_quadrature(cell, rule)
    root = np.sqrt(weights)[:, None]
    for degree in count(rule // 2):
        weighted = root * legendre(cell, degree, X)
        if np.linalg.matrix_rank(weighted, tol=0.1) == len(X):
            break
    Y, exact = basix.make_quadrature(cell, 2 * degree)
    moments = legendre(cell, degree, Y).T * exact
    matrix = moments @ legendre(cell, rule // 2, Y) @ (legendre(cell, rule // 2, X).T * weights)
    matrix += np.linalg.pinv(weighted) @ (np.diagflat(root) - weighted @ matrix)

    vertices, one = basix.geometry(cell), moments.sum(axis=1)
    corners = vertices + INSET * (vertices.mean(axis=0) - vertices)
    inside = basix.make_quadrature(cell, 2)[0]
    checked = np.vstack([inside, *points_on_faces(cell, rule)[0], *points_on_faces(cell, 1)[0]])
    slack = ROUNDING * (np.arange(len(checked)) >= len(inside))
    at_corners, at_checked = legendre(cell, degree, corners), legendre(cell, degree, checked)
    one[1:] = 0
    return Interpolation(degree, X, matrix, one, corners, at_corners, at_checked, slack)


def _applied(matrix: NDArray, tensors: NDArray) -> NDArray:
    """A matrix times the second axis of an array."""
    return np.moveaxis(np.tensordot(matrix, tensors, axes=(1, 1)), 0, 1)


def _cell_values(function: fem.Function, cells: NDArray) -> NDArray:
    """A piecewise constant scalar or tensor in some cells, as square matrices."""
    table = function.x.array.reshape(-1, *(function.ufl_shape or (1, 1)))
    return table.take(function.function_space.dofmap.list[cells, 0], axis=0)
