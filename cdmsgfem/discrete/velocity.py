"""The velocity as a scheme takes it."""

from __future__ import annotations

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from cdmsgfem.data.timeline import Timeline
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.problem.divergence import warn_of_divergence


class SchemeVelocity:
    """The velocity ``b`` in UFL, for a scheme of degree p. All is collective.

    ``quadrature_degree`` is the least that keeps a conservative b so. ``with_divergence`` is b if
    its divergence may hold the wells, and otherwise None.
    """

    def __init__(self, data: ProblemData, scheme: Scheme, p: int, timeline: Timeline) -> None:
        self._data = data
        # The scheme's own degree keeps its order. But fluxes through faces see the velocity where
        # its projection is worst, and one degree more keeps that error below the scheme's own.
        self.b = b = data.velocity.expression(p if scheme.continuous else p + 1, timeline)
        is_plain = isinstance(b, fem.Constant) or not data.velocity.symbolic
        self.with_divergence = None if is_plain else b
        exact = [
            function.ufl_element().embedded_superdegree - 1 + p
            for value in data.velocity.symbolic
            for function in extract_coefficients(value)
            if function.ufl_element().sobolev_space == ufl.HDiv
        ]
        self.quadrature_degree = max(exact, default=0)

    def warn(self) -> bool:
        """Warn of a divergence that is not meant. Returns whether it did."""
        data = self._data
        return not (data.advective or data.wells.rates) and warn_of_divergence(
            self.b, data.velocity
        )
