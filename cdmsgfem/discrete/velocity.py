"""The velocity as a scheme takes it."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.classes import Coefficient, FixedIndex, Indexed
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.data.snapshot import Input
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.divergence import Mender
from cdmsgfem.discrete.raviart_thomas import RaviartThomas
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.runtime.parallel import anywhere, warn

UNCHANGED = 1e-8  # the change of b, over its greatest size, that two evaluations may differ by
OUTCOMES = {
    "kept": "It is kept, and acts as a source in div(bu).",
    "averaged": "Its average around each vertex is kept, and acts as a source in div(bu).",
    "removed": "It is removed.",
}


class SchemeVelocity:
    """The velocity ``b`` in UFL, for a scheme of degree p. All is collective.

    In div(bu), a velocity from Functions outside H(div) ``is_examined``, and mended if its
    divergence is an error of discretisation. ``quadrature_degree`` is the least that keeps a
    conservative b so. ``with_divergence`` is b if its divergence may hold the wells, or else None.
    """

    def __init__(self, data: ProblemData, scheme: Scheme, p: int, timeline: Timeline) -> None:
        self._data = data
        self._mender: Mender | None = None
        # The scheme's own degree keeps its order. But fluxes through faces see the velocity where
        # its projection is worst, and one degree more keeps that error below the scheme's own.
        self.b = data.velocity.expression(p if scheme.continuous else p + 1, timeline)
        elements = [each for value in data.velocity.symbolic for each in _elements(value)]
        traces = [_normal_degree(each) for each in elements]
        self.quadrature_degree = max(traces, default=-p) + p
        self.is_examined = not data.advective and not all(map(_is_in_hdiv, elements))
        if self.is_examined:
            self.b = self._mended(self.b, max(p, 1), max(traces), timeline)
        is_plain = isinstance(self.b, fem.Constant) or not data.velocity.symbolic
        self.with_divergence = None if is_plain else self.b

    def warn(self) -> bool:
        """Warn of a divergence that may be real or an error. Returns whether it did."""
        if self._mender is None or not self._mender.doubt:
            return False
        warn(
            self._data.sampler.comm,
            "velocity has a divergence that mostly cancels between neighbouring cells, and may be "
            f"real or an error of its discretisation. {OUTCOMES[self._mender.doubt]} If the flow "
            "has no divergence, give advective=True. If it has one, give a function of x or a "
            "Raviart-Thomas Function, such as flux().",
        )
        return True

    def _mended(self, b: Expr, degree: int, own_degree: int, timeline: Timeline) -> Expr:
        """The mended field wherever b is what it was mended from, and elsewhere b.

        The timeline mends it again when b has changed. Forms that are used without one, as those of
        ``discretize`` are, then follow the user's own b instead of a stale field.
        """
        sampler, wells = self._data.sampler, self._data.wells
        space = RaviartThomas(sampler, degree)
        rule = degree + 1 + max(degree + 1, own_degree)
        self._mender = mender = Mender(b, space, self._data, rule)
        copies = {each: _twin(each) for each in (*extract_coefficients(b), *extract_constants(b))}
        rates = fem.Constant(sampler.mesh, np.zeros(len(wells.rates) + 1))
        read_rates = (
            wells.reader(wells.rates, wells.shares()) if wells.rates else lambda t: np.zeros(0)
        )
        allowed = fem.Constant(sampler.mesh, -1.0)

        def fill(t: float) -> None:
            for function in extract_coefficients(b):
                function.x.scatter_forward()
            pairs = [(_array(copy), _array(each)) for each, copy in copies.items()]
            pairs.append((rates.value[1:], read_rates(t)))
            if not anywhere(sampler.comm, not all(np.array_equal(*pair) for pair in pairs)):
                return
            allowed.value = -1.0
            if mender.mend(pairs[-1][1]):
                squares = [(values**2).sum(axis=-1).max() for _, values in sampler.in_cells(b)]
                allowed.value = UNCHANGED**2 * sampler.largest(squares)
            else:
                mender.sigma.x.array[:] = 0
            for copy, values in pairs:
                copy[...] = values

        timeline.track([mender.sigma, allowed, rates, *copies.values()], fill, timed=False)
        change = b - ufl.replace(b, copies)
        return ufl.conditional(ufl.dot(change, change) <= allowed, mender.sigma, b)


def _is_in_hdiv(element: Any) -> bool:
    """Basix calls Raviart-Thomas elements on boxes H(curl), so this goes by the Piola map."""
    if element.cell_type == basix.CellType.interval:
        return element.sobolev_space != ufl.L2
    return element.pullback == ufl.contravariant_piola and element.sobolev_space != ufl.L2


def _normal_degree(element: Any) -> int:
    """The degree of b·n on a face."""
    is_rt = not element.is_mixed and element.element_family == basix.ElementFamily.RT
    return element.embedded_superdegree - is_rt


def _array(each: Input) -> NDArray:
    return each.value if isinstance(each, fem.Constant) else each.x.array


def _twin(original: Input) -> Input:
    """A Constant or a Function of the same kind, whose values are NaN and so equal to none."""
    if isinstance(original, fem.Constant):
        return fem.Constant(original.ufl_domain(), np.full_like(original.value, np.nan))
    values = la.vector(original.x.index_map, original.x.block_size)
    values.array[:] = np.nan
    return fem.Function(original.function_space, values)


def _elements(value: Expr) -> list[Any]:
    """Those of the Functions in an expression. Of a mixed Function, only the parts that it uses."""
    found = [value.ufl_element()] if isinstance(value, Coefficient) else []
    for node in unique_pre_traversal(value):
        for function in (each for each in node.ufl_operands if isinstance(each, Coefficient)):
            element = function.ufl_element()
            is_part = isinstance(node, Indexed) and element.is_mixed
            if is_part and isinstance(index := node.ufl_operands[1][0], FixedIndex):
                element = _by_component(element, function.ufl_function_space().ufl_domain())[
                    int(index)
                ]
            found.append(element)
    return found


def _by_component(element: Any, mesh: ufl.Mesh) -> list[Any]:
    if element.is_mixed:
        return [part for each in element.sub_elements for part in _by_component(each, mesh)]
    return [element] * ufl.FunctionSpace(mesh, element).value_size
