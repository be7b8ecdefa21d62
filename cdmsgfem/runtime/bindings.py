"""Calls into C, with arguments that are checked against the C declarations themselves.

An array of the wrong type or layout raises here. Its length, and the range of any indices in it,
are checked by the caller with ``require``, since a declaration does not state them.

The C source marks a function to bind by ``KERNEL``, and a pointer that may be None by
``OPTIONAL``. A structure declares its members one by one, and each is a pointer or an ``int64_t``.
"""

from __future__ import annotations

import ctypes
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from cdmsgfem.errors import InputError

LARGEST_INDEX = int(np.iinfo(np.int32).max)

_KERNEL = re.compile(r"^KERNEL (\w+) (\w+)\(([^)]*)\)", re.MULTILINE)
_STRUCTURE = re.compile(r"^typedef struct \{([^}]*)\} (\w+);", re.MULTILINE)
_DECLARATION = re.compile(r"(OPTIONAL )?(const )?(\w+) (\*?)(\w+)")
_SCALARS: dict[str, Any] = {"int64_t": ctypes.c_int64, "double": ctypes.c_double, "void": None}


class Structure:
    """A C structure, or an array of them. It keeps alive the ``members`` that it points to."""

    def __init__(self, name: str, words: list[int], members: Any) -> None:
        self.name, self.words, self.members = name, words, members
        self._memory = (ctypes.c_int64 * len(words))(*words)
        self.address = ctypes.addressof(self._memory)

    @classmethod
    def array(cls, name: str, items: list[Structure]) -> Structure:
        """Structures of one type, one after the other in memory."""
        for item in items:
            _structure_address("Each item", name, item)
        return cls(name, [word for item in items for word in item.words], items)


class Bindings:
    """The kernels of a library as attributes, and likewise the constructors of its structures.

    ``text`` is its C source. ``aliases`` gives the NumPy types of its own names for numbers.
    """

    def __init__(
        self, library: ctypes.CDLL, text: str, aliases: Mapping[str, np.dtype] | None = None
    ) -> None:
        self._library, self._aliases = library, aliases or {}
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
        converters = [self._converter(name, *declaration) for declaration in declarations]
        kernel = self._library[name]
        kernel.restype = _SCALARS[result]
        kernel.argtypes = [
            ctypes.c_void_p if pointer else _SCALARS[kind] for *_, kind, pointer, _ in declarations
        ]

        def call(*values: Any) -> Any:
            return kernel(*[to_c(value) for to_c, value in zip(converters, values, strict=True)])

        return call

    def _constructor(self, name: str) -> Callable[..., Structure]:
        declarations = _DECLARATION.findall(self._structures[name])
        converters = {each[-1]: self._converter(name, *each) for each in declarations}

        def construct(**members: Any) -> Structure:
            words = [to_c(members[key]) for key, to_c in converters.items()]
            return Structure(name, words, members)

        return construct

    def _converter(
        self, owner: str, optional: str, const: str, kind: str, pointer: str, name: str
    ) -> Callable[[Any], Any]:
        """The function that turns a Python value into this C argument, or raises."""
        if not pointer or kind == "void":  # a void pointer is an address that C gave out
            return float if kind == "double" else operator.index
        if kind in self._structures:
            to_c = partial(_structure_address, f"{name} of {owner}", kind)
        else:
            dtype = self._aliases[kind] if kind in self._aliases else kind.removesuffix("_t")
            to_c = partial(_array_address, f"{name} of {owner}", np.dtype(dtype), not const)
        return (lambda value: 0 if value is None else to_c(value)) if optional else to_c


def indices(values: np.ndarray) -> np.ndarray:
    """Indices as the kernels take them, in 32 bits. PETSc's may have 64."""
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
