"""Run one of meshio's readers."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from pathlib import Path
from typing import Any


@contextmanager
def scratch_file() -> Iterator[Path]:
    """A place for a copy of a file, in the dialect that meshio reads correctly."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "copy")


def parsed(file_format: str, path: Path) -> Any:
    """The meshio.Mesh of a file. meshio.read would end the process on an error."""
    with redirect_stderr(io.StringIO()):  # it would print what it skips
        return import_module(f"meshio.{file_format}").read(str(path))
