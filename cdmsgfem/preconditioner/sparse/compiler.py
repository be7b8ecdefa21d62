"""How a file of the solver's kernels is compiled."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from pathlib import Path

from cdmsgfem.runtime.compiler import Build

FOLDER = Path(__file__).parent
FLAGS = ("-std=gnu11", "-O3", "-ffp-contract=fast", "-Wall", "-Wextra")


def build(source: Path, definitions: Sequence[str]) -> Build:
    """The library of a source, with these macros."""
    text = b"".join(path.read_bytes() for path in (source, *sorted(FOLDER.glob("*.h"))))
    return Build(source.stem, text, source, (*FLAGS, *definitions))


def load(source: Path, definitions: Sequence[str]) -> ctypes.CDLL:
    """The compiled source, from the user's cache if it is there."""
    return build(source, definitions).load()
