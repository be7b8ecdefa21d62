"""The warning about a source that is too narrow for the mesh."""

from __future__ import annotations

from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.problem.coefficient import Coefficient
from cdmsgfem.problem.formula import Formula, at_time, evaluate_unchecked
from cdmsgfem.problem.points import jacobian_determinants, reference_centre
from cdmsgfem.problem.values import contains
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import together, warn

LOST = 0.04  # the error of ∫f, relative to ∫|f|, that draws the warning
MISPLACED = 0.4  # the same for the sum of the cells' errors, in which none cancel
SAMPLES = 2_000_000  # for the finer rule on a small mesh, and at a time on a large one
MOST_POINTS = 12  # along a side of a cell


def warn_of_narrow_source(source: Coefficient, projection: int, quadrature: int, t: float) -> bool:
    """Warn if a finer quadrature disagrees with the scheme's on ∫f. Collective.

    The scheme projects a function of x on one degree, and integrates UFL with a rule of another.
    """
    sampler, mesh = source.sampler, source.sampler.mesh
    sums = np.zeros(4)
    for place, value in enumerate(source.values):
        in_ufl = isinstance(value, Expr) and contains(value, ufl.SpatialCoordinate)
        if in_ufl or isinstance(value, Formula):
            cells = sampler.cells[: sampler.owned][source.owner[: sampler.owned] == place]
            sums += _compare(value, cells, quadrature if in_ufl else 2 * projection, mesh, t)
    seen, true, misplaced, size = sampler.comm.allreduce(sums)
    narrow = bool(abs(seen - true) > LOST * size or misplaced > MISPLACED * size)
    if narrow:
        warn(
            sampler.comm,
            f"source is not resolved by the mesh: its integral is {seen:.3g} as the scheme samples "
            f"it, but {true:.3g} by a finer rule. Refine the mesh there, or use point_sources.",
        )
    return narrow


def _compare(value: Expr | Formula, cells: NDArray, degree: int, mesh: Mesh, t: float) -> NDArray:
    """∫f by the rule of a degree and by a finer one, Σ|their difference| by cell, and ∫|f|."""
    d = mesh.topology.dim
    affordable = (SAMPLES / mesh.topology.index_map(d).size_global) ** (1 / d)
    # Two choices only, since each rule for UFL is compiled.
    along = max(degree // 2 + 2, MOST_POINTS if affordable >= MOST_POINTS else 0)
    coarse, coarse_weights = basix.make_quadrature(mesh.basix_cell(), degree)
    fine, fine_weights = basix.make_quadrature(mesh.basix_cell(), 2 * along - 1)
    points = np.vstack([coarse, fine])
    evaluate, sums = _evaluator(value, points, mesh, t), np.zeros(4)
    with together(mesh.comm):
        for run in np.array_split(cells, len(cells) * len(points) // SAMPLES + 1):
            if len(run):
                volumes = np.abs(jacobian_determinants(mesh, run, reference_centre(mesh)))
                values = np.nan_to_num(evaluate(run), posinf=0.0, neginf=0.0) * volumes
                first, second = np.split(values, [len(coarse)], axis=1)
                seen, true = first @ coarse_weights, second @ fine_weights
                size = np.abs(second) @ fine_weights
                sums += seen.sum(), true.sum(), np.abs(seen - true).sum(), size.sum()
    return sums


def _evaluator(
    value: Expr | Formula, points: NDArray, mesh: Mesh, t: float
) -> Callable[[NDArray], NDArray]:
    """The map from cells to the values by cell and by reference point."""
    if not isinstance(value, Formula):
        expression = fem.Expression(value, points, comm=mesh.comm)
        return lambda cells: expression.eval(mesh, cells)
    basis = coordinate_element(mesh).tabulate(0, points)[0, :, :, 0]
    function = at_time(value.function, t) if value.timed else value.function

    def evaluate(cells: NDArray) -> NDArray:
        x = mesh.geometry.x.T[:, cell_nodes(mesh)[cells]] @ basis.T
        return evaluate_unchecked(value.name, function, x.reshape(3, -1)).reshape(x.shape[1:])

    return evaluate
