"""Σ qₖ δ(x − xₖ) as a polynomial in each cell, so that it is a source like any other."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.linalg import null_space
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.points import Hits, jacobian_determinants, read_points, reference_centre
from cdmsgfem.data.sampling import Sampler, point_text
from cdmsgfem.data.screen import Screen, quadrature_along
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import Value, describe, is_timed, read_value
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import together

LISTED = 4  # sources that a description names one by one


class Points:
    """Points or screens, with ``rates``. ``x`` has the middle of each. All is collective.

    ``hits`` lists the points within owned cells that stand for each place. The cells at a face or a
    vertex share a point there equally.
    """

    def __init__(self, name: str, pairs: list[Any], sampler: Sampler) -> None:
        self.sampler, self._name, self.x = sampler, name, np.zeros((0, 3))
        self.rates: list[Value] = []
        self._screens = {k: x for k, (x, _) in enumerate(pairs) if isinstance(x, Screen)}
        if not pairs:
            return
        along = {k: quadrature_along(name, each, sampler) for k, each in self._screens.items()}
        places = [[place] if np.isscalar(place) else place for place, _ in pairs]
        for k, screen in self._screens.items():
            places[k] = np.add(screen.a, screen.b)[: sampler.dim] / 2
        x = read_points(name, places, sampler.mesh)
        self.x, hits = np.pad(x, ((0, 0), (0, 3 - sampler.dim))), sampler.finder.find(x)
        if not hits.counts.all():
            where = point_text(x[hits.counts.argmin()])
            raise InputError(f"{name}: the point {where} lies outside the mesh.")
        single = ~np.isin(hits.points, list(along))
        rows = [(*(each[single] for each in hits[:3]), 1 / hits.counts[hits.points[single]])]
        rows += [(0 * on.points + k, on.cells, on.X, w) for k, (on, w) in along.items()]
        *found, self._lengths = map(np.concatenate, zip(*rows, strict=True))
        self.hits = Hits(found[0], found[1], found[2], hits.counts)
        self.rates = [self.read("rate", k, q) for k, (_, q) in enumerate(pairs)]

    def places(self) -> list[str]:
        """The points and the screens, as text."""
        x = self.x[:, : self.sampler.dim]
        return [str(self._screens.get(k) or point_text(each)) for k, each in enumerate(x)]

    def matching(self, place: Any) -> list[int]:
        """The numbers of the places that are this screen or this point."""
        if isinstance(place, Screen):
            return [k for k, screen in self._screens.items() if screen == place]
        x = np.ravel(place) if isinstance(place, tuple | list | np.ndarray | float) else np.zeros(4)
        if x.dtype.kind not in "iuf" or len(x) not in (self.sampler.dim, 3):
            return []
        same = np.flatnonzero((self.x == np.pad(x, (0, 3 - len(x)))).all(axis=1))
        return [k for k in same.tolist() if k not in self._screens]

    def shares(self, A: Expr | None = None, by_cell: NDArray | None = None) -> NDArray:
        """Each hit's share of its place's rate.

        On a screen that goes by its length times the diffusion A across it, or by a given amount
        in each hit's cell. Where those vanish all along, it goes by the length alone.
        """
        if not self._screens or (A is None and by_cell is None):
            return self._lengths
        points, cells = self.hits[:2]
        if by_cell is not None:
            piece = np.unique([points, cells], axis=1, return_inverse=True)[1].ravel()
            weights = by_cell / np.bincount(piece, self._lengths)[piece]
        else:
            weights = self._across(A)
        weights = np.where(np.isin(points, list(self._screens)), weights, 1.0) * self._lengths
        totals = self.sampler.comm.allreduce(np.bincount(points, weights, len(self.x)))[points]
        return np.divide(weights, totals, out=self._lengths.copy(), where=totals > 0)

    def normals(self) -> dict[int, NDArray]:
        """By the number of each screen, orthonormal directions across it in columns."""
        d = self.sampler.dim
        return {k: null_space(np.subtract(s.b, s.a)[None, :d]) for k, s in self._screens.items()}

    def sampled(self, values: list[Value], t: float) -> NDArray:
        """One value for each place at a time, with zero for those in UFL."""
        found = np.zeros(len(values))
        with together(self.sampler.comm):
            for k, q in enumerate(values):
                if not isinstance(q, Expr):
                    found[k] = q(self.x[k, :, None], t)[0] if isinstance(q, Formula) else q
        return found

    def reader(self, values: list[Value], shares: NDArray) -> Callable[[float], NDArray]:
        """The map from a time to one value of each place. Fields count at the cells' centres."""
        sampler, (points, cells, *_) = self.sampler, self.hits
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
                    found[k] = field(cells[points == k])[:, 0] @ shares[points == k]
            found = sampler.comm.allreduce(found)
            if not np.isfinite(found).all():
                k = np.isfinite(found).argmin()
                raise InputError(f"{self._name}[{k}] is NaN or infinite. Give finite values.")
            return found

        return read

    def read(self, what: str, k: int, given: Any) -> Value:
        """A scalar value of one place."""
        name = f"the {what} of {self._name}[{k}]"
        cells = partial(Entities, np.unique(self.hits.cells[self.hits.points == k])[:, None])
        return read_value(name, given, self.sampler, [()], partial(self._at, k), cells)[0]

    def _across(self, A: Expr) -> NDArray:
        """At each hit, the geometric mean of A's principal values across its screen."""
        d, (points, cells, *_) = self.sampler.dim, self.hits
        values = self.sampler.evaluator(A, reference_centre(self.sampler.mesh))(cells)[:, 0]
        if not A.ufl_shape or d == 1:
            return values.reshape(len(cells))
        normals = np.zeros((len(self.x), d, d - 1))
        for k, frame in self.normals().items():
            normals[k] = frame
        across = normals[points].swapaxes(1, 2) @ values @ normals[points]
        return np.linalg.det(across).clip(0) ** (1 / (d - 1))

    def _listed(self, texts: list[str]) -> str:
        if len(texts) > LISTED:
            return f"{len(texts):,}"
        return "; ".join(f"{text} at {x}" for text, x in zip(texts, self.places(), strict=True))

    def _at(self, k: int) -> NDArray:
        """A point in a column, on the ranks that hold it."""
        return self.x[k, :, None][:, : int(k in self.hits.points)]


class Deltas:
    """Each place's δ as a polynomial of a degree in its cells: ∫ δv = Σ share · v(x) for such v.

    That holds under the quadrature of a ``rule``. ``volumes`` has that of each hit's cell.
    """

    def __init__(self, points: Points, shares: NDArray, degree: int, rule: int) -> None:
        self.hits, self.shares, self._count = points.hits, shares, len(points.x)
        self.V, (_, cells, X, _) = points.sampler.space(degree), points.hits
        element = self.V.element.basix_element
        self._nodes, weights = basix.make_quadrature(element.cell_type, rule)
        basis = element.tabulate(0, self._nodes)[0, :, :, 0]
        self._coefficients, self.volumes = np.zeros((0, element.dim)), np.zeros(0)
        self._weights = np.zeros((0, len(weights)))
        if len(cells):
            weights = weights * np.abs(jacobian_determinants(self.V.mesh, cells, self._nodes))
            masses = np.einsum("cp,pi,pj->cij", weights, basis, basis)
            self._coefficients = np.linalg.solve(masses, element.tabulate(0, X)[0])[..., 0]
            self._weights = weights * (self._coefficients @ basis.T)
            self.volumes = weights.sum(axis=1)

    def fill(self, function: fem.Function, rates: NDArray) -> fem.Function:
        """Make a function in ``V`` the sum of the δ, each times a rate. Collective."""
        amounts = (rates[self.hits.points] * self.shares)[:, None] * self._coefficients
        function.x.array[:] = 0
        np.add.at(function.x.array, self.V.dofmap.list[self.hits.cells], amounts)
        function.x.scatter_forward()
        return function

    def tested(self, u: fem.Function) -> NDArray:
        """∫ δu for each hit, which is u there if its degree is no higher."""
        V = u.function_space
        basis = V.element.basix_element.tabulate(0, self._nodes)[0, :, :, 0]
        return (u.x.array[V.dofmap.list[self.hits.cells]] @ basis.T * self._weights).sum(axis=1)

    def against(self, slopes: NDArray) -> NDArray:
        """From derivatives by the entries of a function in ``V``, those by each hit's amount."""
        return (slopes[self.V.dofmap.list[self.hits.cells]] * self._coefficients).sum(axis=1)

    @cached_property
    def sampled(self) -> fem.Function:
        """The function for the sources whose rates are not in UFL."""
        return fem.Function(self.V)

    def by_place(self, values: NDArray | float) -> NDArray:
        """This rank's part of the means of some values by hit."""
        return np.bincount(self.hits.points, self.shares * values, self._count).astype(float)


class PointSources(Points):
    """Sources of u alone."""

    def __init__(self, given: Any, sampler: Sampler) -> None:
        super().__init__("point_sources", _pairs(given), sampler)

    def __str__(self) -> str:
        return self._listed(list(map(describe, self.rates)))

    def density(self, deltas: Deltas, timeline: Timeline) -> Expr:
        """Σ qₖδₖ. Collective."""
        density = sampled = deltas.sampled

        def sample(t: float) -> None:
            deltas.fill(sampled, self.sampled(self.rates, t))

        timeline.sample(sampled, sample, any(map(is_timed, self.rates)))
        for q in {id(q): q for q in self.rates if isinstance(q, Expr)}.values():
            places = np.array([rate is q for rate in self.rates])
            density += q * deltas.fill(fem.Function(deltas.V), places)
        return density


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
