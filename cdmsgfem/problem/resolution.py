"""The warning about a source that is too narrow for the mesh."""

from __future__ import annotations

from collections.abc import Callable

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.data.formula import Formula, at_time, evaluate_unchecked
from cdmsgfem.data.points import jacobian_determinants, reference_centre
from cdmsgfem.data.sampling import Sampler, chunks
from cdmsgfem.data.values import contains
from cdmsgfem.runtime.parallel import together, warn

LOST = 0.04  # the error of ∫f, relative to ∫|f|, that draws the warning
MISPLACED = 0.4  # the same for the sum of the cells' errors, in which none cancel
SAMPLES = 2_000_000  # of the finer rule, on all ranks together
MOST_POINTS = 12  # along a side of a cell


def warn_of_narrow_source(source: Coefficient, projection: int, quadrature: int, t: float) -> bool:
    """Warn if a finer quadrature disagrees with the scheme's on ∫f. Collective.

    The scheme projects a function of x on one degree, and integrates UFL with a rule of another.
    """
    sampler, sums = source.sampler, np.zeros(4)
    for place, value in enumerate(source.values):
        in_ufl = isinstance(value, Expr) and contains(value, ufl.SpatialCoordinate)
        if in_ufl or isinstance(value, Formula):
            cells = source.cells(place)
            cells = cells[cells < sampler.owned]
            sums += _compare(value, cells, quadrature if in_ufl else 2 * projection, sampler, t)
    seen, true, misplaced, size = sampler.comm.allreduce(sums)
    narrow = bool(abs(seen - true) > LOST * size or misplaced > MISPLACED * size)
    if narrow:
        warn(
            sampler.comm,
            f"source is not resolved by the mesh: its integral is {seen:.3g} as the scheme samples "
            f"it, but {true:.3g} by a finer rule. Refine the mesh there, or use point_sources.",
        )
    return narrow


def _compare(
    value: Expr | Formula, cells: NDArray, degree: int, sampler: Sampler, t: float
) -> NDArray:
    """∫f by the rule of a degree and by a finer one, Σ|their difference| by cell, and ∫|f|.

    On a large mesh the finer rule goes only to the cells that hold the most of ∫|f|.
    """
    mesh, d = sampler.mesh, sampler.dim
    affordable = (SAMPLES / mesh.topology.index_map(d).size_global) ** (1 / d)
    # Two choices only, since each rule for UFL is compiled.
    along = max(degree // 2 + 2, MOST_POINTS if affordable >= MOST_POINTS else 0)
    rules = [basix.make_quadrature(mesh.basix_cell(), k) for k in (degree, 2 * along - 1)]
    coarse, fine = (_integrator(value, X, weights, sampler, t) for X, weights in rules)
    with together(sampler.comm):
        seen = coarse(cells)
        true, count = seen.copy(), SAMPLES // (len(rules[1][1]) * sampler.comm.size)
        peaks = np.argpartition(-seen[1], count)[:count] if count < len(cells) else slice(None)
        true[:, peaks] = fine(cells[peaks])
    return np.array([seen[0].sum(), true[0].sum(), np.abs(seen - true)[0].sum(), true[1].sum()])


def _integrator(
    value: Expr | Formula, X: NDArray, weights: NDArray, sampler: Sampler, t: float
) -> Callable[[NDArray], NDArray]:
    """The map from cells to ∫f and ∫|f| over each."""
    in_ufl = sampler.evaluator(value, X) if isinstance(value, Expr) else None

    def integrate(cells: NDArray) -> NDArray:
        if in_ufl:
            values = in_ufl(cells)
        else:
            function = at_time(value.function, t) if value.timed else value.function
            values = evaluate_unchecked(value.name, function, sampler.points(cells, X))
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0).reshape(len(cells), -1)
        volumes = np.abs(jacobian_determinants(sampler.mesh, cells, reference_centre(sampler.mesh)))
        return np.array([values @ weights, np.abs(values) @ weights]) * volumes.T

    return lambda cells: np.hstack([np.zeros((2, 0)), *map(integrate, chunks(cells, len(X)))])
