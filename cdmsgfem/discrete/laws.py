"""The laws m and r, and UFL's derivatives of them, at the nodes of a space.

The schemes take their interpolants, which keeps the order. An equilibrium then holds at each node,
what one species loses another gains exactly, and a residual needs no assembly.
"""

from __future__ import annotations

from collections.abc import Collection
from itertools import product

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.pointwise import Pointwise, entries_of, shaped_like
from cdmsgfem.data.sampling import Sampler, point_text
from cdmsgfem.data.snapshot import Input
from cdmsgfem.data.values import contains
from cdmsgfem.discrete.nodes import NodalData
from cdmsgfem.forms.laws import continued
from cdmsgfem.problem.reactive_transport import ReactiveTransport
from cdmsgfem.runtime.bindings import require
from cdmsgfem.runtime.parallel import together

STORED, RATES = range(2)


class NodalLaws:
    """The laws of a model, without m if it is ``steady``. All is collective.

    Arrays are by species and by owned node. The laws of the ``continued`` species are made
    continuous for species of the ``sizes``, which the caller sets in place, and the ``ramped`` ones
    decide a conditional. ``curved`` lists the species whose own law is nonlinear in themselves.
    ``places`` has the (law, i, j) of each derivative that does not vanish, and ``inputs`` the
    user's Constants and Functions.
    """

    def __init__(
        self, model: ReactiveTransport, V: fem.FunctionSpace, sampler: Sampler, steady: bool
    ) -> None:
        self._V, self._sampler, self._names = V, sampler, list(model.species)
        symbols, count = list(model.symbols.values()), len(model.species)
        laws = ({} if steady else model.stored), model.rates
        terms = [
            expand_derivatives(law.get(n, classes.Zero())) for law in laws for n in self._names
        ]
        nodes = [node for term in terms for node in unique_pre_traversal(term)]
        self.inputs: list[Input] = [n for n in nodes if isinstance(n, fem.Constant | fem.Function)]
        self.stores = [name in laws[STORED] for name in self._names]
        self.acts_on = [any(name in law for law in laws) for name in self._names]

        # The compiled laws see one vector: the species, the data of a point, sizes and Constants.
        parts = list(dict.fromkeys(p for term in terms for p in _varying_parts(term, symbols)))
        self._constants = list(dict.fromkeys(c for t in terms for c in extract_constants(t)))
        numbers = [entries_of(part) for part in parts]
        self._data = NodalData([x for each in numbers for x in each], V, sampler, by_cell=True)
        ends = np.cumsum([count, sum(map(len, numbers)), count])
        self._arguments = np.ones(ends[-1] + sum(each.value.size for each in self._constants))
        _, _, self.sizes, self._uniform = np.split(self._arguments, ends)
        z = ufl.Constant(V.mesh.ufl_domain(), shape=self._arguments.shape)
        entries = iter([z[k] for k in range(len(self._arguments))])
        variables = [ufl.variable(next(entries)) for _ in symbols]
        by_data = {part: shaped_like(part, entries) for part in parts}
        sizes = {symbol: next(entries) for symbol in symbols}
        by_constant = {each: shaped_like(each, entries) for each in self._constants}
        by_variable = dict(zip(symbols, variables, strict=True))

        made = [continued(ufl.replace(term, by_data | by_constant), sizes) for term in terms]
        values = [ufl.replace(each.law, by_variable) for each in made]
        changed = set[Expr]().union(*(each.changed for each in made))
        self.ramped = np.array([any(_has(x, [s]) for m in made for x in m.ramps) for s in symbols])
        slopes = {
            (kind, i, j): expand_derivatives(ufl.diff(values[kind * count + i], variables[j]))
            for kind, i, j in product((STORED, RATES), range(count), range(count))
        }
        slopes = {place: x for place, x in slopes.items() if not isinstance(x, classes.Zero)}
        self.places, self.continued = list(slopes), np.array([s in changed for s in symbols])
        arguments = {place: set(unique_pre_traversal(x)) for place, x in slopes.items()}
        self.curved = sorted(
            {i for (_, i, j), x in arguments.items() if i == j and variables[i] in x}
        )
        switches = any(isinstance(n, classes.Condition) and _has(n, symbols) for n in nodes)
        self.is_linear = not (switches or any(set(variables) & x for x in arguments.values()))
        self._values = Pointwise(V.mesh, list(map(strip_variables, values)), self._arguments, count)
        self._slopes = Pointwise(
            V.mesh, list(map(strip_variables, slopes.values())), self._arguments, count
        )
        self._kernels = [self._values, self._slopes]
        ramps = [x for each in made[count:] for x in each.ramps]
        if ramps := [strip_variables(ufl.replace(x, by_variable)) for x in dict.fromkeys(ramps)]:
            self._kernels.append(Pointwise(V.mesh, ramps, self._arguments, count))
        self.has_switches = bool(ramps)
        self._varies_in_space = bool(parts)
        self.follow()
        if not parts:
            self._take_points()

    def follow(self) -> None:
        """Take the present values of the inputs."""
        if self._constants:
            np.concatenate([each.value.ravel() for each in self._constants], out=self._uniform)
        if self._varies_in_space:
            self._take_points()

    def _take_points(self) -> None:
        points = self._data.points()
        for kernel in self._kernels:
            kernel.move_to(points)

    def values(self, u: NDArray) -> NDArray:
        """m(u) and r(u)."""
        return self._values(u).reshape(2, *u.shape)

    def slopes(self, u: NDArray) -> dict[tuple[int, int, int], NDArray]:
        """∂mᵢ/∂uⱼ and ∂rᵢ/∂uⱼ, by their ``places``."""
        return dict(zip(self.places, self._slopes(u), strict=True))

    def switches(self, u: NDArray) -> NDArray:
        """A row for each conditional in r: 1 or 0 as it holds or not, and between on its ramp."""
        return self._kernels[2](u)

    def follow_law(
        self, i: int, u: NDArray, step: float, slopes: tuple[NDArray, NDArray], change: NDArray
    ) -> None:
        """Adjust Newton's change Δ of a species, in place, to the curve of its own law.

        With g = m − step r, the equations are nearly linear in φ(u) = αu + g(u), whose inverse has
        a bounded slope even where g has none. So φ gets the change (α + g′)Δ that the ``slopes``
        α and g′ predict.
        """
        law, reach = self._values, 2 * self.sizes[i]
        require(all(len(x) == law.nodes for x in (*slopes, change)), "a value at each node")
        law.loops.follow_law(law.structure, i, law.checked(u), step, *slopes, reach, change)

    def may_grow(self, u: NDArray, storage: NDArray, reaction: NDArray, rate: float) -> NDArray:
        """The nodes at which (s + ∂m/∂u) v′ = (∂r/∂u − c) v may grow faster than a rate."""
        law, count, marks = self._slopes, len(u), np.empty(u.shape[1], dtype=np.uint8)
        places = np.array([(kind * count + i) * count + j for kind, i, j in self.places], np.int64)
        arrays = map(law.checked, (u, storage, reaction))
        law.loops.mark_growth(law.structure, places, *arrays, rate, marks)
        return np.flatnonzero(marks)

    def fault(self, u: NDArray) -> str:
        """Which law has no finite value at u, and where; or nothing."""
        wrong, found = np.argwhere(~np.isfinite(self.values(u))), ""
        with together(self._sampler.comm):
            if len(wrong):
                kind, i, node = wrong[0]
                x = point_text(self._V.tabulate_dof_coordinates()[node, : self._sampler.dim])
                there = ", ".join(
                    f"{n} = {c:.3g}" for n, c in zip(self._names, u[:, node], strict=True)
                )
                law = f"{('stored', 'rates')[kind]}[{self._names[i]!r}]"
                found = f"{law} is NaN or infinite at {x}, where {there}."
        return max(self._sampler.comm.allgather(found))


def _has(value: Expr, symbols: Collection[Expr]) -> bool:
    return not set(symbols).isdisjoint(unique_pre_traversal(value))


def _varying_parts(term: Expr, symbols: Collection[Expr]) -> list[Expr]:
    """The largest parts of a term that vary in space, but hold no species."""
    if not contains(term, (classes.Coefficient, classes.GeometricQuantity)):
        return []
    if _has(term, symbols) or (not isinstance(term, classes.Condition) and term.ufl_free_indices):
        return [part for each in term.ufl_operands for part in _varying_parts(each, symbols)]
    return [term]
