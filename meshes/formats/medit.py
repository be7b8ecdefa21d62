"""Medit's .mesh files, as Mmg, FreeFEM, TetGen and Gmsh write them, through meshio."""

from __future__ import annotations

import re
from pathlib import Path

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.formats.safety import PERIODIC, damaged, plain, require_room
from cdmsgfem.meshes.formats.through_meshio import contents, parsed, scratch_file, tag_by_arrays

KEYWORD = re.compile(rb"^[ \t]*(?!(?i:nan|inf))([A-Za-z]\w*)", re.MULTILINE)
CELLS = b"Edges Triangles Quadrilaterals Tetrahedra Hexahedra Hexaedra Prisms Pyramids".split()


def read_medit(path: Path, notes: list[str]) -> MeshFile:
    """The references of the cells and the facets become their tags."""
    _, *parts = KEYWORD.split(re.sub(rb"#.*", b"", plain(path.read_bytes())))
    keywords = parts[::2]
    if b"MeshVersionFormatted" not in keywords:
        raise InputError("This is not a Medit mesh: it has no MeshVersionFormatted. Convert it.")
    if b"End" not in keywords:
        raise damaged("it has no End")
    if any(keyword[:-2] in CELLS for keyword in keywords):  # such as TrianglesP2
        raise InputError("Curved cells are not read from Medit files. Save the mesh as .msh.")
    if any(keyword.startswith(b"Periodic") for keyword in keywords):
        notes.append(PERIODIC)
    # meshio rounds version 1 to single precision, and fails on sections that it does not know.
    lines = [b"MeshVersionFormatted 2"]
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if keyword in (b"Dimension", b"Vertices", *CELLS):
            count, *rows = body.split(maxsplit=1)
            if keyword != b"Dimension" and not 0 <= int(count) <= len(body):
                raise damaged(f"{keyword.decode()} is shorter than it declares")
            require_room(int(count) if keyword in CELLS else 0)
            lines += [keyword, count, *rows]
    with scratch_file() as copy:
        copy.write_bytes(b"\n".join([*lines, b"End\n"]))
        file = contents(parsed("medit", copy))
    tag_by_arrays(file, notes)
    file.point_arrays, file.cell_arrays = {}, {}
    return file
