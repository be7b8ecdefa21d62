"""Typed bindings of the C kernels.

The types come from the C declarations themselves, so the two cannot drift apart. An array of the
wrong type or layout raises. The callers in this package check the lengths.
"""

from __future__ import annotations

import ctypes
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.preconditioner.sparse import compiler
from cdmsgfem.runtime.compiler import Build

LANES = 8
LARGEST_INDEX = int(np.iinfo(np.int32).max)

_KERNEL = re.compile(r"^KERNEL (\w+) (\w+)\(([^)]*)\)", re.MULTILINE)
_STRUCTURE = re.compile(r"^typedef struct \{([^}]*)\} (\w+);", re.MULTILINE)
_DECLARATION = re.compile(r"(const )?(\w+) (\*?)(\w+)")
_SCALARS: dict[str, Any] = {"int64_t": ctypes.c_int64, "double": ctypes.c_double, "void": None}


class Structure:
    """A C structure. It keeps its arrays alive."""

    def __init__(self, name: str, words: list[int], members: dict[str, Any]) -> None:
        self.name, self._members = name, members
        self._words = (ctypes.c_int64 * len(words))(*words)
        self.address = ctypes.addressof(self._words)


class Library:
    """One compiled file. Its kernels are attributes, and so are its structures' constructors."""

    def __init__(self, name: str, single: bool = False, **sizes: int) -> None:
        source = compiler.FOLDER / f"{name}.c"
        self.real = np.dtype(np.float32 if single else np.float64)
        self._library = compiler.load(source, _definitions(single, sizes))
        text = "".join(path.read_text() for path in (*compiler.FOLDER.glob("*.h"), source))
        self._kernels = {kernel: (result, rest) for result, kernel, rest in _KERNEL.findall(text)}
        self._structures = {structure: members for members, structure in _STRUCTURE.findall(text)}

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in self._kernels | self._structures:
            raise AttributeError(name)
        bound = self._kernel(name) if name in self._kernels else self._constructor(name)
        setattr(self, name, bound)
        return bound

    def _kernel(self, name: str) -> Callable[..., Any]:
        result, arguments = self._kernels[name]
        declarations = _DECLARATION.findall(arguments)
        checks = [self._check(name, *declaration) for declaration in declarations]
        kernel = getattr(self._library, name)
        kernel.restype = _SCALARS[result]
        kernel.argtypes = [
            ctypes.c_void_p if pointer else _SCALARS[kind] for _, kind, pointer, _ in declarations
        ]

        def call(*values: Any) -> Any:
            return kernel(*[check(value) for check, value in zip(checks, values, strict=True)])

        return call

    def _constructor(self, name: str) -> Callable[..., Structure]:
        declarations = _DECLARATION.findall(self._structures[name])
        checks = {declaration[-1]: self._check(name, *declaration) for declaration in declarations}

        def construct(**members: Any) -> Structure:
            return Structure(name, [check(members[key]) for key, check in checks.items()], members)

        return construct

    def _check(self, owner: str, const: str, kind: str, pointer: str, name: str) -> Callable:
        """What turns a Python value into this C argument, or raises."""
        if not pointer:
            return float if kind == "double" else operator.index
        if kind in self._structures:
            return partial(_structure_address, f"{name} of {owner}", kind)
        dtype = self.real if kind == "real" else np.dtype(kind.removesuffix("_t"))
        return partial(_array_address, f"{name} of {owner}", dtype, not const)


@cache
def library(name: str, single: bool = False, **sizes: int) -> Library:
    """The kernels of one file, for one precision and one choice of its sizes."""
    return Library(name, single, **sizes)


def build(name: str, single: bool = False, **sizes: int) -> Build:
    """How that library is made, for whoever would compile it ahead."""
    return compiler.build(compiler.FOLDER / f"{name}.c", _definitions(single, sizes))


def _definitions(single: bool, sizes: dict[str, int]) -> list[str]:
    real = {"real": "float" if single else "double", "REAL_BYTES": 4 if single else 8}
    return [f"-D{key}={value}" for key, value in (sizes | real).items()]


def indices(values: np.ndarray) -> np.ndarray:
    """Indices as the kernels take them. PETSc's may have 64 bits."""
    if values.dtype != np.int32 and values.size and np.abs(values).max() > LARGEST_INDEX:
        raise InputError(
            f"One rank holds more than {LARGEST_INDEX:,} rows or blocks of the matrix, where the "
            "solver's local indices end. Use more ranks."
        )
    return np.ascontiguousarray(values.astype(np.int32, casting="same_kind", copy=False))


def require(condition: object, what: str) -> None:
    """Raise unless the lengths or indices that a kernel is about to trust are right."""
    if not condition:
        raise ValueError(f"A kernel needs {what}.")


def require_within(values: np.ndarray, end: int, what: str, least: int = 0) -> None:
    """Raise unless ``least <= values < end``."""
    require(not values.size or (least <= values.min() and values.max() < end), f"{what} in range")


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Round subnormal numbers to zero, which makes MUMPS several times faster under convection."""
    modes = library("graphs").begin_flushing()
    try:
        yield
    finally:
        library("graphs").end_flushing(modes)


def _structure_address(what: str, kind: str, value: Any) -> int:
    if not isinstance(value, Structure) or value.name != kind:
        raise TypeError(f"{what} must be a {kind} structure.")
    return value.address


def _array_address(what: str, dtype: np.dtype, written: bool, value: Any) -> int:
    if not isinstance(value, np.ndarray) or value.dtype != dtype or not value.flags.c_contiguous:
        raise TypeError(f"{what} must be a contiguous array of {dtype}.")
    if not value.flags.writeable:
        if written:
            raise TypeError(f"{what} must be writeable.")
    elif value.size:  # three times as fast as the usual way
        return ctypes.addressof(ctypes.c_char.from_buffer(value))
    return value.ctypes.data
