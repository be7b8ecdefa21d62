"""Medit's .mesh files, as Mmg, FreeFEM, TetGen and Gmsh write them, through meshio."""

from __future__ import annotations

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import kind_with
from cdmsgfem.meshes.formats.safety import (
    PERIODIC,
    damaged,
    in_space,
    point_rows,
    require_memory_for,
    without_editor_marks,
)
from cdmsgfem.meshes.formats.tags import tag_by_arrays

KEYWORD = re.compile(rb"^[ \t]*(?!(?i:nan|inf))([A-Za-z]\w*)", re.MULTILINE)
CELLS = {b"Edges": 2, b"Triangles": 3, b"Quadrilaterals": 4, b"Tetrahedra": 4, b"Pyramids": 5}
CELLS |= {b"Prisms": 6, b"Hexahedra": 8, b"Hexaedra": 8}
SHAPES = {"line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}
CURVED = (
    "Curved cells are not read from Medit files. Save the mesh as .msh, or with straight cells."
)


def read_medit(path: Path, notes: list[str]) -> MeshFile:
    """The references of the cells and the facets become their tags."""
    _, *parts = KEYWORD.split(re.sub(rb"#.*", b"", without_editor_marks(path.read_bytes())))
    keywords = parts[::2]
    if b"MeshVersionFormatted" not in keywords:
        raise InputError("This is not a Medit mesh: it has no MeshVersionFormatted. Convert it.")
    if b"End" not in keywords:
        notes.append("The file has no End, so it may have been cut short. Check its boundaries.")
    if any(keyword[:-2] in CELLS for keyword in keywords):  # such as TrianglesP2
        raise InputError(CURVED)
    if any(keyword.startswith(b"Periodic") for keyword in keywords):
        notes.append(PERIODIC)
    # meshio rounds version 1 to single precision, and fails on sections that it does not know.
    lines = [b"MeshVersionFormatted 2"]
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if keyword in (b"Dimension", b"Vertices", *CELLS):
            count, *rows = body.split(maxsplit=1)
            if keyword != b"Dimension" and not 0 <= int(count) <= len(body):
                raise damaged(f"{keyword.decode()} is shorter than it declares")
            if keyword in CELLS:
                require_memory_for(int(count))
                _check_width(keyword, int(count), b"".join(rows))
            lines += [keyword, count, *rows]
    from meshio import medit  # meshio.read would end the process on an error

    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        copy = Path(folder, "copy")
        copy.write_bytes(b"\n".join([*lines, b"End\n"]))
        mesh = medit.read(str(copy))
    file = MeshFile("medit", in_space(mesh.points), [])
    for cells in filter(len, mesh.cells):
        kind = kind_with(SHAPES.get(cells.type, cells.type), cells.data.shape[1])
        file.blocks.append(Block(kind, point_rows(cells.data, len(file.points))))
    if file.blocks:
        file.cell_arrays["medit:ref"] = np.concatenate(mesh.cell_data["medit:ref"])[:, None]
        tag_by_arrays(file, notes)
        file.cell_arrays.clear()
    return file


def _check_width(keyword: bytes, count: int, rows: bytes) -> None:
    """Gmsh writes its quadratic quadrilaterals and hexahedra under the names of straight ones."""
    width = len(rows.partition(b"\n")[0].split())
    if width > 1 + CELLS[keyword] and len(rows.split()) == count * width:
        raise InputError(CURVED)
