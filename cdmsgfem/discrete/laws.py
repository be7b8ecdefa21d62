"""The laws r and m, and UFL's derivatives of them, at the nodes of a space.

The schemes take their interpolants, which keeps the order. An equilibrium then holds at each node,
what one species loses another gains exactly, and a residual needs no assembly.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.vectors import filled, owned_part
from cdmsgfem.data.points import jacobian_determinants, reference_centre
from cdmsgfem.data.sampling import Sampler, point_text
from cdmsgfem.data.snapshot import Input
from cdmsgfem.data.values import contains
from cdmsgfem.forms.laws import continued
from cdmsgfem.problem.reactive_transport import ReactiveTransport
from cdmsgfem.runtime.parallel import together

STORED, RATES = range(2)
INSIDE = 1e-7  # coordinates move by this share towards the centre, so jumps on faces stay sharp


class NodalLaws:
    """Arrays are by species and by owned node. All is collective.

    Powers and quotients of the ``kinked`` species are continued below zero, for species of the
    ``sizes``. ``inputs`` lists the user's Constants and Functions.
    """

    def __init__(
        self, model: ReactiveTransport, V: fem.FunctionSpace, sampler: Sampler, steady: bool
    ) -> None:
        self._V, self._sampler, self._names = V, sampler, list(model.species)
        symbols, laws = list(model.symbols.values()), [{} if steady else model.stored, model.rates]
        self._u = [fem.Function(V) for _ in symbols]
        self.sizes = fem.Constant(V.mesh, np.ones(len(symbols)))
        variables, sizes = (
            list(map(ufl.variable, self._u)),
            dict(zip(symbols, self.sizes, strict=True)),
        )
        nodes = [n for law in laws for term in law.values() for n in unique_pre_traversal(term)]
        self.inputs: list[Input] = [n for n in nodes if isinstance(n, fem.Constant | fem.Function)]
        may_jump = any(map(_may_jump, nodes))
        known = dict(zip(symbols, variables, strict=True)) | (_inside(sampler) if may_jump else {})

        values, slopes, kinked = {}, {}, set[Expr]()
        for kind, law in enumerate(laws):
            for name, term in law.items():
                term, changed = continued(term, sizes)
                i, kinked = self._names.index(name), kinked | changed
                values[kind, i] = ufl.replace(term, known)
                for j, variable in enumerate(variables):
                    slope = expand_derivatives(ufl.diff(values[kind, i], variable))
                    if not isinstance(slope, ufl.classes.Zero):
                        slopes[kind, i, j] = slope
        self.stores = [name in laws[STORED] for name in self._names]
        self.kinked = np.array([symbol in kinked for symbol in symbols])
        switches = [node for node in nodes if isinstance(node, ufl.classes.Condition)]
        unknown = {*symbols, *self._u}
        self.is_linear = not any(
            unknown & set(unique_pre_traversal(each)) for each in (*slopes.values(), *switches)
        )
        self._cells, self._mean = _averaging(V, sampler, may_jump)
        self._values, self._slopes = self._table(values), self._table(slopes)

    def values(self, u: NDArray) -> NDArray:
        """m(u) and r(u)."""
        table = np.zeros((2, *u.shape))
        for place, column in self._values(u).items():
            table[place] = column
        return table

    def slopes(self, u: NDArray, step: float) -> dict[tuple[int, int], NDArray]:
        """Those of ∂mᵢ/∂uⱼ − step ∂rᵢ/∂uⱼ that do not vanish."""
        slopes: dict[tuple[int, int], NDArray] = {}
        for (kind, i, j), column in self._slopes(u).items():
            slopes[i, j] = slopes.get((i, j), 0) + (column if kind == STORED else -step * column)
        return slopes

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

    def _table(self, terms: dict) -> _Table:
        return _Table(terms, self._u, self._sampler, self._cells, self._mean)


class _Table:
    """Evaluates some expressions of the functions in the cells, and averages them at the nodes."""

    def __init__(
        self,
        terms: dict[tuple, Expr],
        functions: Sequence[fem.Function],
        sampler: Sampler,
        cells: NDArray,
        mean: sp.csr_array,
    ) -> None:
        self._functions, self._cells, self._mean = functions, cells, mean
        self._places = [k for k, term in terms.items() if not isinstance(term, ufl.classes.Zero)]
        if self._places:
            V, vector = functions[0].function_space, ufl.as_vector([terms[k] for k in self._places])
            self._evaluate = sampler.evaluator(vector, V.element.interpolation_points)
            self._sums = la.vector(V.dofmap.index_map, len(self._places))

    def __call__(self, u: NDArray) -> dict[tuple, NDArray]:
        if not (count := len(self._places)):
            return {}
        for function, values in zip(self._functions, u, strict=True):
            filled(function, values)
        self._sums.array[:] = (self._mean @ self._evaluate(self._cells).reshape(-1, count)).ravel()
        self._sums.scatter_reverse(la.InsertMode.add)
        columns = owned_part(self._sums).reshape(-1, count).T.copy()
        return dict(zip(self._places, columns, strict=True))


def _may_jump(node: Expr) -> bool:
    if isinstance(node, fem.Function):
        return node.ufl_element().sobolev_space != ufl.H1
    if isinstance(node, ufl.classes.Condition):
        return contains(node, ufl.classes.SpatialCoordinate)
    of_cells = (ufl.classes.GeometricCellQuantity, ufl.classes.CompoundDerivative)
    return isinstance(node, of_cells) and not isinstance(node, ufl.classes.SpatialCoordinate)


def _inside(sampler: Sampler) -> dict[Expr, Expr]:
    x, centres = ufl.SpatialCoordinate(sampler.mesh), sampler.centres[: sampler.dim].T
    return {x: x + INSIDE * (sampler.cellwise(centres) - x)}


def _averaging(
    V: fem.FunctionSpace, sampler: Sampler, may_jump: bool
) -> tuple[NDArray, sp.csr_array]:
    """Some owned cells, and the matrix of the mean by volume over those at each local node.

    Where a law cannot jump, one cell at each node would do.
    """
    cells, nodes = sampler.cells[: sampler.owned], V.dofmap.list[: sampler.owned]
    total = fem.Function(V).x
    if not may_jump:
        cells = cells[_cover(nodes, len(total.array))]
    volumes = np.abs(jacobian_determinants(V.mesh, cells, reference_centre(V.mesh)))
    rows, weights = nodes[cells].ravel(), np.repeat(volumes, nodes.shape[1])
    total.array[:] = np.bincount(rows, weights, len(total.array))
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    entries = weights / total.array[rows], (rows, np.arange(len(rows)))
    return cells, sp.csr_array(entries, (len(total.array), len(rows)))


def _cover(nodes: NDArray, count: int) -> NDArray:
    """Few cells that hold all the nodes, by a greedy choice in rounds.

    A cell is taken if it brings the most new nodes of all cells at each of them.
    """
    is_new, taken = np.ones(count, dtype=bool), np.zeros(len(nodes), dtype=bool)
    left, tiebreak = np.arange(len(nodes)), np.random.default_rng(0).permutation(len(nodes))
    while len(left):
        their = nodes[left]
        new = is_new[their]
        score, best = new.sum(axis=1) * len(nodes) + tiebreak[left], np.zeros(count, dtype=np.int64)
        np.maximum.at(best, their.ravel(), np.repeat(score, their.shape[1]))
        wins = ((best[their] == score[:, None]) | ~new).all(axis=1)
        taken[left[wins & new.any(axis=1)]], is_new[their[wins]] = True, False
        left = left[~wins]
    return taken
