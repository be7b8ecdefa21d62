"""VTK's unstructured grids, as XML (.vtu) and in the legacy format (.vtk), through meshio."""

from __future__ import annotations

import math
import re
from base64 import b64encode
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import swap_upright_edges
from cdmsgfem.meshes.formats.safety import damaged, plain, require_room
from cdmsgfem.meshes.formats.through_meshio import contents, parsed, scratch_file, tag_by_arrays

APPENDED = re.compile(rb"<AppendedData\b([^>]*)>\s*_")
COMPRESSORS = (None, "vtkZLibDataCompressor", "vtkLZMADataCompressor")
CONVERT = "In ParaView, apply Clean to Grid, and save the result as .vtu"
UNKNOWN_CELLS = (
    "Some cells are pixels, voxels, strips or of another type that is not supported. In ParaView, "
    "apply Tetrahedralize, and save the result."
)


def read_vtu(path: Path, notes: list[str]) -> MeshFile:
    """An XML file of one piece, in any of VTK's encodings."""
    root = _with_data_inline(plain(path.read_bytes()))
    piece = _only_piece(root)
    cells = int(piece.attrib["NumberOfCells"])
    require_room(cells, 24 * int(piece.attrib["NumberOfPoints"]))
    if not cells:
        raise InputError("The file has no cells. Save the mesh, and not only its points.")
    version = float(root.attrib.pop("version", 0))  # meshio refuses those after 1.0
    for parent in root.iterfind(".//Piece/*"):
        parent[:] = [array for array in parent if array.get("type") not in ("String", "Bit")]
    with scratch_file() as copy:
        ElementTree.ElementTree(root).write(copy, encoding="utf-8")
        mesh = _parsed("vtu", copy, cells)
    for array in piece.iterfind("PointData/DataArray"):
        if array.get("Name") not in mesh.point_data:
            raise damaged(f"the array {array.get('Name')!r} is incomplete")
    file = contents(mesh)
    if version < 2.1 and any(block.type == "VTK_LAGRANGE_HEXAHEDRON" for block in mesh.cells):
        file.blocks = [
            Block(kind, swap_upright_edges(nodes, kind.degree) if kind.dim == 3 else nodes)
            for kind, nodes in file.blocks
        ]
    return _finished(file, notes)


def read_legacy(path: Path, notes: list[str]) -> MeshFile:
    """An unstructured or structured grid, as text or binary."""
    data = plain(path.read_bytes()).lstrip()
    if not data.startswith(b"# vtk DataFile"):
        raise InputError("This is not a legacy VTK file. If it is XML, end its name in .vtu.")
    if re.search(rb"^\s*DATASET\s+POLYDATA", data[:1000], re.M | re.I):
        raise InputError(f"The file holds POLYDATA, and not a grid. {CONVERT}.")
    cells = 0
    if sizes := re.search(rb"^\s*DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", data[:2000], re.M | re.I):
        require_room(math.prod(max(float(size) - 1, 1) for size in sizes.groups()))
        # Structured grids are the same in all versions, but meshio fails on those of 5.1.
        data = data.replace(b"Version 5.1", b"Version 4.2", 1)
    elif declared := re.search(rb"^\s*CELL_TYPES\s+(\d+)", data, re.M | re.I):
        cells = int(declared[1])
    with scratch_file() as copy:
        copy.write_bytes(data)
        file = contents(_parsed("vtk", copy, cells))
    file.point_arrays = {unquote(name): array for name, array in file.point_arrays.items()}
    file.cell_arrays = {unquote(name): array for name, array in file.cell_arrays.items()}
    return _finished(file, notes)


def _finished(file: MeshFile, notes: list[str]) -> MeshFile:
    file.may_be_unwelded = True
    tag_by_arrays(file, notes)
    return file


def _parsed(file_format: str, path: Path, cells: int) -> Any:
    """meshio skips some types of cell, and fails on others."""
    try:
        mesh = parsed(file_format, path)
    except Exception as error:
        if re.search("pixel|voxel|cannot handle", str(error)):
            raise InputError(UNKNOWN_CELLS) from None
        raise
    if sum(map(len, mesh.cells)) < cells:
        raise InputError(UNKNOWN_CELLS)
    return mesh


def _only_piece(root: ElementTree.Element) -> ElementTree.Element:
    """The piece, with all else dropped. Of several pieces, meshio keeps the last in silence."""
    grid = root.find("UnstructuredGrid")
    if grid is None:
        raise InputError(f"The file holds no UnstructuredGrid. {CONVERT}.")
    pieces = grid.findall("Piece")
    if len(pieces) != 1:
        raise InputError(f"The grid has {len(pieces)} pieces, and not one. {CONVERT}.")
    if root.get("compressor") not in COMPRESSORS:
        raise InputError(f"{root.get('compressor')} is not supported. Save the file with ZLib.")
    root[:], grid[:] = [grid], pieces
    return pieces[0]


def _with_data_inline(data: bytes) -> ElementTree.Element:
    """The XML, with appended data moved into their arrays. meshio can mix up raw ones."""
    start = APPENDED.search(data)
    if not start:
        return ElementTree.fromstring(data.lstrip())
    end = data.rfind(b"</AppendedData>")
    if end < start.end():
        raise damaged("AppendedData has no end")
    root = ElementTree.fromstring(data[: start.start()].lstrip() + b"</VTKFile>")
    arrays = root.findall(".//*[@format='appended']")
    offsets = [start.end() + int(array.attrib["offset"]) for array in arrays]
    width = 8 if root.get("header_type") == "UInt64" else 4
    for array, offset in zip(arrays, offsets, strict=True):
        part = data[offset : min((other for other in offsets if other > offset), default=end)]
        if b"raw" in start[1]:
            header = 0
            if "compressor" in root.attrib:  # then the sizes of the blocks are encoded apart
                big = root.get("byte_order") == "BigEndian"
                header = width * (3 + int.from_bytes(part[:width], "big" if big else "little"))
            part = b64encode(part[:header]) + b64encode(part[header:])
        array.text = part.decode()
        array.set("format", "binary")
    return root
