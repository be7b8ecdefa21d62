"""Gmsh's .msh files, read as data.

Gmsh's own reader is not used. It runs scripts that it finds in or beside a file, and in format
2.2 it merges the physical groups of elements that share an elementary tag.
"""

from __future__ import annotations

import codecs
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.elements import Block
from cdmsgfem.meshes.msh_sections import Encoding, damaged, read_version_2, read_version_4

SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+(?:"(.*)"|([^"\s].*?))\s*')
SAVE_AGAIN = "Save it from Gmsh in format 4.1 or 2.2 (gmsh old.msh -save -format msh41 -o new.msh)."


@dataclass
class MshFile:
    """Points, the elements as rows of the points, and names by dimension and tag."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]


def parse_msh(data: bytes, notes: list[str]) -> MshFile:
    """Parse format 2.2 or 4.1, text or binary. What the user should know is added to the notes."""
    sections = _sections(_plain(data))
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
    names = _names(sections.get("PhysicalNames", b"0"), notes)
    return MshFile(points, _renumbered(blocks, numbers), names)


def _plain(data: bytes) -> bytes:
    """The file without the marks that editors add."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def _sections(data: bytes) -> dict[str, bytes]:
    if not data.strip():
        raise InputError("The file is empty. Save or copy the mesh again.")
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


def _names(section: bytes, notes: list[str]) -> dict[tuple[int, int], str]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252", errors="replace")
        notes.append("The names of the groups are not UTF-8, and were read as Windows-1252.")
    names = {}
    for line in filter(str.strip, text.strip().split("\n")[1:]):
        if not (match := NAME.fullmatch(line)):
            raise damaged(f"the name in {line.strip()[:60]!r} cannot be read")
        if name := (match[3] or match[4] or "").strip():
            names[int(match[1]), abs(int(match[2]))] = unicodedata.normalize("NFC", name)
    return names


def _renumbered(blocks: list[Block], numbers: np.ndarray) -> list[Block]:
    """Replace node numbers, which may have gaps and any order, by rows of the points."""
    order = np.argsort(numbers)
    ordered = np.append(numbers[order], np.iinfo(np.int64).max)
    if len(twice := ordered[1:][np.diff(ordered) == 0]):
        raise damaged(f"node {twice[0]} is defined twice")
    renumbered = []
    for block in blocks:
        rows = np.searchsorted(ordered[:-1], block.nodes)
        if len(missing := block.nodes[ordered[rows] != block.nodes]):
            raise damaged(f"an element uses node {missing[0]}, which is not defined")
        if len(rows):
            renumbered.append(block._replace(nodes=order[rows]))
    return renumbered
