"""Wells, which add fluid at a given u, or remove it at the u that they find.

A well acts on the whole of its cell. A computed flow has that source as a polynomial there, and the
well follows its shape, so that a constant u stays constant.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.data.point_sources import Points
from cdmsgfem.data.points import jacobian_determinants, reference_centre
from cdmsgfem.data.sampling import Sampler, set_cells
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import Value, describe, is_timed
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import together


class Wells(Points):
    """Places, ``rates`` of fluid, and the ``values`` of u in what is injected."""

    def __init__(self, given: Any, sampler: Sampler) -> None:
        entries = _entries(given)
        super().__init__("wells", [entry[:2] for entry in entries], sampler)
        self.values = [self._read("value", k, (*e, 0.0)[2]) for k, e in enumerate(entries)]

    def __str__(self) -> str:
        pairs = zip(self.rates, self.values, strict=True)
        return self._listed([f"{describe(q)} of u = {describe(u)}" for q, u in pairs])

    def reader(self, values: list[Value]) -> Callable[[float], NDArray]:
        """The map from a time to one value of each well. Both are collective."""
        sampler, (points, cells, _, counts) = self.sampler, self.hits
        centre = reference_centre(sampler.mesh)
        constants = {k: q for k, q in enumerate(values) if isinstance(q, fem.Constant)}
        fields = {
            k: sampler.evaluator(q, centre)
            for k, q in enumerate(values)
            if isinstance(q, Expr) and k not in constants
        }

        def read(t: float) -> NDArray:
            found = self.sampled(values, t)
            found[list(constants)] = [q.value for q in constants.values()]
            found = found if sampler.comm.rank == 0 else np.zeros(len(values))
            with together(sampler.comm):
                for k, field in fields.items():
                    here = cells[(points == k) & (cells < sampler.owned)]
                    found[k] = field(here).sum() / counts[k]
            found = sampler.comm.allreduce(found)
            if not np.isfinite(found).all():
                k = np.isfinite(found).argmin()
                raise InputError(f"wells[{k}] is NaN or infinite. Give finite values.")
            return found

        return read


class WellTerms(NamedTuple):
    """The wells' parts of c and f. ``flows`` holds their present rates, and then their values.

    The advective form has the fluid's own divergence ``dilation`` in its reaction. The
    ``turnover`` is the rate at which fluid enters or leaves a cell, over its volume.
    """

    reaction: Expr
    source: Expr
    dilation: Expr
    turnover: Expr
    flows: fem.Constant


def well_terms(
    wells: Wells, b: Expr | None, advective: bool, degree: int, timeline: Timeline
) -> WellTerms:
    """For a quadrature of a degree, and a velocity whose divergence may hold them. Collective."""
    sampler, (points, cells, _, counts) = wells.sampler, wells.hits
    X, weights = basix.make_quadrature(sampler.mesh.basix_cell(), degree)
    touched, place = np.unique(cells, return_inverse=True)
    weights = weights * np.abs(jacobian_determinants(sampler.mesh, touched, X))
    volumes, b = weights.sum(axis=1), None if advective else b
    divergence = None if b is None else sampler.evaluator(ufl.div(b), X)
    densities = fem.Function(sampler.space(0, (6,)))
    flows = fem.Constant(sampler.mesh, np.zeros((2, len(wells.rates))))
    read = [wells.reader(each) for each in (wells.rates, wells.values)]

    def fill(t: float) -> None:
        flows.value[:] = rates, values = [each(t) for each in read]
        entering, leaving, carried = (
            np.bincount(place, (each / counts)[points], len(touched)) / volumes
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
        return WellTerms(entering, carried, entering - leaving, entering + leaving, flows)
    shape = 0 if b is None else ufl.div(b) - mean
    reaction, source = leaving - leaving_share * shape, carried + carried_share * shape
    return WellTerms(reaction, source, ufl.as_ufl(0), entering + leaving, flows)


def amounts(wells: Wells, flows: NDArray, pumped: NDArray, duration: float) -> NDArray:
    """This rank's share of what each well takes out, and then brings in, as losses.

    ``pumped`` is the loss of each owned cell, which its pumps share by their rates.
    """
    (rates, values), (points, cells, _, counts) = flows, wells.hits
    points, cells = (each[cells < len(pumped)] for each in (points, cells))
    drawn = ((-rates).clip(0) / counts)[points]
    total = np.bincount(cells, drawn)[cells] if len(cells) else drawn
    taken = pumped[cells] * drawn / np.where(total > 0, total, 1)
    brought = duration * (rates.clip(0) * values / counts)[points]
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
