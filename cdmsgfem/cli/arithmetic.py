"""Everything that a formula can compute, and the stack machine that computes it."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    """Replace the last ``arity`` values on the stack by the function of them."""

    function: Callable[..., Any]
    arity: int


class Coordinate(NamedTuple):
    """Put one coordinate of the points, or as the fourth the time, on the stack."""

    axis: int


Program = tuple[float | Coordinate | Operation, ...]

TIME = 3
NAMES: dict[str, float | Coordinate] = {
    **{name: Coordinate(axis) for axis, name in enumerate("xyz")},
    "t": Coordinate(TIME),
    "pi": math.pi,
    "e": math.e,
}
FUNCTIONS = {
    **{
        name: Operation(getattr(np, name), 1)
        for name in (
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1"),
            *("log", "log2", "log10", "log1p", "sqrt", "cbrt", "abs", "sign", "floor", "ceil"),
        )
    },
    **{
        prefix + name: Operation(getattr(np, "arc" + name), 1)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "ln": Operation(np.log, 1),
    "round": Operation(np.rint, 1),
    "erf": Operation(lambda x: import_module("scipy.special").erf(x), 1),
    "erfc": Operation(lambda x: import_module("scipy.special").erfc(x), 1),
    "atan2": Operation(np.arctan2, 2),
    "arctan2": Operation(np.arctan2, 2),
    "hypot": Operation(np.hypot, 2),
    "pow": Operation(np.power, 2),
    "mod": Operation(np.mod, 2),
    "min": Operation(np.minimum, 2),
    "max": Operation(np.maximum, 2),
    "near": Operation(lambda a, b, distance: _unless_nan(np.abs(a - b) <= distance, a, b), 3),
    "where": Operation(lambda test, a, b: _unless_nan(np.where(test, a, b), test), 3),
}


def _unless_nan(result: Any, *operands: Any) -> Any:
    """A test of an undefined value stays undefined, so that it is reported."""
    for operand in operands:
        result = np.where(np.isnan(operand), np.nan, result)
    return result


def _logical(function: Callable[..., Any], arity: int) -> Operation:
    return Operation(lambda *operands: _unless_nan(function(*operands), *operands), arity)


COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
OPERATORS: dict[type, Operation] = {
    ast.Add: Operation(np.add, 2),
    ast.Sub: Operation(np.subtract, 2),
    ast.Mult: Operation(np.multiply, 2),
    ast.Div: Operation(np.divide, 2),
    ast.Mod: Operation(np.mod, 2),
    ast.Pow: Operation(np.power, 2),
    ast.UAdd: Operation(np.positive, 1),
    ast.USub: Operation(np.negative, 1),
    ast.And: _logical(np.logical_and, 2),
    ast.Or: _logical(np.logical_or, 2),
    ast.Not: _logical(np.logical_not, 1),
}


def chain(signs: list[ast.cmpop]) -> Operation:
    """The test a < b <= c ..., which holds if each of its comparisons does."""

    def holds(*values: Any) -> Any:
        links = zip(signs, values, values[1:], strict=False)
        return reduce(np.logical_and, (COMPARISONS[type(sign)](a, b) for sign, a, b in links))

    return _logical(holds, len(signs) + 1)


@dataclass(frozen=True)
class Expression:
    """A parsed formula: a scalar, vector or tensor, with one program for each entry, by rows."""

    shape: tuple[int, ...]
    programs: tuple[Program, ...]

    @property
    def axes(self) -> set[int]:
        """The coordinates on which it depends."""
        steps = (step for program in self.programs for step in program)
        return {step.axis for step in steps if isinstance(step, Coordinate)}

    @property
    def value(self) -> Any:
        """A number, a tuple or an array if it is constant, or else a function of x or (x, t)."""
        if TIME in self.axes:
            return lambda x, t: self(np.vstack([x, np.full(x.shape[1], t)]))
        if self.axes:
            return self
        constant = self(np.zeros((3, 1)))[..., 0]
        if constant.ndim == 2:
            return constant
        return tuple(constant.tolist()) if self.shape else float(constant)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (3, n), in an array of shape (*shape, n)."""
        values = np.empty((len(self.programs), x.shape[1]))
        with np.errstate(all="ignore"):
            for row, program in zip(values, self.programs, strict=True):
                row[:] = _run(program, x)
        return values.reshape(*self.shape, x.shape[1])


def _run(program: Program, x: np.ndarray) -> Any:
    stack: list[Any] = []
    for step in program:
        if isinstance(step, Operation):
            stack[-step.arity :] = [step.function(*stack[-step.arity :])]
        elif isinstance(step, Coordinate):
            stack.append(x[step.axis] if step.axis < len(x) else 0.0)
        else:
            stack.append(step)
    return stack[0]
