"""Run one of meshio's readers, and check what it returns."""

from __future__ import annotations

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import kind_with
from cdmsgfem.meshes.formats import tags
from cdmsgfem.meshes.formats.safety import in_space, point_rows

SHAPES = {"vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral"}
SHAPES |= {"tetra": "tetrahedron"}


@contextmanager
def scratch_file() -> Iterator[Path]:
    """A place for a copy of a file, in the dialect that meshio reads correctly."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "copy")


def parsed(file_format: str, path: Path) -> Any:
    """The meshio.Mesh of a file. meshio.read would end the process on an error."""
    with redirect_stderr(io.StringIO()):  # callers check for what meshio says that it skipped
        return import_module(f"meshio.{file_format}").read(str(path))


def contents(mesh: Any) -> MeshFile:
    """The points, elements and arrays of a meshio.Mesh. Arrays keep their type of number."""
    blocks = []
    for cells in filter(len, mesh.cells):
        shape = re.sub(r"vtk_lagrange_|\d+$", "", cells.type.lower())
        kind = kind_with(SHAPES.get(shape, shape), len(cells.data[0]))
        blocks.append(Block(kind, point_rows(cells.data, len(mesh.points))))
    file = MeshFile(in_space(mesh.points), blocks)
    file.point_arrays = {name: _columns(array) for name, array in mesh.point_data.items()}
    if blocks:
        for name, parts in mesh.cell_data.items():
            file.cell_arrays[name] = np.vstack([_columns(part) for part in filter(len, parts)])
    return file


def tag_by_arrays(file: MeshFile, notes: list[str]) -> None:
    """Make groups from an integer array. Floats could be a saved field, so they make none."""
    elements = np.arange(len(file.element_dims()))
    likely = {name: a for name, a in file.cell_arrays.items() if tags.could_be_tags(name, a)}
    integers = [tags.Labels(n, elements, a) for n, a in likely.items() if a.dtype.kind != "f"]
    tags.add_best(file, integers, notes)
    tags.note_unused(file, list(filter(tags.named_like_tags, likely)), notes)


def _columns(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), int(np.prod(array.shape[1:])))
