"""VTK's unstructured grids as XML (.vtu).

meshio decodes the arrays. It does not get the cells, of which it skips or fails on many types.
"""

from __future__ import annotations

import re
from base64 import b64encode
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import tensors
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.formats.safety import damaged, plain, require_room, whole
from cdmsgfem.meshes.formats.through_meshio import parsed, scratch_file
from cdmsgfem.meshes.formats.vtk_cells import Grid, contents, note_text

Element = ElementTree.Element
APPENDED = re.compile(rb"<AppendedData\b([^>]*)>\s*_")
COMPRESSORS = (None, "vtkZLibDataCompressor", "vtkLZMADataCompressor")
CONVERT = "In ParaView, apply Clean to Grid, and save the result as .vtu"
# How `save` begins a file. It writes tensors in full, so 4 or 6 components are a vector.
SAVED = b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" header_type='
ONE_POINT = """<Piece NumberOfPoints="1" NumberOfCells="1">
<Points><DataArray type="Float64" NumberOfComponents="3">0 0 0</DataArray></Points>
<Cells><DataArray type="Int64" Name="connectivity">0</DataArray>
<DataArray type="Int64" Name="offsets">1</DataArray>
<DataArray type="Int64" Name="types">1</DataArray></Cells></Piece>"""


def read_vtu(path: Path, notes: list[str]) -> MeshFile:
    """An XML file of one piece, in any of VTK's encodings."""
    data = plain(path.read_bytes())
    if data.lstrip().startswith(b"# vtk DataFile"):
        raise InputError("This is a legacy VTK file, and not XML. End its name in .vtk.")
    root = _with_data_inline(data)
    piece = _only_piece(root)
    cells = int(piece.attrib["NumberOfCells"])
    require_room(cells, 24 * int(piece.attrib["NumberOfPoints"]))
    if not cells:
        raise InputError("The file has no cells. Save the mesh, and not only its points.")
    mesh = [piece.find("Points/DataArray")]
    mesh += [
        piece.find(f"Cells/*[@Name='{name}']") for name in ("types", "offsets", "connectivity")
    ]
    if None in mesh:
        raise damaged("it lacks its points or one of its lists of cells")
    on_points, on_cells = (_numeric(piece, part, notes) for part in ("PointData", "CellData"))
    points, types, offsets, nodes, *fields = _decoded(
        root, [xml for xml in mesh if xml is not None] + on_points + on_cells
    )
    ends = whole(offsets.ravel(), "offsets")
    if len(ends) != cells:
        raise damaged("it does not hold as many cells as it declares")
    grid = Grid(points, types.ravel(), np.append(0, ends[:-1]), ends, nodes.ravel())
    for i, (xml, values) in enumerate(zip(on_points + on_cells, fields, strict=True)):
        name, count = xml.get("Name", ""), values.shape[1]
        (grid.point_arrays if i < len(on_points) else grid.cell_arrays)[name] = values
        if "ComponentName0" in xml.attrib:
            grid.components[name] = tuple(xml.get(f"ComponentName{j}", "") for j in range(count))
        elif count in (4, 6) and data.startswith(SAVED) and b'"raw">\n_' in data:
            grid.components[name] = tensors.numbered(count)
    grid.from_opengeosys = root.find(".//FieldData/*[@Name='OGS_VERSION']") is not None
    grid.old_hexahedra = float(root.get("version", 0)) < 2.1
    return contents(grid, notes)


def _numeric(piece: Element, section: str, notes: list[str]) -> list[Element]:
    arrays = []
    for xml in piece.iterfind(f"{section}/*"):
        if xml.get("type", "").startswith(("Int", "UInt", "Float")):
            arrays.append(xml)
        else:
            note_text(xml.get("Name", ""), notes)
    return arrays


def _decoded(root: Element, arrays: list[Element]) -> list[np.ndarray]:
    """The values by rows, which meshio reads as the field data of a grid of one point."""
    encoding = {key: value for key, value in root.items() if key != "version" and value}
    carrier = Element("VTKFile", encoding | {"type": "UnstructuredGrid"})
    grid = ElementTree.SubElement(carrier, "UnstructuredGrid")
    listed = ElementTree.SubElement(grid, "FieldData")
    for i, xml in enumerate(arrays):
        form = {"Name": str(i), "type": xml.attrib["type"], "format": xml.get("format", "ascii")}
        ElementTree.SubElement(listed, "DataArray", form).text = xml.text or " "
    grid.append(ElementTree.fromstring(ONE_POINT))
    with scratch_file() as copy:
        ElementTree.ElementTree(carrier).write(copy, encoding="utf-8")
        flat = parsed("vtu", copy).field_data.values()
    shaped = []
    for xml, values in zip(arrays, flat, strict=True):
        columns = int(xml.get("NumberOfComponents") or 1)
        if columns < 1 or len(values) % columns:
            raise damaged(f"the array {xml.get('Name')!r} is incomplete")
        shaped.append(values.reshape(-1, columns))
    return shaped


def _only_piece(root: Element) -> Element:
    """The piece of a file whose encoding is known."""
    grid = root.find("UnstructuredGrid")
    if grid is None:
        raise InputError(f"The file holds no UnstructuredGrid. {CONVERT}.")
    pieces = grid.findall("Piece")
    if len(pieces) != 1:
        raise InputError(f"The grid has {len(pieces)} pieces, and not one. {CONVERT}.")
    if root.get("compressor") not in (*COMPRESSORS, ""):
        raise InputError(f"{root.get('compressor')} is not supported. Save the file with ZLib.")
    return pieces[0]


def _with_data_inline(data: bytes) -> Element:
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
            if root.get("compressor"):  # then the sizes of the blocks are encoded apart
                big = root.get("byte_order") == "BigEndian"
                header = width * (3 + int.from_bytes(part[:width], "big" if big else "little"))
            part = b64encode(part[:header]) + b64encode(part[header:])
        array.text = part.decode()
        array.set("format", "binary")
    return root
