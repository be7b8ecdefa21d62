"""The many ways to give a value, checked and reduced to three: array, UFL expression, formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.data.borrowed import Borrowed, borrowed
from cdmsgfem.data.formula import Formula, at_time, evaluate, evaluate_unchecked
from cdmsgfem.data.raster import Raster
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.data.signature import check_arguments, takes_time
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import together

Shape: TypeAlias = tuple[int, ...]
Value: TypeAlias = NDArray | Expr | Formula

KINDS = (
    "a number, a tuple, an array, a Constant, a Function, a UFL expression, a Raster or a function "
    "of x"
)


def read_value(
    name: str,
    given: Any,
    sampler: Sampler,
    shapes: list[Shape],
    points: Callable[[], NDArray],
    where: Callable[[], Entities] | None = None,
) -> tuple[Value, NDArray | None]:
    """A value of one of the shapes, and what a callable gave at the ``points()``. Collective.

    A Raster, or a Function of another mesh, must cover the cells or faces ``where()`` it is needed,
    which by default are all cells.
    """
    mesh, found = sampler.mesh, None
    where = where or partial(Entities, sampler.cells[:, None])
    if _holds_raster(given):
        from cdmsgfem.data.upscaling import averaged

        given = averaged(name, given, sampler, where(), conducts=max(map(len, shapes)) == 2)
    with together(mesh.comm):
        value = _reduced(name, given, mesh)
    if isinstance(value, Expr):
        value = borrowed(name, value, sampler, where)
    if not isinstance(value, np.ndarray | Expr):
        value, found = _formula(name, value, sampler, shapes, points())
    if shapes == [(1,)] and shape_of(value) == ():
        value = _as_vector(value)
    with together(mesh.comm):
        if shape_of(value) not in shapes:
            raise InputError(
                f"{name} must be {' or '.join(map(shape_text, shapes))} on this "
                f"{mesh.geometry.dim}D mesh, but is {shape_text(shape_of(value))}."
            )
    return value, found


def shape_of(value: Value) -> Shape:
    """The shape at one point."""
    return value.ufl_shape if isinstance(value, Expr) else value.shape


def is_timed(value: Value) -> bool:
    """Whether the value is a function of x and t."""
    return isinstance(value, Formula) and value.timed


def contains(value: Expr, kind: Any) -> bool:
    """Whether an expression has a node of a UFL class."""
    return any(isinstance(node, kind) for node in unique_pre_traversal(value))


def inputs_of(value: Expr) -> list[fem.Constant | fem.Function]:
    """The Constants and Functions in an expression, in the same order on all ranks.

    What a borrowed Function follows comes before it.
    """
    found = [x for x in unique_pre_traversal(value) if isinstance(x, fem.Constant | fem.Function)]
    behind = [[*inputs_of(x.original), x.seen] for x in found if isinstance(x, Borrowed)]
    return [each for inputs in behind for each in inputs] + found


def kept(given: Any) -> Any:
    """An argument, safe from later changes to its containers, to state the problem again with."""
    if isinstance(given, Mapping):
        return {key: kept(value) for key, value in given.items()}
    if isinstance(given, list | Iterator) or type(given) is tuple:
        return (tuple if isinstance(given, tuple) else list)(map(kept, given))
    return given.copy() if isinstance(given, np.ndarray) else given


def describe(value: Any) -> str:
    """A few words on a value, for a table."""
    if isinstance(value, fem.Constant):
        value = value.value
    if isinstance(value, np.ndarray):
        entries = map(describe, map(np.asarray, value)) if value.ndim else None
        return f"({', '.join(entries)})" if entries else f"{value:g}"
    if isinstance(value, fem.Function):
        return f"the Function {value.name}"
    if isinstance(value, Expr):
        return "a UFL expression"
    return "a function of x and t" if is_timed(value) else "a function of x"


def key_text(key: Any) -> str:
    """A name, tag or locator, for a message."""
    if callable(key):
        return f"locator {getattr(key, '__name__', type(key).__name__)}"
    return repr(str(key)) if isinstance(key, str) else str(key)


def _holds_raster(given: Any) -> bool:
    is_tensor = isinstance(given, list | tuple) and len(given) <= 9
    return any(map(_holds_raster, given)) if is_tensor else isinstance(given, Raster)


def shape_text(shape: Shape) -> str:
    """A shape in words, for a message."""
    if len(shape) == 1:
        return f"a vector of length {shape[0]}"
    return f"a {' × '.join(map(str, shape))} tensor" if shape else "a scalar"


def _as_vector(value: Value) -> Value:
    """A scalar as the vector of a 1D mesh."""
    if isinstance(value, Formula):
        return replace(value, shape=(1,))
    return ufl.as_vector([value]) if isinstance(value, Expr) else value.reshape(1)


def _reduced(name: str, given: Any, mesh: Mesh) -> NDArray | Expr | Callable:
    if isinstance(given, Expr):
        return _expression(name, given, mesh)
    if hasattr(given, "dims") and hasattr(given, "coords"):
        raise InputError(f"{name} is an array of xarray's. Give it as cdmsgfem.Raster(array).")
    if callable(given):
        check_arguments(name, given, mesh.comm)
        return given
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    if isinstance(given, list | tuple) and 0 < len(given) <= 9:
        return _joined(name, [_reduced(name, entry, mesh) for entry in given], mesh)
    return _numbers(name, given)


def _numbers(name: str, given: Any) -> NDArray:
    if (len(given) if isinstance(given, list | tuple) else np.size(given)) > 9:
        raise InputError(
            f"{name} has too many entries for a vector or a tensor. "
            "Put values by cell or by node into a dolfinx.fem.Function, and pixels into a Raster."
        )
    array = np.asarray(given)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex, but only real problems are supported.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be {KINDS}, not {given!r:.60}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} is NaN or infinite. Give finite values.")
    return array.astype(float)


def _joined(name: str, entries: list[Any], mesh: Mesh) -> NDArray | Expr | Callable:
    """A vector from its components, or a tensor from its rows."""
    plain = [entry for entry in entries if isinstance(entry, np.ndarray | Expr)]
    symbolic = any(isinstance(entry, Expr) for entry in plain)
    if len(plain) < len(entries):
        if symbolic:
            raise InputError(f"{name} mixes UFL with functions of x. Write it all in one way.")
        return _joined_functions(entries)
    if len(set(map(shape_of, entries))) > 1:
        raise InputError(f"{name} has rows of different lengths. Give a vector or a full tensor.")
    if not symbolic:
        return np.stack(entries)
    terms = [entry if isinstance(entry, Expr) else fem.Constant(mesh, entry) for entry in entries]
    return ufl.as_tensor(terms)


def _joined_functions(entries: list[Any]) -> Callable:
    timed = [callable(entry) and takes_time(entry) for entry in entries]

    def components(x: NDArray, t: float) -> list[Any]:
        return [
            entry(x, t) if needs_time else entry(x) if callable(entry) else entry
            for entry, needs_time in zip(entries, timed, strict=True)
        ]

    return components if any(timed) else at_time(components, 0.0)


def _expression(name: str, given: Expr, mesh: Mesh) -> NDArray | Expr:
    classes = ufl.classes
    unbound = (classes.Argument, classes.Restricted)
    if isinstance(given, classes.Condition):
        raise InputError(f"{name} is a condition. Use ufl.conditional(condition, 1.0, 0.0).")
    if given.ufl_free_indices or contains(given, unbound):
        raise InputError(
            f"{name} must not hold a trial or test function, a restriction or a free index."
        )
    on_mesh = False
    for node in unique_pre_traversal(given):
        if isinstance(node, classes.ComplexValue):
            raise InputError(f"{name} is complex, but only real problems are supported.")
        if isinstance(node, classes.RealValue):
            _numbers(name, float(node))
        if isinstance(node, classes.Coefficient | classes.Constant):
            _check_coefficient(name, node)
        if isinstance(node, classes.Coefficient | classes.Constant | classes.GeometricQuantity):
            on_mesh = True
    if on_mesh:
        return given
    origin = (0.0,) * mesh.geometry.dim
    entries = [given(origin, component=index) for index in np.ndindex(given.ufl_shape)]
    return _numbers(name, np.reshape(entries, given.ufl_shape))


def _check_coefficient(name: str, node: Expr) -> None:
    if not isinstance(node, fem.Function | fem.Constant):
        raise InputError(f"{name} holds a symbol with no values. Use a Function or a Constant.")
    if node.dtype != np.float64:
        raise InputError(f"{name} holds {node.dtype} values, but only real float64 is supported.")
    if isinstance(node, fem.Function) and node.ufl_element().is_quadrature:
        raise InputError(
            f"{name} lives on quadrature points, so has no values on faces. "
            "Project it into a DG space."
        )


def _formula(
    name: str, function: Callable, sampler: Sampler, shapes: list[Shape], x: NDArray
) -> tuple[Formula, NDArray]:
    with together(sampler.comm):
        if not (timed := takes_time(function)):
            found = evaluate(name, function, x)
        else:  # a run may start after t = 0, where the function may fail
            try:
                found = evaluate_unchecked(name, at_time(function, 0.0), x)
            except InputError:
                found = evaluate_unchecked(name, at_time(function, 1.0), x)
    seen = sampler.comm.allgather(found.shape[:-1] if found.shape[-1] else None)
    shape = next((shape for shape in seen if shape is not None), shapes[0])
    # DOLFINx's convention is one row for each component, also of a scalar or a tensor.
    flattened = [each for each in shapes if shape == (math.prod(each),)]
    return Formula(name, function, flattened[0] if flattened else shape, timed), found
