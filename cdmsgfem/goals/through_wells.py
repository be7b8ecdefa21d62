"""How a goal depends on the diffusion through a screen, whose pieces share its rate by that.

With the weights w of the pieces, the shares are s = w / Σw. A goal with the derivatives G by the
shares then changes by Σ s (G − Σ sG) δw / w.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.data.points import reference_centre
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.discrete.fluid import Fluid
from cdmsgfem.discrete.problem import DiscreteProblem


def by_hit(fluid: Fluid, slopes: Callable[[fem.Function], NDArray]) -> NDArray:
    """A carried species' derivatives by each hit of its flow's wells. Collective.

    The first row is by the rate that the hit takes, and the second by its share.
    """
    assert fluid.deltas is not None
    deltas, (rates, injected) = fluid.deltas, fluid.wells.value[:, fluid.deltas.hits.points]
    entering, carried, net = (deltas.against(slopes(each)) for each in fluid.densities)
    stirring = slopes(fluid.turnover)[
        fluid.turnover.function_space.dofmap.list[deltas.hits.cells, 0]
    ]
    by_rate = (rates > 0) * (entering + injected * carried) + net
    by_rate += np.sign(rates) * stirring / deltas.volumes
    return np.array([by_rate, by_rate * rates])


def through_screens(problem: DiscreteProblem, on_shares: NDArray) -> ufl.Form:
    """A form with the derivatives of Σ Gs, for the slopes G by the hits' shares. Collective."""
    assert problem.deltas is not None
    points, sampler, shares = problem.data.point_sources, problem.sampler, problem.deltas.shares
    means = sampler.comm.allreduce(problem.deltas.by_place(on_shares))[points.hits.points]
    form, A = ufl.Form([]), problem.diffusion.A
    for k, normals in points.normals().items():
        weight: Any = A
        if A.ufl_shape:
            frame = fem.Constant(sampler.mesh, normals)
            weight = (
                A[0, 0]
                if sampler.dim == 1
                else ufl.det(frame.T * A * frame) ** (1 / (sampler.dim - 1))
            )
        here = (points.hits.points == k) & (shares > 0)
        cells = points.hits.cells[here]
        present = sampler.evaluator(weight, reference_centre(sampler.mesh))(cells)[:, 0]
        amounts = (shares * (on_shares - means))[here] / np.where(present > 0, present, np.inf)
        form += at_centres(weight, cells, amounts, sampler)
    return form


def at_centres(value: Expr, cells: NDArray, weights: NDArray, sampler: Sampler) -> ufl.Form:
    """The form Σ w f(x) over the centres of some owned cells, which may repeat. Collective."""
    w = sampler.cellwise(np.bincount(cells, weights, len(sampler.cells)).astype(float))
    X, mesh = reference_centre(sampler.mesh), sampler.mesh
    rule = {"quadrature_rule": "custom", "quadrature_points": X, "quadrature_weights": np.ones(1)}
    density = w * value / abs(ufl.JacobianDeterminant(mesh))
    return ufl.conditional(ufl.ne(w, 0), density, 0.0) * ufl.dx(mesh, metadata=rule)
