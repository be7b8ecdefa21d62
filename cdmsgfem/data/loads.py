"""Sources and boundary fluxes that let in their mass, even if they are narrower than a cell.

Where a ``Search`` finds that the scheme's quadrature misses the mass, the function gives way to the
polynomial with its moments. Everywhere else it stays as it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from cdmsgfem.data.boundary import Boundary
from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.interpreter import Interpreted
from cdmsgfem.data.patches import Patches
from cdmsgfem.data.sampling import Sampler, face_rule, quadrature, set_cells
from cdmsgfem.data.search import Corrections, Search
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.data.timeline import Fill, Timeline
from cdmsgfem.data.traces import FaceFunction
from cdmsgfem.data.values import contains, inputs_of
from cdmsgfem.runtime.parallel import anywhere, together

# The operators that can make a narrow feature of a wide one. Quotients and powers can too.
SHARPENING = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Condition,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
)


@dataclass(frozen=True)
class Loads:
    """Puts loads into UFL for a scheme of some degree and quadrature. All is collective.

    Loads that are not ``signed``, such as a Robin h, stay non-negative under that quadrature.
    """

    sampler: Sampler
    degree: int
    quadrature_degree: int
    timeline: Timeline
    signed: bool = True

    def source(self, source: Coefficient) -> Expr:
        """f, with functions of x projected on the scheme's degree, and at least on 1."""
        sampler = self.sampler

        def owned(place: int) -> NDArray:
            cells = source.cells(place)
            return cells[cells < sampler.owned]

        def sampled() -> Expr:
            formulas = {k: f for k, f in enumerate(source.values) if isinstance(f, Formula)}
            function = fem.Function(sampler.space(max(self.degree, 1) if formulas else 0))
            fills: list[Fill] = [
                partial(source.project if formulas else source.fill_cells, function)
            ]
            for place, formula in formulas.items():
                element, cells = function.function_space.element.basix_element, owned(place)
                means = element.interpolation_matrix[0]
                weights = means / means.sum() * quadrature(element.cell_type, 1)[1].sum()
                store = partial(_store_in_cells, function, cells)
                fills += self._corrector(formula, cells, None, (element.points, weights), store)
            self.timeline.sample(function, partial(_run, fills), source.timed)
            return function

        return source.joined(sampled, lambda k, value: self._in_ufl(value, owned(k), None))

    def on_boundary(self, boundary: Boundary, kind: str, entry: int = 0) -> dict[int, Expr]:
        """One entry of a condition's values, by tag."""
        sampler, found = self.sampler, {}
        if sampler.dim == 1:
            return boundary.expressions(kind, self.degree, self.timeline, entry)
        sampled = None
        for part in boundary.parts[kind]:
            value, (cells, sides) = part.values[entry], sampler.faces(part.facets)
            if isinstance(value, Expr):
                found[part.tag] = self._in_ufl(value, cells, sides)
                continue
            sampled = sampled or FaceFunction(sampler, self.degree)
            store = partial(_store_on_faces, sampled, cells, sides)
            fills = [sampled.projector(value, cells, sides)]
            fills += self._corrector(
                value, cells, sides, face_rule(sampler.mesh, sampled.rule), store
            )
            self.timeline.sample(sampled.function, partial(_run, fills), value.timed)
            found[part.tag] = sampled.expression
        return found

    def _corrector(
        self,
        formula: Formula,
        cells: NDArray,
        sides: NDArray | None,
        rule: tuple[NDArray, NDArray],
        store: Callable[[Corrections], None],
    ) -> Iterator[Fill]:
        """The fill that corrects a formula's projection, unless it cannot be searched."""
        if formula.is_uniform:
            return
        patches = Patches(self.sampler, cells, sides, self.degree)
        with together(self.sampler.comm):
            first, last = map(patches.centres, _ends(len(cells)))
            is_pointwise = formula.is_pointwise(first, last, self.timeline.time)
        if anywhere(self.sampler.comm, not is_pointwise):
            return
        search = Search(patches, rule, self.degree, self.quadrature_degree, self.signed)
        yield lambda t: store(
            search.corrections(lambda x: _finite(formula.unchecked(x, t)), in_part=True)
        )

    def _in_ufl(self, value: Expr, cells: NDArray, sides: NDArray | None) -> Expr:
        """Constants and Functions that scale a narrow shape stay outside it, and so stay live."""
        if not _may_be_narrow(value):
            return value
        inner = partial(self._in_ufl, cells=cells, sides=sides)
        operands = value.ufl_operands
        if not inputs_of(value):
            return self._corrected(value, cells, sides)
        if self.signed and isinstance(value, classes.Sum):
            return sum(map(inner, operands))
        if isinstance(value, classes.Division) and not _has_x(operands[1]):
            return inner(operands[0]) / operands[1]
        is_choice = isinstance(value, classes.Conditional) and not any(map(_has_x, operands[1:]))
        if self.signed and is_choice:
            share = self._corrected(ufl.conditional(operands[0], 1.0, 0.0), cells, sides)
            return share * operands[1] + (1 - share) * operands[2]
        factors = list(_factors(value))
        if scales := [each for each in factors if not _has_x(each)]:
            return math.prod(scales) * inner(math.prod(filter(_has_x, factors)))
        return self._corrected(value, cells, sides)

    def _corrected(self, value: Expr, cells: NDArray, sides: NDArray | None) -> Expr:
        """The expression, or a polynomial where its mass is missed."""
        sampler, in_numpy, inputs = self.sampler, Interpreted(value), inputs_of(value)
        patches = Patches(sampler, cells, sides, self.degree, in_numpy.extra)
        rule = quadrature(patches.shape, self.quadrature_degree)
        search = Search(patches, rule, self.degree, self.quadrature_degree, self.signed)
        seen = Snapshot(inputs, sampler.comm)
        first = search.corrections(lambda fields: _finite(in_numpy(fields)))
        if not inputs and not anywhere(sampler.comm, len(first.rows)):
            return value

        if sides is None:
            holders = expressions = [fem.Function(sampler.space(k)) for k in (0, self.degree)]
            stores = [partial(_store_in_cells, each, cells) for each in holders]
        else:
            on_faces = [FaceFunction(sampler, k) for k in (0, self.degree)]
            holders, expressions = [f.function for f in on_faces], [f.expression for f in on_faces]
            stores = [partial(_store_on_faces, each, cells, sides) for each in on_faces]

        def store(found: Corrections) -> None:
            for function in holders:
                function.x.array[:] = 0
            stores[0](found._replace(coefficients=np.ones((len(found.rows), 1))))
            stores[1](found)

        was_changing = False

        def fill(t: float) -> None:
            """Only data that change at stage after stage are searched in part."""
            nonlocal seen, was_changing
            before, seen = seen, seen.retaken()
            if (changed := seen.differs(before)) or was_changing:
                in_part = changed and was_changing
                store(search.corrections(lambda fields: _finite(in_numpy(fields)), in_part))
            was_changing = changed

        store(first)
        if inputs:
            self.timeline.track(holders, fill, timed=False)
        return ufl.conditional(expressions[0] > 0.5, expressions[1], value)


def _store_in_cells(function: fem.Function, cells: NDArray, found: Corrections) -> None:
    missing = function.function_space.element.space_dimension - found.coefficients.shape[1]
    set_cells(function, cells[found.rows], np.pad(found.coefficients, ((0, 0), (0, missing))))
    function.x.scatter_forward()


def _store_on_faces(into: FaceFunction, cells: NDArray, sides: NDArray, found: Corrections) -> None:
    into.set(cells[found.rows], sides[found.rows], found.coefficients @ into.legendre.T)


def _run(fills: list[Fill], t: float) -> None:
    for fill in fills:
        fill(t)


def _ends(count: int) -> tuple[NDArray, NDArray]:
    rows = np.arange(count)
    return rows[: min(count // 2, 16)], rows[max(count // 2, count - 16) :]


def _finite(values: NDArray) -> NDArray:
    """A singular point has no mass."""
    values = values.reshape(-1)
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _has_x(value: Expr) -> bool:
    return contains(value, classes.SpatialCoordinate)


def _factors(value: Expr) -> Iterator[Expr]:
    if isinstance(value, classes.Product):
        for operand in value.ufl_operands:
            yield from _factors(operand)
    else:
        yield value


def _may_be_narrow(value: Expr) -> bool:
    """Whether x enters by more than sums, products, low powers, sines and cosines."""
    with_x: set[Expr] = set()
    for node in unique_post_traversal(value):
        operands = node.ufl_operands
        if not (isinstance(node, classes.SpatialCoordinate) or with_x.intersection(operands)):
            continue
        with_x.add(node)
        if isinstance(node, classes.Power):
            exponent = operands[1]
            if not (isinstance(exponent, classes.ScalarValue) and float(exponent) in range(5)):
                return True
        elif isinstance(node, classes.Division):
            if operands[1] in with_x:
                return True
        elif isinstance(node, SHARPENING) and not isinstance(node, classes.Sin | classes.Cos):
            return True
    return False
