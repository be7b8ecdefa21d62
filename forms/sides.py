"""Expressions on one side of a face, in which some symbols take a value from elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import ufl
from ufl import Form, Measure, classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

SIDES = "+-"
OPPOSITE = {"+": "-", "-": "+"}


def with_values(expr: Expr, values: Mapping[Expr, Expr], side: str | None = None) -> Expr:
    """The expression with other values for some Functions or gradients. Other gradients stay.

    With a ``side``, all else is restricted to it. UFL's own ``replace`` cannot mix the two sides.
    """

    @cache
    def visit(node: Expr) -> Expr:
        if node in values:
            return values[node]
        if isinstance(node, classes.MultiIndex | classes.Label | classes.ConstantValue):
            return node
        is_whole = isinstance(node, classes.Grad) or not (
            isinstance(node, classes.Condition) or values.keys() & set(unique_pre_traversal(node))
        )
        if is_whole:
            return node(side) if side else node
        return node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))

    return visit(expr)


@dataclass(frozen=True)
class BothSides:
    """Stands for ds on interior faces: an integrand counts once from each side, times a ``weight``.

    ``values`` gives the symbols' values for a side. It may be limited to one of the ``sides``.
    """

    dS: Measure
    weight: Expr | float
    values: Callable[[str], Mapping[Expr, Expr]]
    sides: str = SIDES

    def __call__(self, tag: int) -> BothSides:
        return self

    def __rmul__(self, integrand: Expr) -> Form:
        weighted = self.weight * integrand
        return sum(with_values(weighted, self.values(side), side) for side in self.sides) * self.dS


def by_tag(values: Mapping[int, Expr], marks: Expr) -> Expr:
    """The value for the tag that ``marks`` has, and zero for any other."""
    return sum(
        (ufl.conditional(abs(marks - tag) < 0.5, value, 0.0) for tag, value in values.items()),
        ufl.as_ufl(0.0),
    )
