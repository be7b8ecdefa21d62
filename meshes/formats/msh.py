"""Gmsh's .msh files, read as data.

Gmsh's own reader is not used. It runs scripts that it finds in or beside a file, and in format
2.2 it merges the physical groups of elements that share an elementary tag.
"""

from __future__ import annotations

import re

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.formats.msh_sections import (
    Encoding,
    GroupedBlock,
    Numbers,
    read_version_2,
    read_version_4,
)
from cdmsgfem.meshes.formats.safety import (
    PERIODIC,
    Numbering,
    damaged,
    text_of,
    without_editor_marks,
)
from cdmsgfem.meshes.plane import no_cells

SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+(?:"(.*)"|([^"\s].*?))\s*')
SAVE_AGAIN = "Save it from Gmsh in format 4.1 or 2.2 (gmsh old.msh -save -format msh41 -o new.msh)."


def parse_msh(data: bytes, notes: list[str]) -> MeshFile:
    """Parse format 2.2 or 4.1, text or binary. What the user should know is added to the notes."""
    sections = _sections(without_editor_marks(data))
    version, encoding = _format(sections["MeshFormat"])
    if "ParametricNodes" in sections:
        raise InputError("The nodes are parametric. Save the mesh with Mesh.SaveParametric = 0.")
    for name in "Nodes", "Elements":
        if name not in sections:
            raise InputError(
                f"The file has no ${name} section: it is truncated, or was saved before meshing. "
                "Generate the mesh, and save it again."
            )
    read = read_version_2 if version == 2 else read_version_4
    numbers, points, blocks = read(sections, encoding)
    file = _contents(points, Numbering(numbers, "node"), blocks)
    file.names = _names(sections.get("PhysicalNames", b"0"))
    if _is_periodic(sections.get("Periodic", b""), version == 4 and encoding.binary):
        notes.append(PERIODIC)
    if file.dim == 1:
        _check_line(file, sections, encoding, notes)
    return file


def _contents(points: np.ndarray, nodes: Numbering, blocks: list[GroupedBlock]) -> MeshFile:
    file = MeshFile("gmsh", points, [])
    ranges: dict[tuple[int, int], list[np.ndarray]] = {}
    end = 0
    for kind, numbers, groups in blocks:
        if len(numbers):
            file.blocks.append(Block(kind, nodes.rows(numbers, "an element")))
            for tag in groups:
                ranges.setdefault((kind.dim, tag), []).append(end + np.arange(len(numbers)))
            end += len(numbers)
    file.groups = {key: np.concatenate(parts) for key, parts in ranges.items()}
    return file


def _is_periodic(section: bytes, binary: bool) -> bool:
    """The section begins with its number of links."""
    return any(section[:4]) if binary else section.split(maxsplit=1)[:1] not in ([], [b"0"])


def _check_line(
    file: MeshFile, sections: dict[str, bytes], encoding: Encoding, notes: list[str]
) -> None:
    """A straight side of a surface that is in no physical group looks like a 1D mesh."""
    if "Entities" in sections:
        if Numbers("Entities", sections["Entities"], encoding).take("size", 4)[2:].any():
            raise no_cells("gmsh")
    elif {dim for dim, _ in file.groups} == {1}:
        notes.append(
            "The file holds only lines, and was read as a 1D mesh. If they bound a surface, give "
            "it a Physical Surface. Otherwise, name the ends with Physical Point."
        )


def _sections(data: bytes) -> dict[str, bytes]:
    if data.lstrip().startswith(b"$NOD"):
        raise InputError(f"Gmsh's format 1 is not supported. {SAVE_AGAIN}")
    if b"$MeshFormat" not in data:
        raise InputError(
            "This is not a Gmsh mesh: it has no $MeshFormat section. Convert a mesh of another "
            "program with Gmsh or meshio. A Gmsh script is run only if its name ends in .geo."
        )
    sections: dict[str, bytes] = {}
    end = 0
    while start := SECTION.search(data, end):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise damaged(f"${name} has no end")
        if name in sections and name in ("MeshFormat", "Nodes", "Elements"):
            raise InputError(f"The file has several ${name} sections. {SAVE_AGAIN}")
        sections[name] = data[start.end() : end]
        end += len(closing)
    if "MeshFormat" not in sections:
        raise damaged("$MeshFormat has no end")
    return sections


def _format(header: bytes) -> tuple[int, Encoding]:
    match = re.match(rb"\s*(\d+(?:\.\d+)?)\s+([01])\s+([48])[ \t\r]*\n", header)
    if not match:
        raise damaged("$MeshFormat cannot be read")
    version = float(match[1])
    if not (2 <= version < 3 or version == 4.1):
        raise InputError(f"Gmsh's format {version} is not supported. {SAVE_AGAIN}")
    order = ">" if header[match.end() :].startswith(b"\0\0\0\1") else "<"
    return int(version), Encoding(match[2] == b"1", order, int(match[3]))


def _names(section: bytes) -> dict[tuple[int, int], str]:
    text = text_of(section)
    names = {}
    for line in filter(str.strip, text.strip().split("\n")[1:]):
        if not (match := NAME.fullmatch(line)):
            raise damaged(f"the name in {line.strip()[:60]!r} cannot be read")
        if name := (match[3] or match[4] or "").strip():
            names[int(match[1]), abs(int(match[2]))] = name
    return names
