"""The Constants and Functions that a gradient is by, and where a model holds them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.data.snapshot import Input
from cdmsgfem.data.values import contains, inputs_of
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.errors import InputError


def checked_parameters(given: Any) -> list[Input]:
    """One parameter, or a sequence of them, as a list."""
    parameters = list(given) if isinstance(given, list | tuple) else [given]
    for each in parameters:
        if not isinstance(each, fem.Constant | fem.Function):
            raise InputError(
                f"parameters must be Constants or Functions, not {each!r:.60}. State the problem "
                "with a fem.Constant in place of a number."
            )
        is_function = isinstance(each, fem.Function)
        if is_function and (each.ufl_element().is_mixed or each.function_space.component()):
            raise InputError(f"The Function {each.name} is mixed, or part of one: collapse it.")
    return parameters


def require_smooth_use(parameters: Sequence[Input], written: list[Expr]) -> None:
    """Refuse a parameter that none of the user's expressions holds, or that moves a jump."""
    nodes = (node for value in written for node in unique_pre_traversal(value))
    conditions = [node for node in nodes if isinstance(node, classes.Condition)]
    on_x = [each for each in conditions if contains(each, classes.SpatialCoordinate)]
    used, moving = ([x for value in among for x in inputs_of(value)] for among in (written, on_x))
    for k, parameter in enumerate(parameters):
        label = f"parameters[{k}]" if len(parameters) > 1 else "The parameter"
        if not is_among(parameter, used):
            raise InputError(
                f"{label} is a {type(parameter).__name__} that neither the problem nor the goal "
                "uses. Give the very object that they hold, in UFL and not inside a NumPy function."
            )
        if is_among(parameter, moving):
            raise InputError(
                f"{label} decides where a conditional on x jumps, and on a mesh that has no "
                "derivative. Write a jump as a smooth step by ufl.tanh, and a kink by "
                "ufl.max_value."
            )


def written_in(model: DiscreteModel) -> list[Expr]:
    """The user's expressions in a model's laws and data."""
    return [*model.laws, *(x for problem in model.problems for x in problem.expressions())]


def holds(values: Iterable[Any], parameters: Sequence[Input]) -> bool:
    """Whether some values hold one of the parameters."""
    inputs = (x for value in values if isinstance(value, Expr) for x in inputs_of(value))
    return any(is_among(each, parameters) for each in inputs)


def is_among(item: Input, others: Iterable[Input]) -> bool:
    """A Constant of another mesh shares its values with the one that stands for it."""
    return any(item._cpp_object is other._cpp_object for other in others)
