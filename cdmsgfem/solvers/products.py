"""Products with K = ∂F/∂u that follow from earlier ones, and so need no pass over the matrix.

Each stage starts from a sum of earlier states and slopes, and its solve gives K times its slope.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import add_multiples, largest
from cdmsgfem.discrete.system import System

KEPT = 6  # vectors, which is as many as a step makes
MOST_DRIFT = 16.0  # times the rounding of a product that is taken anew


class Known(NamedTuple):
    """``terms`` adds the sizes of all that went into the product, which its rounding goes with."""

    vector: NDArray
    product: NDArray
    terms: float


class Products:
    """Knows vectors by their identity, so they must not change. All is collective."""

    def __init__(self, system: System) -> None:
        self._system, self._data = system, system.data
        self._known: deque[Known] = deque(maxlen=KEPT)

    def of(self, vector: NDArray) -> NDArray:
        """K times the vector."""
        if known := self._find(vector):
            return known.product
        self.note(vector, product := self._system.derivative(vector))
        return product

    def note(self, vector: NDArray, product: NDArray) -> None:
        """Take a product that came from elsewhere."""
        self._known.append(Known(vector, product, largest(self._system.comm, vector)))

    def sum(self, first: NDArray, *others: tuple[float, NDArray]) -> NDArray:
        """first + Σ w v, whose product is then known if those of its terms are."""
        total, known = add_multiples(first.copy(), others), self._find(first)
        parts = [(w, part) for w, v in others if (part := self._find(v))]
        if known and len(parts) == len(others):
            size = largest(self._system.comm, total)
            terms = size + known.terms + sum(abs(w) * part.terms for w, part in parts)
            if terms <= MOST_DRIFT * size:
                product = add_multiples(known.product.copy(), [(w, x.product) for w, x in parts])
                self._known.append(Known(total, product, terms))
        return total

    def _find(self, vector: NDArray) -> Known | None:
        if self._system.data.differs(self._data, self._system.problem.forms.a):
            self._known.clear()
        self._data = self._system.data
        return next((known for known in self._known if known.vector is vector), None)
