"""Wells, which add fluid at a given u, or remove it at the u that they find.

A well acts on the whole of its cell. A computed flow has that source as a polynomial there, and the
well follows its shape, so that a constant u stays constant.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.data.point_sources import Points
from cdmsgfem.data.points import jacobian_determinants
from cdmsgfem.data.sampling import Sampler, set_cells
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import describe, is_timed
from cdmsgfem.errors import InputError


class Wells(Points):
    """Places, ``rates`` of fluid, and the ``values`` of u in what is injected."""

    def __init__(self, given: Any, sampler: Sampler) -> None:
        entries = _entries(given)
        super().__init__("wells", [entry[:2] for entry in entries], sampler)
        self.values = [self.read("value", k, (*e, 0.0)[2]) for k, e in enumerate(entries)]

    def __str__(self) -> str:
        pairs = zip(self.rates, self.values, strict=True)
        return self._listed([f"{describe(q)} of u = {describe(u)}" for q, u in pairs])


class WellTerms(NamedTuple):
    """The wells' parts of c and f. ``flows`` holds their present rates, and then their values.

    The advective form has the fluid's own divergence ``dilation`` in its reaction. The
    ``turnover`` is the rate at which fluid enters or leaves a cell, over its volume. ``shares``
    has each hit's share of its well.
    """

    reaction: Expr
    source: Expr
    dilation: Expr
    turnover: Expr
    flows: fem.Constant
    shares: NDArray


def well_terms(
    wells: Wells, A: Expr, b: Expr | None, advective: bool, degree: int, timeline: Timeline
) -> WellTerms:
    """For a quadrature of a degree, and a velocity whose divergence may hold them. Collective.

    A screen's rate is shared as that divergence is, or else by the diffusion A.
    """
    sampler, (points, cells, *_) = wells.sampler, wells.hits
    X, weights = basix.make_quadrature(sampler.mesh.basix_cell(), degree)
    touched, place = np.unique(cells, return_inverse=True)
    weights = weights * np.abs(jacobian_determinants(sampler.mesh, touched, X))
    volumes, b = weights.sum(axis=1), None if advective else b
    divergence = None if b is None else sampler.evaluator(ufl.div(b), X)
    densities = fem.Function(sampler.space(0, (6,)))
    flows = fem.Constant(sampler.mesh, np.zeros((2, len(wells.rates))))
    net = (weights * divergence(touched)).sum(axis=1)[place] if divergence else None
    shares = wells.shares(A, None if net is None else np.abs(net))
    read = [wells.reader(each, shares) for each in (wells.rates, wells.values)]

    def fill(t: float) -> None:
        flows.value[:] = rates, values = [each(t) for each in read]
        entering, leaving, carried = (
            np.bincount(place, each[points] * shares, len(touched)) / volumes
            for each in (rates.clip(0), (-rates).clip(0), rates.clip(0) * values)
        )
        total = np.where(entering + leaving > 0, entering + leaving, np.inf)
        mean = (weights * divergence(touched)).sum(axis=1) / volumes if divergence else 0 * volumes
        columns = entering, leaving, carried, leaving / total, carried / total, mean
        set_cells(densities, touched, np.column_stack(columns))
        densities.x.scatter_forward()

    timeline.track([densities, flows], fill, any(map(is_timed, wells.rates + wells.values)))
    entering, leaving, carried, leaving_share, carried_share, mean = densities
    if advective:
        return WellTerms(entering, carried, entering - leaving, entering + leaving, flows, shares)
    shape = 0 if b is None else ufl.div(b) - mean
    reaction, source = leaving - leaving_share * shape, carried + carried_share * shape
    return WellTerms(reaction, source, ufl.as_ufl(0), entering + leaving, flows, shares)


def amounts(wells: Wells, terms: WellTerms, pumped: NDArray, duration: float) -> NDArray:
    """This rank's share of what each well takes out, and then brings in, as losses.

    ``pumped`` is the loss of each owned cell, which its pumps share by their rates.
    """
    (rates, values), (points, cells, *_) = terms.flows.value, wells.hits
    drawn = (-rates).clip(0)[points] * terms.shares
    total = np.bincount(cells, drawn)[cells] if len(cells) else drawn
    taken = pumped[cells] * drawn / np.where(total > 0, total, 1)
    brought = duration * (rates.clip(0) * values)[points] * terms.shares
    return np.concatenate([np.bincount(points, each, len(rates)) for each in (taken, -brought)])


def _entries(given: Any) -> list[Any]:
    if given is None:
        return []
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, Expr) else [None]
    if not all(isinstance(each, list | tuple) and len(each) in (2, 3) for each in entries):
        raise InputError(
            "wells must be a list of (point, rate) or (point, rate, u in what is injected), such "
            "as [((0.3, 0.5), 2.0, 1.0), ((0.7, 0.5), -2.0)]."
        )
    return entries
