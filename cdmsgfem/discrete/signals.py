"""A few numbers that show how the data vary in time, and are cheap to take at very many times.

A function of (x, t) gives two weighted means over some of its points. A UFL expression gives the
values of its parts that depend on the clock. A Table is known by its breaks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from cdmsgfem.assembly.pointwise import NodalPoints, Pointwise, shaped_like
from cdmsgfem.data.formula import FEWEST_POINTS, Formula
from cdmsgfem.data.table import Table, breaks, check_calendars, recording_lookups
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import Value, contains, is_timed
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.runtime.parallel import together

# The most points at which to watch data that put mass in, another coefficient, and a clock's part.
MASS_POINTS, COEFFICIENT_POINTS, CLOCK_POINTS = 10_000, 200, 8


class Samples(NamedTuple):
    """``values`` by time, by signal and by its two entries, which share one scale.

    ``pieces`` has a number for each time, which changes when the lookup of a Table passes a break.
    """

    values: NDArray
    pieces: NDArray


class Signals:
    """Those of some problems and laws. ``tables`` lists the Tables that stand as values themselves.

    Each rank evaluates the same points. All is collective.
    """

    def __init__(
        self, problems: Sequence[DiscreteProblem], laws: Sequence[Expr], timeline: Timeline
    ) -> None:
        self._sampler, self._clock = problems[0].sampler, timeline.clock
        self.tables: list[Table] = []
        self._functions: dict[tuple, _Watched] = {}
        self._expressions = list(laws)
        for problem in problems if timeline.varies else ():
            for value, points, most in _values_of(problem):
                if isinstance(value, Expr):
                    self._expressions.append(value)
                elif isinstance(value, Formula) and isinstance(value.function, Table):
                    self.tables.append(value.function)
                elif isinstance(value, Formula) and value.timed:
                    x = self._gathered(points, most)
                    self._functions[id(value.function), x.tobytes()] = _Watched(value.function, x)
        self._looked_up = set(self.tables)
        self._of_functions(np.array([timeline.time]))

    @property
    def is_empty(self) -> bool:
        """Whether Tables are all that varies."""
        return not self._functions and not (self._clock is not None and self._clock_parts)

    def at(self, times: NDArray) -> Samples:
        """The signals at some times. One that has no finite value there counts as zero."""
        values, pieces = self._of_functions(times)
        if self._clock is not None and self._clock_parts:
            values = np.concatenate([values, self._of_clock(times)], axis=1)
        return Samples(np.where(np.abs(values) < 1e150, values, 0.0), pieces)

    def _gathered(self, x: NDArray, most: int) -> NDArray:
        """Up to so many of all ranks' points, drawn at random."""
        comm = self._sampler.comm
        share = most / max(comm.allreduce(x.shape[1]), 1)
        if share < 1:
            x = x[:, np.random.default_rng(0).random(x.shape[1]) < share]
        return np.hstack(comm.allgather(x))

    def _of_functions(self, times: NDArray) -> Samples:
        values, pieces = np.zeros((len(times), len(self._functions), 2)), np.zeros(len(times))
        with (
            together(self._sampler.comm),
            np.errstate(all="ignore"),
            recording_lookups() as lookups,
        ):
            for k, t in enumerate(times if self._functions else ()):
                for j, watched in enumerate(self._functions.values()):
                    # A step that gets to this time reports the error, after the earlier frames.
                    with suppress(Exception):
                        values[k, j] = watched.means(t)
                for order, (table, argument) in enumerate(lookups, start=1):
                    ends = (argument.min(), argument.max()) if argument.size > 1 else argument
                    pieces[k] += order * breaks(table).searchsorted(ends, side="right").sum()
                    self._looked_up.add(table)
                lookups.clear()
            check_calendars(self._looked_up)
        return Samples(values, pieces)

    @cached_property
    def _clock_parts(self) -> list[Expr]:
        found = (
            p for e in self._expressions for p in _timed_parts(expand_derivatives(e), self._clock)
        )
        return list(dict.fromkeys(found))

    @cached_property
    def _clock_kernel(self) -> tuple[Pointwise, Callable[[], None], NDArray]:
        """The parts as functions of (t, x), what reads the other Constants, and some points x."""
        mesh, d = self._sampler.mesh, self._sampler.dim
        constants = [
            c for c in extract_constants(ufl.as_vector(self._clock_parts)) if c is not self._clock
        ]
        arguments = np.zeros(1 + d + sum(each.value.size for each in constants))
        z = ufl.Constant(mesh.ufl_domain(), shape=arguments.shape)
        entries = iter([z[k] for k in range(len(arguments))])
        symbols = [self._clock, ufl.SpatialCoordinate(mesh), *constants]
        numbers = {each: shaped_like(each, entries) for each in symbols}
        parts = [ufl.replace(part, numbers) for part in self._clock_parts]

        def read_constants() -> None:
            arguments[1 + d :] = [x for each in constants for x in each.value.ravel()]

        x = self._gathered(self._sampler.centres[:, : self._sampler.owned], 4 * CLOCK_POINTS)
        chosen = np.linspace(0, x.shape[1] - 1, CLOCK_POINTS).astype(int)
        return Pointwise(mesh, parts, arguments, 1 + d), read_constants, x[:d, chosen]

    def _of_clock(self, times: NDArray) -> NDArray:
        kernel, read_constants, x = self._clock_kernel
        read_constants()
        kernel.move_to(NodalPoints(np.zeros((CLOCK_POINTS * len(times), 0))))
        variables = np.vstack([np.repeat(times, CLOCK_POINTS), np.tile(x, len(times))])
        values = kernel(np.ascontiguousarray(variables)).reshape(-1, len(times), CLOCK_POINTS)
        with np.errstate(all="ignore"):
            return (np.where(np.isfinite(values), values, 0.0) @ _weights(x)).swapaxes(0, 1)


class _Watched:
    """A function of (x, t) at fixed points."""

    def __init__(self, function: Callable, x: NDArray) -> None:
        self._function = function
        self._x = np.pad(
            x,
            ((0, 0), (0, max(FEWEST_POINTS - x.shape[1], 0))),
            mode="edge" if x.size else "constant",
        )
        self._weights = _weights(self._x)

    def means(self, t: float) -> Any:
        return self._reduced(self._function(self._x.copy(), t))

    def _reduced(self, value: Any) -> Any:
        """The components of a vector or a tensor count with different weights."""
        count = len(self._weights)
        if isinstance(value, float | int | np.generic):
            return value
        if not isinstance(value, np.ndarray) and len(value) == count:
            value = np.asarray(value)
        if isinstance(value, np.ndarray) and value.shape in ((), (count,)):
            return value @ self._weights if value.ndim else value
        return sum(0.7**k * self._reduced(part) for k, part in enumerate(value))


def _weights(x: NDArray) -> NDArray:
    """Those of the plain mean, and of one that leans to a corner and so sees what only moves."""
    extent = np.ptp(x, axis=1, keepdims=True)
    place = (x - x.min(axis=1, keepdims=True)) / np.where(extent > 0, extent, 1)
    leaning = np.exp(np.array([2.0, 1.3, 0.8])[: len(x)] @ place)
    return np.column_stack([np.full(len(leaning), 1 / len(leaning)), leaning / leaning.sum()])


def _values_of(problem: DiscreteProblem) -> Iterator[tuple[Value, NDArray, int]]:
    """Each value that may depend on time, this rank's points of it, and how many to watch."""
    data, sampler, nowhere = problem.data, problem.sampler, np.zeros((3, 0))
    injected = problem.injected.coefficients if problem.injected else []
    for each in (*data.coefficients, *injected):
        for place, value in enumerate(each.values):
            cells = each.cells(place)
            x = sampler.centres[:, cells[cells < sampler.owned]] if is_timed(value) else nowhere
            yield value, x, MASS_POINTS if each in (data.source, *injected) else COEFFICIENT_POINTS
    for part in data.parts:
        for value in part.values:
            yield value, data.boundary.centres(part.facets)[0], MASS_POINTS
    sources, wells = data.point_sources, data.wells
    at_points = [(sources.rates, sources.x), (wells.rates, wells.x), (wells.values, wells.x)]
    if problem.fluid and problem.injected:
        at_points.append((problem.injected.wells, problem.fluid.problem.data.point_sources.x))
    for values, x in at_points:
        for value, point in zip(values, x, strict=True):
            yield value, nowhere if sampler.comm.rank else point[:, None], 1


def _timed_parts(value: Expr, clock: fem.Constant) -> list[Expr]:
    """The largest scalar parts that depend on the clock, and else only on Constants and x; and
    within those, the largest that do not depend on x.
    """
    terminals = list(traverse_unique_terminals(value))
    if not any(each is clock for each in terminals):
        return []
    inner = [part for each in value.ufl_operands for part in _timed_parts(each, clock)]
    of_place = [
        x for x in terminals if isinstance(x, classes.Coefficient | classes.GeometricQuantity)
    ]
    if not all(isinstance(each, classes.SpatialCoordinate) for each in of_place):
        return inner
    if isinstance(value, classes.Condition):
        value = ufl.conditional(value, 1.0, 0.0)
    if value.ufl_shape or value.ufl_free_indices:
        return inner
    uniform = [part for part in inner if not contains(part, classes.SpatialCoordinate)]
    return [value, *uniform] if of_place else [value]
