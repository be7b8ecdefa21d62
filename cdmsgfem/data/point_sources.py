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

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.points import jacobian_determinants, read_points
from cdmsgfem.data.sampling import Sampler, point_text
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import Value, describe, is_timed, read_value
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import together

LISTED = 4  # sources that a description names one by one


class Points:
    """Places ``x`` with ``rates``. The cells at a face or a vertex share one there equally."""

    def __init__(self, name: str, pairs: list[Any], sampler: Sampler) -> None:
        self.sampler, self._name, self.x = sampler, name, np.zeros((0, 3))
        self.rates: list[Value] = []
        if not pairs:
            return
        places = [[place] if np.isscalar(place) else place for place, _ in pairs]
        x = read_points(name, places, sampler.mesh)
        self.x, self.hits = np.pad(x, ((0, 0), (0, 3 - sampler.dim))), sampler.finder.find(x)
        if not self.hits.counts.all():
            where = point_text(x[self.hits.counts.argmin()])
            raise InputError(f"{name}: the point {where} lies outside the mesh.")
        self.rates = [self._read("rate", k, q) for k, (_, q) in enumerate(pairs)]

    def places(self) -> list[str]:
        """The points, as text."""
        return [point_text(x) for x in self.x[:, : self.sampler.dim]]

    def sampled(self, values: list[Value], t: float) -> NDArray:
        """One value for each place at a time, with zero for those in UFL. Collective."""
        found = np.zeros(len(values))
        with together(self.sampler.comm):
            for k, q in enumerate(values):
                if not isinstance(q, Expr):
                    found[k] = q(self.x[k, :, None], t)[0] if isinstance(q, Formula) else q
        return found

    def _listed(self, texts: list[str]) -> str:
        if len(texts) > LISTED:
            return f"{len(texts):,}"
        return "; ".join(f"{text} at {x}" for text, x in zip(texts, self.places(), strict=True))

    def _read(self, what: str, k: int, given: Any) -> Value:
        name = f"the {what} of {self._name}[{k}]"
        cells = partial(Entities, self.hits.cells[self.hits.points == k, None])
        return read_value(name, given, self.sampler, [()], partial(self._at, k), cells)[0]

    def _at(self, k: int) -> NDArray:
        """A point in a column, on the ranks that hold it."""
        return self.x[k, :, None][:, : int(k in self.hits.points)]


class PointSources(Points):
    """Sources of u alone."""

    def __init__(self, given: Any, sampler: Sampler) -> None:
        super().__init__("point_sources", _pairs(given), sampler)

    def __str__(self) -> str:
        return self._listed(list(map(describe, self.rates)))

    def density(self, degree: int, quadrature_degree: int, timeline: Timeline) -> Expr | int:
        """The f with ∫ fv = Σ qₖ v(xₖ) for all v of a degree, under a quadrature. Collective."""
        if not self.rates:
            return 0
        V = self.sampler.space(degree)
        deltas, dofs = self._deltas(V, quadrature_degree), V.dofmap.list[self.hits.cells]

        def fill(function: fem.Function, rates: NDArray) -> fem.Function:
            function.x.array[:] = 0
            np.add.at(function.x.array, dofs, rates[self.hits.points, None] * deltas)
            function.x.scatter_forward()
            return function

        density = sampled = fem.Function(V)

        def sample(t: float) -> None:
            fill(sampled, self.sampled(self.rates, t))

        timeline.sample(sampled, sample, any(map(is_timed, self.rates)))
        for q in {id(q): q for q in self.rates if isinstance(q, Expr)}.values():
            density += q * fill(fem.Function(V), np.array([rate is q for rate in self.rates]))
        return density

    def _deltas(self, V: fem.FunctionSpace, quadrature_degree: int) -> NDArray:
        """For each hit, the coefficients M⁻¹φ(xₖ) of its share, with the cell's mass matrix M."""
        points, cells, X, counts = self.hits
        element = V.element.basix_element
        if len(cells) == 0:
            return np.zeros((0, element.dim))
        nodes, weights = basix.make_quadrature(element.cell_type, quadrature_degree)
        basis = element.tabulate(0, nodes)[0, :, :, 0]
        weights = weights * np.abs(jacobian_determinants(V.mesh, cells, nodes))
        masses = np.einsum("cp,pi,pj->cij", weights, basis, basis)
        return np.linalg.solve(masses, element.tabulate(0, X)[0])[..., 0] / counts[points, None]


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
