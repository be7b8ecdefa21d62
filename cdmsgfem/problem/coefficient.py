"""A coefficient on the cells: one value, or one for each region."""

from __future__ import annotations

import math
from collections.abc import Mapping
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

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.problem.closeness import warn_of_isclose
from cdmsgfem.problem.formula import Formula, locate
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.problem.timeline import Timeline
from cdmsgfem.problem.values import (
    Shape,
    Value,
    contains,
    describe,
    is_timed,
    key_text,
    read_value,
    shape_of,
)
from cdmsgfem.runtime.parallel import anywhere, together


class Coefficient:
    """Values by region. ``owner`` gives each cell's place in ``values``, or −1 for zero."""

    def __init__(
        self, name: str, given: Any, domain: Domain, sampler: Sampler, shapes: list[Shape]
    ) -> None:
        self.name, self.sampler = name, sampler
        self.keys = list(given) if isinstance(given, Mapping) else None
        self.owner = np.full(len(sampler.cells), 0 if self.keys is None else -1, dtype=np.int32)
        for place, key in enumerate(self.keys or []):
            self.owner[region_cells(name, key, domain, sampler)] = place

        named = [(name, given)]
        if self.keys is not None:
            named = [(f"{name}[{key_text(key)}]", given[key]) for key in self.keys]
        self.values: list[Value] = [
            read_value(label, value, domain.mesh, shapes, partial(self._centres, place))
            for place, (label, value) in enumerate(named)
        ]
        for place, value in enumerate(self.values):
            if isinstance(value, Formula):
                centres, cells = self._centres(place).T, sampler.cells[self.owner == place]
                warn_of_isclose(value.name, value.at_start, centres[:, None], cells, sampler)
        self.shape: Shape = max(map(shape_of, self.values), key=len, default=shapes[0])
        # What the user gave in UFL, and so may mean to change, unlike the Constant made below.
        self.symbolic = [value for value in self.values if isinstance(value, Expr)]
        self.timed = any(map(is_timed, self.values))
        if self.keys is None and isinstance(self.values[0], np.ndarray):
            self.values[0] = fem.Constant(domain.mesh, self.values[0])
        if any(contains(value, ufl.classes.GeometricFacetQuantity) for value in self.symbolic):
            raise InputError(f"{name} is needed inside the cells, so it cannot use a face normal.")

    def __str__(self) -> str:
        if self.keys is None:
            return describe(self.values[0])
        pairs = zip(self.keys, self.values, strict=True)
        return "; ".join(f"{describe(value)} in {key_text(key)}" for key, value in pairs) or "0"

    def expression(
        self, degree: int, timeline: Timeline | None = None, signed: bool = True
    ) -> Expr:
        """The coefficient in UFL, with functions of x sampled at a degree. Collective.

        Unless ``signed``, a projection that undershoots zero gives way to the cell's mean.
        """
        live = {k: value for k, value in enumerate(self.values) if isinstance(value, Expr)}
        for value in live.values():
            for function in extract_coefficients(value):
                function.x.scatter_forward()
        if self.keys is None and live:
            return live[0]

        has_formula = any(isinstance(value, Formula) for value in self.values)
        degree = degree if has_formula else 0
        result = fem.Function(self.sampler.space(degree, self.shape))
        fill = partial(self._project, signed) if degree else self._fill_cells
        (timeline or Timeline()).sample(result, partial(fill, result), self.timed)
        if live:
            owner = self.sampler.cellwise(self.owner)
            for place, value in live.items():
                if value.ufl_shape != self.shape:
                    value = value * ufl.Identity(self.sampler.dim)
                result = ufl.conditional(abs(owner - place) < 0.5, value, result)
        return result

    def _fill_cells(self, function: fem.Function, t: float) -> None:
        """Numbers, and functions of x at the cells' centres."""
        table = np.zeros((len(self.owner), *self.shape))
        with together(self.sampler.comm):
            for place, value in enumerate(self.values):
                if isinstance(value, Expr):
                    continue
                if isinstance(value, Formula):
                    entries = np.moveaxis(value(self._centres(place), t), -1, 0)
                else:
                    entries = value
                if value.shape != self.shape:
                    entries = np.multiply.outer(entries, np.eye(self.sampler.dim))
                table[self.owner == place] = entries
        function.x.array[:] = self.sampler.cellwise(table).x.array

    def _project(self, signed: bool, function: fem.Function, t: float) -> None:
        """Numbers and functions of x, projected on the polynomials of each cell."""
        with together(self.sampler.comm):
            for place, value in enumerate(self.values):
                cells = self.sampler.cells[self.owner == place]
                if len(cells) and not isinstance(value, Expr):
                    function.interpolate(partial(_rows, value, t), cells)
        if not signed:
            _flatten_undershoots(function)

    def _centres(self, place: int) -> NDArray:
        return self.sampler.centres[self.owner == place].T


def region_cells(name: str, key: Any, domain: Domain, sampler: Sampler) -> NDArray:
    """The local cells that a name, tag or locator stands for. Collective."""
    if callable(key):
        label, centres = f"{name}: the {key_text(key)}", sampler.centres
        with together(sampler.comm):
            cells = np.flatnonzero(locate(label, key, centres.T))
        warn_of_isclose(label, key, centres[:, None], sampler.cells, sampler)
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
    centre = sampler.cellwise(sampler.centres[:, : sampler.dim])
    return ufl.replace(value, {node: ufl.replace(node, {x: centre}) for node in conditions})


def _flatten_undershoots(function: fem.Function) -> None:
    """Keep only the first Legendre polynomial, the constant, in cells where the sum is negative."""
    V = function.function_space
    element = V.element.basix_element
    points = basix.create_lattice(element.cell_type, 4, basix.LatticeType.equispaced, True)
    points = np.vstack([points, basix.make_quadrature(element.cell_type, 2)[0]])
    values = function.x.array[V.dofmap.list] @ element.tabulate(0, points)[0, :, :, 0].T
    undershoot = values.min(axis=1) < -1e-10 * np.abs(values).max(axis=1)
    function.x.array[V.dofmap.list[undershoot, 1:]] = 0


def _rows(value: NDArray | Formula, t: float, x: NDArray) -> NDArray:
    """One row for each component, as DOLFINx interpolates."""
    values = value(x, t) if isinstance(value, Formula) else value[..., None].repeat(x.shape[1], -1)
    return np.ascontiguousarray(values.reshape(math.prod(value.shape), -1))
