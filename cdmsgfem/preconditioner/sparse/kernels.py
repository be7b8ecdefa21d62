"""The solver's C kernels, compiled for each precision and block size at their first use."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from cdmsgfem.preconditioner.sparse import compiler
from cdmsgfem.runtime.bindings import Bindings
from cdmsgfem.runtime.compiler import Build

LANES = 8


class Library(Bindings):
    """One compiled file, whose type ``real`` has single or double precision."""

    def __init__(self, name: str, single: bool = False, **sizes: int) -> None:
        source = compiler.FOLDER / f"{name}.c"
        self.real = np.dtype(np.float32 if single else np.float64)
        text = "".join(path.read_text("utf-8") for path in (*compiler.FOLDER.glob("*.h"), source))
        loaded = compiler.load(source, _definitions(single, sizes))
        super().__init__(loaded, text, {"real": self.real})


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


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Round subnormal numbers to zero, which makes MUMPS several times faster under convection."""
    modes = library("graphs").begin_flushing()
    try:
        yield
    finally:
        library("graphs").end_flushing(modes)
