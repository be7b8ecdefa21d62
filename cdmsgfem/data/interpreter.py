"""A scalar UFL expression as a NumPy function, for points that no compiled kernel knows."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.core.expr import Expr


def _special(name: str) -> Callable:
    def call(*arguments: Any) -> Any:
        import scipy.special  # which is slow to import

        return getattr(scipy.special, name)(*arguments)

    return call


OPERATORS: dict[type, Callable] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Conj: np.conj,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: _special("erf"),
    classes.BesselJ: _special("jv"),
    classes.BesselY: _special("yv"),
    classes.BesselI: _special("iv"),
    classes.BesselK: _special("kv"),
}


class Interpreted:
    """A function of the rows x, y, z and then the components of ``extra``.

    Those are the parts of the expression that only a kernel can evaluate, such as Functions and
    normals. Constants are read at each call.
    """

    def __init__(self, value: Expr) -> None:
        self._value = expand_indices(strip_variables(expand_derivatives(value)))
        self._rows: dict[Expr, int] = {}
        self._steps: dict[Expr, Callable[[NDArray, dict], Any]] = {}
        self._add(self._value)
        self.extra = ufl.as_vector(list(self._rows)) if self._rows else None

    def __call__(self, fields: NDArray) -> NDArray:
        """The values at the columns."""
        found: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for node, step in self._steps.items():
                found[node] = step(fields, found)
        return np.broadcast_to(found[self._value], fields.shape[1])

    def _add(self, node: Expr) -> None:
        """Add the step that evaluates a node, after those of its operands."""
        if node not in self._steps:
            self._steps[node] = self._step(node)

    def _step(self, node: Expr) -> Callable[[NDArray, dict], Any]:
        if function := OPERATORS.get(type(node)):
            for operand in node.ufl_operands:
                self._add(operand)
            return lambda fields, found: function(*(found[each] for each in node.ufl_operands))
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return lambda fields, found: np.float64(float(node))
        whole, indices = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        index = tuple(map(int, indices))
        if isinstance(whole, classes.Constant):
            return lambda fields, found: whole.value[index]
        if isinstance(whole, classes.SpatialCoordinate):
            return lambda fields, found: fields[index]
        row = self._rows[node] = 3 + len(self._rows)
        return lambda fields, found: fields[row]
