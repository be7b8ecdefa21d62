"""Laws of the species, made continuous wherever a discrete solution may go.

A chemist's c**0.7 has no slope at zero and no value below, and c / (K + c) has a pole at −K. A law
that jumps, as zero-order decay does at c = 0, leaves an implicit step without a root, so it becomes
a ramp. Farther than a small δ from such places, each law stays exactly as it was written.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import ufl
from ufl import classes, conditional, max_value
from ufl.algorithms import expand_derivatives, extract_coefficients, strip_variables
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.forms.sides import with_values

SMALL = 1e-9  # δ, over the size that a power's base, or a condition's sides, take
TINY = 1e-150  # the least δ, whose powers still fit a double


class Continued(NamedTuple):
    """A ``law``, the species whose terms were ``changed``, and its ``ramps`` from 0 to 1."""

    law: Expr
    changed: set[Expr]
    ramps: list[Expr]


def continued(law: Expr, sizes: Mapping[Expr, Expr], of_flux: bool = False) -> Continued:
    """The law of species of these sizes.

    One that is ``of_flux`` keeps its conditionals, whose jumps are spread by ``without_jumps``. It
    keeps its denominators too, since heads, temperatures and gradients may well be negative.
    """
    changed: set[Expr] = set()
    ramps: list[Expr] = []
    done: dict[Expr, Expr] = {}

    def species_in(value: Expr) -> set[Expr]:
        return set(unique_pre_traversal(value)) & set(sizes)

    def small(x: Expr) -> Expr:
        changed.update(species_in(x))
        # One species at a time too, and none, since the terms of a difference may cancel.
        cases = [{c: size * (c is one) for c, size in sizes.items()} for one in (*sizes, None)]
        cases.append(dict(sizes))
        values = [abs(ufl.replace(x, {c: s + TINY for c, s in case.items()})) for case in cases]
        return SMALL * sum(values) / len(values) + TINY

    def off_pole(d: Expr) -> Expr:
        """A denominator, which undershoots take no lower than half of its value without them."""
        if of_flux:
            return d
        changed.update(species_in(d))
        plain = ufl.replace(d, {c: max_value(c, 0.0) for c in sizes})
        return conditional(ufl.And(ufl.ne(plain, 0), d / plain < 0.5), plain - d, d)

    def power(x: Expr, p: Expr) -> Expr:
        literal = isinstance(p, classes.RealValue)
        if literal and float(p).is_integer():
            return x**p if float(p) > 0 else off_pole(x) ** p
        size = max_value(abs(x), small(x))
        if literal:
            return x * size ** (float(p) - 1) if float(p) > 0 else size**p
        odd = conditional(p > 0, x * size ** (p - 1), size**p)
        return conditional(ufl.And(abs(ufl.sin(math.pi * p)) < 1e-12, p > 0.5), x**p, odd)

    def share(condition: Expr) -> Expr:
        """1 where a condition holds, and 0 where not. The written value stays at equality."""
        first, *rest = condition.ufl_operands
        if not species_in(condition) or isinstance(condition, classes.EQ | classes.NE):
            return conditional(visit(condition), 1.0, 0.0)
        if isinstance(condition, classes.NotCondition):
            return 1 - share(first)
        if isinstance(condition, classes.AndCondition):
            return share(first) * share(rest[0])
        if isinstance(condition, classes.OrCondition):
            return 1 - (1 - share(first)) * (1 - share(rest[0]))
        sign = 1 if isinstance(condition, classes.GT | classes.GE) else -1
        excess = sign * (visit(first) - visit(rest[0]))
        ramp = excess / small(excess) + int(isinstance(condition, classes.GE | classes.LE))
        return conditional(ramp > 0, conditional(ramp < 1, ramp, 1.0), 0.0)

    def blend(condition: Expr, true: Expr, false: Expr) -> Expr:
        """A branch may have no finite value where the other one holds."""
        ramps.append(weight := share(condition))
        between = conditional(weight < 1, false + weight * (true - false), true)
        return conditional(weight > 0, between, false)

    def visit(node: Expr) -> Expr:
        if node._ufl_is_terminal_ or not species_in(node):
            return node
        if node in done:
            return done[node]
        if (
            not of_flux
            and isinstance(node, classes.Conditional)
            and species_in(node.ufl_operands[0])
        ):
            done[node] = blend(node.ufl_operands[0], *map(visit, node.ufl_operands[1:]))
        else:
            x, *others = operands = [visit(each) for each in node.ufl_operands]
            if isinstance(node, classes.Power | classes.Sqrt) and species_in(x):
                done[node] = power(x, others[0] if others else ufl.as_ufl(0.5))
            elif isinstance(node, classes.Ln):
                done[node] = ufl.ln(max_value(abs(x), small(x)))
            elif isinstance(node, classes.Division) and species_in(d := others[0]):
                nothing = ufl.And(ufl.eq(x, 0), ufl.eq(d, 0))  # as in a / (a + b)
                done[node] = x / conditional(nothing, 1.0, off_pole(d))
            else:
                done[node] = node._ufl_expr_reconstruct_(*operands)
        return done[node]

    return Continued(visit(law), changed, ramps)


def without_jumps(law: Expr, variations: Mapping[Expr, Expr]) -> Expr:
    """A law of the flux, in which each jump is spread over what its condition varies in a cell.

    The quadrature points then pass the jump one after the other, and the residual stays continuous.
    A conditional whose branches meet stays exactly as it is. ``variations`` has a vector for each
    species, whose length is the change of that species across a cell.
    """

    def species_in(value: Expr) -> list[Expr]:
        return [each for each in extract_coefficients(value) if each in variations]

    def choice(condition: Expr, true: Expr, false: Expr) -> Expr:
        first, *rest = condition.ufl_operands
        if isinstance(condition, classes.NotCondition):
            return choice(first, false, true)
        if isinstance(condition, classes.AndCondition):
            return choice(first, choice(rest[0], true, false), false)
        if isinstance(condition, classes.OrCondition):
            return choice(first, true, choice(rest[0], true, false))
        sharp = conditional(visit(condition), true, false)
        if isinstance(condition, classes.EQ | classes.NE) or not species_in(condition):
            return sharp
        sign = 1 if isinstance(condition, classes.GT | classes.GE) else -1
        excess, jump = sign * (visit(first) - visit(rest[0])), true - false
        slopes = {c: slope_of(excess, c) for c in species_in(excess)}
        if species_in(jump):
            linear = [c for c, slope in slopes.items() if not species_in(slope)]
            jump = _at_root(jump, excess, linear[0], slopes[linear[0]]) if linear else None
        if jump is None or (isinstance(jump, classes.ConstantValue) and float(jump) == 0):
            return sharp
        change = sum(slope * variations[c] for c, slope in slopes.items())
        ramp = 0.5 + excess / ufl.sqrt(ufl.dot(change, change) + TINY)
        passed = ufl.min_value(max_value(ramp, 0.0), 1.0) - conditional(visit(condition), 1.0, 0.0)
        return sharp + passed * jump

    @cache
    def visit(node: Expr) -> Expr:
        if node._ufl_is_terminal_ or not species_in(node):
            return node
        if isinstance(node, classes.Conditional):
            return choice(node.ufl_operands[0], *map(visit, node.ufl_operands[1:]))
        return node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))

    return visit(law)


def slope_of(value: Expr, function: Expr) -> Expr:
    """The derivative of an expression by the value of a scalar function, at a fixed gradient."""
    variable = ufl.variable(function)
    derivative = ufl.diff(with_values(value, {function: variable}), variable)
    return strip_variables(expand_derivatives(derivative))


def _at_root(value: Expr, linear: Expr, species: Expr, slope: Expr) -> Expr | None:
    """A value where a function that is linear in a species vanishes, if it has one there."""
    with suppress(ValueError, ZeroDivisionError):
        return ufl.replace(value, {species: -ufl.replace(linear, {species: 0.0}) / slope})
    return None
