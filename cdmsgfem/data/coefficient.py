"""A coefficient on the cells: one value, or one for each region."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.data.borrowed import update
from cdmsgfem.data.formula import Formula, locate
from cdmsgfem.data.sampling import Sampler, chunks, set_cells
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import (
    Shape,
    contains,
    describe,
    inputs_of,
    is_timed,
    key_text,
    read_value,
    shape_of,
)
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.runtime.parallel import anywhere, together


class Coefficient:
    """``values`` by region. ``owner`` gives each cell's place in them, or −1 for zero.

    Reading tries a function of x at the cells' centres. Unless the coefficient is ``timed``,
    ``check`` gets it as it was found there. All is collective.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        domain: Domain,
        sampler: Sampler,
        shapes: list[Shape],
        check: Callable[[Expr], object] | None = None,
    ) -> None:
        self.name, self.sampler = name, sampler
        self.keys = list(given) if isinstance(given, Mapping) else None
        everywhere = np.broadcast_to(np.int32(0), len(sampler.cells))  # which takes no memory
        self.owner = everywhere if self.keys is None else everywhere - 1
        for place, key in enumerate(self.keys or []):
            self.owner[region_cells(name, key, domain, sampler)] = place

        named = [(name, given)]
        if self.keys is not None:
            named = [(f"{name}[{key_text(key)}]", given[key]) for key in self.keys]
        read = [
            read_value(
                label,
                value,
                sampler,
                shapes,
                partial(self._centres, place),
                partial(self._entities, place),
            )
            for place, (label, value) in enumerate(named)
        ]
        self.values = [value for value, _ in read]
        self.shape: Shape = max(map(shape_of, self.values), key=len, default=shapes[0])
        # What the user gave in UFL, and so may mean to change, unlike the Constant made below.
        self.symbolic = [value for value in self.values if isinstance(value, Expr)]
        self.timed = any(map(is_timed, self.values))
        if self.keys is None and isinstance(self.values[0], np.ndarray):
            self.values[0] = fem.Constant(domain.mesh, self.values[0])
        if any(contains(value, ufl.classes.GeometricFacetQuantity) for value in self.symbolic):
            raise InputError(f"{name} is needed inside the cells, so it cannot use a face normal.")
        if check and not self.timed:

            def at_centres() -> Expr:
                function = fem.Function(sampler.space(0, self.shape))
                self.fill_cells(function, 0.0, read)
                return function

            check(self.joined(at_centres))

    def __str__(self) -> str:
        if self.keys is None:
            return describe(self.values[0])
        pairs = zip(self.keys, self.values, strict=True)
        return "; ".join(f"{describe(value)} in {key_text(key)}" for key, value in pairs) or "0"

    def expression(
        self, degree: int, timeline: Timeline | None = None, signed: bool = True
    ) -> Expr:
        """The coefficient in UFL, with functions of x projected on a degree in each cell.

        Degree 0 takes them at the centres. Unless ``signed``, a projection that undershoots zero
        gives way to the cell's mean.
        """
        degree *= any(isinstance(value, Formula) for value in self.values)
        fill = partial(self.project, signed=signed) if degree else self.fill_cells

        def sampled() -> Expr:
            function = fem.Function(self.sampler.space(degree, self.shape))
            (timeline or Timeline()).sample(function, partial(fill, function), self.timed)
            return function

        return self.joined(sampled)

    def joined(
        self,
        sampled: Callable[[], Expr],
        change: Callable[[int, Expr], Expr] = lambda place, value: value,
    ) -> Expr:
        """The values that are UFL, each after a ``change``, and ``sampled()`` for the others."""
        for value in self.symbolic:
            update(inputs_of(value))
            for function in extract_coefficients(value):
                function.x.scatter_forward()
        live = {k: change(k, each) for k, each in enumerate(self.values) if isinstance(each, Expr)}
        if self.keys is None and live:
            return live[0]
        result = sampled()
        owner: Any = self.sampler.cellwise(self.owner) if live else None
        for place, value in live.items():
            if value.ufl_shape != self.shape:
                value = value * ufl.Identity(self.sampler.dim)
            result = ufl.conditional(abs(owner - place) < 0.5, value, result)
        return result

    def fill_cells(self, function: fem.Function, t: float, read: list | None = None) -> None:
        """Numbers, and functions of x at the centres, where they may have been ``read`` already."""
        with together(self.sampler.comm):
            for place, value in enumerate(self.values):
                if isinstance(value, Formula):
                    found = read[place][1] if read else value(self._centres(place), t)
                    value = np.moveaxis(found.reshape(*value.shape, -1), -1, 0)
                elif isinstance(value, np.ndarray):
                    value = value[None]
                else:
                    continue
                if value.shape[1:] != self.shape:
                    value = np.multiply.outer(value, np.eye(self.sampler.dim))
                set_cells(function, self.cells(place), value)
        function.x.scatter_forward()

    def project(self, function: fem.Function, t: float, signed: bool = True) -> None:
        """Numbers, and the projections of functions of x, as ``expression`` describes them."""
        element = function.function_space.element.basix_element
        X, moments = element.points, element.interpolation_matrix
        with together(self.sampler.comm):
            for place, value in enumerate(self.values):
                if isinstance(value, np.ndarray):
                    set_cells(function, self.cells(place), np.multiply.outer(moments.sum(1), value))
                elif isinstance(value, Formula):
                    for run in self.runs(value, self.cells(place), X, t):
                        values = value(self.sampler.points(run, X), t).reshape(-1, len(X))
                        by_component = (values @ moments.T).reshape(-1, len(run) * element.dim)
                        set_cells(function, run, by_component.T)
        if not signed:
            _flatten_undershoots(function)

    def runs(self, formula: Formula, cells: NDArray, X: NDArray, t: float) -> list[NDArray]:
        """Chunks of the cells, unless a value depends on the other points, as by x.max()."""
        runs = chunks(cells, len(X))
        if len(runs) > 1:
            ends = [self.sampler.points(part, X) for part in (runs[0][:16], runs[-1][-16:])]
            if not formula.is_pointwise(ends[0], ends[1], t):
                return [cells]
        return runs

    def cells(self, place: int) -> NDArray:
        """The local cells that one of the values holds in."""
        return self.sampler.cells[slice(None) if self.keys is None else self.owner == place]

    def _entities(self, place: int) -> Entities:
        return Entities(self.cells(place)[:, None])

    def _centres(self, place: int) -> NDArray:
        centres = self.sampler.centres
        return centres if self.keys is None else centres[:, self.cells(place)]


def region_cells(name: str, key: Any, domain: Domain, sampler: Sampler) -> NDArray:
    """The local cells that a name, tag or locator stands for. Collective."""
    if callable(key):
        with together(sampler.comm):
            cells = np.flatnonzero(locate(f"{name}: the {key_text(key)}", key, sampler.centres))
    else:
        try:
            cells = domain.cells(key)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if not anywhere(sampler.comm, len(cells)):
        raise InputError(
            f"{name}: {key_text(key)} matches no cell. A locator must hold at the centres of the "
            "cells."
        )
    return cells


def with_sharp_jumps(value: Expr, sampler: Sampler) -> Expr:
    """The expression with its conditions on x decided once per cell, at the centre. Collective.

    Both sides of a face have the same x, so a jump along the face would not be seen.
    """
    if not contains(value, ufl.classes.Conditional):
        return value
    value, x = expand_derivatives(value), ufl.SpatialCoordinate(sampler.mesh)
    conditions = [
        node
        for node in unique_pre_traversal(value)
        if isinstance(node, ufl.classes.Condition) and contains(node, ufl.SpatialCoordinate)
    ]
    if not conditions:
        return value
    centre = sampler.cellwise(sampler.centres[: sampler.dim].T)
    return ufl.replace(value, {node: ufl.replace(node, {x: centre}) for node in conditions})


def _flatten_undershoots(function: fem.Function) -> None:
    """Keep only the first Legendre polynomial, the constant, in cells where the sum is negative."""
    element = function.function_space.element.basix_element
    X = basix.create_lattice(element.cell_type, 4, basix.LatticeType.equispaced, True)
    basis = element.tabulate(0, np.vstack([X, element.points]))[0, :, :, 0]
    for table in chunks(function.x.array.reshape(-1, element.dim), len(basis)):
        values = basis @ table.T
        table[values.min(axis=0) < -1e-10 * np.abs(values).max(axis=0), 1:] = 0
