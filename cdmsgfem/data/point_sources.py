"""Σ qₖ δ(x − xₖ) as a polynomial in each cell, so that it is a source like any other."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.data.formula import Formula
from cdmsgfem.data.points import jacobian_determinants, read_points
from cdmsgfem.data.sampling import Sampler, point_text
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import Places, Value, describe, is_timed, read_value
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import together

LISTED = 4  # sources that a description names one by one


class PointSources:
    """Places and rates. A source on a face or a vertex is shared equally by the cells there."""

    def __init__(self, given: Any, sampler: Sampler) -> None:
        self._sampler, mesh = sampler, sampler.mesh
        self._x = np.zeros((0, 3))
        self.rates: list[Value] = []
        pairs = _pairs(given)
        if not pairs:
            return
        places = [[place] if np.isscalar(place) else place for place, _ in pairs]
        x = read_points("point_sources", places, mesh)
        self._x = np.pad(x, ((0, 0), (0, 3 - sampler.dim)))
        self._hits = sampler.finder.find(x)
        if not self._hits.counts.all():
            where = point_text(x[self._hits.counts.argmin()])
            raise InputError(f"point_sources: the point {where} lies outside the mesh.")
        self.rates = [
            read_value(f"the rate of point_sources[{k}]", q, sampler, [()], partial(self._at, k))[0]
            for k, (_, q) in enumerate(pairs)
        ]

    def __str__(self) -> str:
        if len(self.rates) > LISTED:
            return f"{len(self.rates):,}"
        pairs = zip(self.rates, self._x[:, : self._sampler.dim], strict=True)
        return "; ".join(f"{describe(q)} at {point_text(x)}" for q, x in pairs)

    def density(self, degree: int, quadrature_degree: int, timeline: Timeline) -> Expr | int:
        """The f with ∫ fv = Σ qₖ v(xₖ) for all v of a degree, under a quadrature. Collective."""
        if not self.rates:
            return 0
        V = self._sampler.space(degree)
        deltas, dofs = self._deltas(V, quadrature_degree), V.dofmap.list[self._hits.cells]

        def fill(function: fem.Function, rates: NDArray) -> fem.Function:
            function.x.array[:] = 0
            np.add.at(function.x.array, dofs, rates[self._hits.points, None] * deltas)
            function.x.scatter_forward()
            return function

        density = sampled = fem.Function(V)

        def sample(t: float) -> None:
            fill(sampled, self._sampled_rates(t))

        timeline.sample(sampled, sample, any(map(is_timed, self.rates)))
        for q in {id(q): q for q in self.rates if isinstance(q, Expr)}.values():
            density += q * fill(fem.Function(V), np.array([rate is q for rate in self.rates]))
        return density

    def _deltas(self, V: fem.FunctionSpace, quadrature_degree: int) -> NDArray:
        """For each hit, the coefficients M⁻¹φ(xₖ) of its share, with the cell's mass matrix M."""
        points, cells, X, counts = self._hits
        element = V.element.basix_element
        if len(cells) == 0:
            return np.zeros((0, element.dim))
        nodes, weights = basix.make_quadrature(element.cell_type, quadrature_degree)
        basis = element.tabulate(0, nodes)[0, :, :, 0]
        weights = weights * np.abs(jacobian_determinants(V.mesh, cells, nodes))
        masses = np.einsum("cp,pi,pj->cij", weights, basis, basis)
        return np.linalg.solve(masses, element.tabulate(0, X)[0])[..., 0] / counts[points, None]

    def _sampled_rates(self, t: float) -> NDArray:
        """The rates at a time, with zero for those in UFL."""
        rates = np.zeros(len(self.rates))
        with together(self._sampler.comm):
            for k, q in enumerate(self.rates):
                if not isinstance(q, Expr):
                    rates[k] = q(self._x[k, :, None], t)[0] if isinstance(q, Formula) else q
        return rates

    def _at(self, k: int) -> Places:
        cells = self._hits.cells[self._hits.points == k][:1]
        return np.repeat(self._x[k, :, None], len(cells), axis=1), cells


def _pairs(given: Any) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return list(given.items())
    pairs = list(given) if isinstance(given, Iterable) and not isinstance(given, Expr) else [None]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(
            "point_sources must be a list of pairs (point, rate), such as [((0.3, 0.5), 2.0)]."
        )
    return pairs
