"""A coefficient on the cells: one value, or one for each region."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.problem.formula import Formula, locate
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.problem.values import (
    Shape,
    Value,
    contains,
    describe,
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
            self.owner[self._region(domain, key)] = place

        named = [(name, given)]
        if self.keys is not None:
            named = [(f"{name}[{key_text(key)}]", given[key]) for key in self.keys]
        self.values: list[Value] = [
            read_value(label, value, domain.mesh, shapes, partial(self._centres, place))
            for place, (label, value) in enumerate(named)
        ]
        self.shape: Shape = max(map(shape_of, self.values), key=len, default=shapes[0])
        if self.keys is None and isinstance(self.values[0], np.ndarray):
            self.values[0] = fem.Constant(domain.mesh, self.values[0])
        symbolic = [value for value in self.values if isinstance(value, Expr)]
        if any(contains(value, ufl.classes.GeometricFacetQuantity) for value in symbolic):
            raise InputError(f"{name} is needed inside the cells, so it cannot use a face normal.")

    def __str__(self) -> str:
        if self.keys is None:
            return describe(self.values[0])
        pairs = zip(self.keys, self.values, strict=True)
        return "; ".join(f"{describe(value)} in {key_text(key)}" for key, value in pairs) or "0"

    def expression(self, degree: int) -> Expr:
        """The coefficient in UFL, with functions of x sampled at a degree. Collective."""
        live = {k: value for k, value in enumerate(self.values) if isinstance(value, Expr)}
        for value in live.values():
            for function in extract_coefficients(value):
                function.x.scatter_forward()
        if self.keys is None and live:
            return live[0]

        has_formula = any(isinstance(value, Formula) for value in self.values)
        result = self._projected(degree) if has_formula and degree else self._cellwise()
        if live:
            owner = self.sampler.cellwise(self.owner)
            for place, value in live.items():
                if value.ufl_shape != self.shape:
                    value = value * ufl.Identity(self.sampler.dim)
                result = ufl.conditional(abs(owner - place) < 0.5, value, result)
        return result

    def _cellwise(self) -> fem.Function:
        """Numbers, and functions of x at the cells' centres."""
        table = np.zeros((len(self.owner), *self.shape))
        with together(self.sampler.comm):
            for place, value in enumerate(self.values):
                if isinstance(value, Expr):
                    continue
                if isinstance(value, Formula):
                    entries = np.moveaxis(value(self._centres(place)), -1, 0)
                else:
                    entries = value
                if value.shape != self.shape:
                    entries = np.multiply.outer(entries, np.eye(self.sampler.dim))
                table[self.owner == place] = entries
        return self.sampler.cellwise(table)

    def _projected(self, degree: int) -> fem.Function:
        """Numbers and functions of x, projected on the polynomials of each cell."""
        function = fem.Function(self.sampler.space(degree, self.shape))
        with together(self.sampler.comm):
            for place, value in enumerate(self.values):
                cells = self.sampler.cells[self.owner == place]
                if len(cells) and not isinstance(value, Expr):
                    function.interpolate(partial(_rows, value), cells)
        return function

    def _centres(self, place: int) -> NDArray:
        return self.sampler.centres[self.owner == place].T

    def _region(self, domain: Domain, key: Any) -> NDArray:
        label = f"{self.name}: the {key_text(key)}"
        centres = self.sampler.centres.T if callable(key) else np.empty((3, 0))
        with together(self.sampler.comm):
            if callable(key):
                cells = np.flatnonzero(locate(label, key, centres))
        if not callable(key):
            try:
                cells = domain.cells(key)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
        if not anywhere(self.sampler.comm, len(cells)):
            raise InputError(
                f"{self.name}: {key_text(key)} matches no cell. A locator must hold at the "
                "centres of the cells."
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


def _rows(value: NDArray | Formula, x: NDArray) -> NDArray:
    """One row for each component, as DOLFINx interpolates."""
    values = value(x) if isinstance(value, Formula) else value[..., None].repeat(x.shape[1], -1)
    return np.ascontiguousarray(values.reshape(math.prod(value.shape), -1))
