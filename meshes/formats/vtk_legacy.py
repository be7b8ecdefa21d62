"""VTK's legacy format (.vtk), in all its versions, as text or binary.

meshio's reader lacks most types of array, and half the sections. VTK itself is too large a
requirement for one format.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.formats import vtk_cells
from cdmsgfem.meshes.formats.safety import damaged, plain, record_starts, require_room, whole
from cdmsgfem.meshes.formats.vtk_cells import Grid, contents, note_text
from cdmsgfem.meshes.formats.vtk_stream import Stream

STRUCTURED = ("STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID")
DATASETS = ("UNSTRUCTURED_GRID", "POLYDATA", *STRUCTURED)
# In the order in which polygonal data number their cells.
POLYDATA = {
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.STRIP,
}
TUPLES = {"DIMENSIONS": 3, "EXTENT": 6, "ORIGIN": 3, "SPACING": 3, "ASPECT_RATIO": 3}
IDENTIFIERS = ("GLOBAL_IDS", "PEDIGREE_IDS", "PROCESS_IDS", "EDGE_FLAGS")
COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TANGENTS": 3, "TENSORS": 9, "TENSORS6": 6}
COMPONENTS |= dict.fromkeys(IDENTIFIERS, 1)
ATTRIBUTES = ("SCALARS", "COLOR_SCALARS", "TEXTURE_COORDINATES", *COMPONENTS)
Cells = tuple[np.ndarray, np.ndarray, np.ndarray]  # where each starts and ends among the nodes


def read_legacy(path: Path, notes: list[str]) -> MeshFile:
    """An unstructured or structured grid, or polygonal data."""
    stream = Stream(plain(path.read_bytes()).lstrip())
    if not stream.line().lower().startswith("# vtk datafile"):
        raise InputError("This is not a legacy VTK file. If it is XML, end its name in .vtu.")
    stream.line()  # the title
    stream.binary = stream.word().upper() == "BINARY"
    dataset = stream.word().upper() if stream.accept("DATASET") else ""
    if dataset not in DATASETS:
        raise InputError(
            f"The file holds {dataset[:30] or 'no DATASET'}, and not a grid. In ParaView, apply "
            "Merge Blocks or Clean to Grid, and save the result."
        )
    sections = _Sections(stream, notes)
    while keyword := stream.word().upper():
        sections.read(keyword)
    grid = _structured(dataset, sections) if dataset in STRUCTURED else _listed(dataset, sections)
    grid.point_arrays, grid.cell_arrays = (
        sections.arrays["POINT_DATA"],
        sections.arrays["CELL_DATA"],
    )
    grid.components = sections.components
    grid.from_opengeosys = "OGS_VERSION" in sections.arrays[""]
    return contents(grid, notes)


class _Sections:
    """What the sections hold. Arrays belong to the points, to the cells, or to the whole ("")."""

    def __init__(self, stream: Stream, notes: list[str]) -> None:
        self._stream, self._notes, self._owner, self._rows = stream, notes, "", 0
        self.geometry: dict[str, np.ndarray] = {}
        self.cells: dict[str, Cells] = {}
        self.arrays: dict[str, dict[str, np.ndarray]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        self.components: dict[str, tuple[str, ...]] = {}

    def required(self, keyword: str) -> np.ndarray:
        if keyword not in self.geometry:
            raise damaged(f"it has no {keyword}")
        return self.geometry[keyword]

    def read(self, keyword: str) -> None:
        stream = self._stream
        if keyword in TUPLES:
            self.geometry[keyword] = stream.text_numbers(TUPLES[keyword])
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            rows = stream.count()
            self.geometry[keyword] = self._numbers(rows, 3 if keyword == "POINTS" else 1)
        elif keyword == "CELL_TYPES":
            self.geometry[keyword] = stream.numbers("int", stream.count())
        elif keyword == "CELLS" or keyword in POLYDATA:
            self.cells[keyword] = self._cells(stream.count(), stream.count())
        elif keyword in self.arrays:
            self._owner, self._rows = keyword, stream.count()
        elif keyword == "FIELD":
            stream.word()
            for _ in range(stream.count()):
                if (name := stream.name()) != "NULL_ARRAY":
                    columns, rows = stream.count(), stream.count()
                    self._keep(name, *stream.array(stream.word(), rows, columns))
        elif keyword == "LOOKUP_TABLE":
            stream.word()
            self._colours(stream.count(), 4)
        elif keyword in ATTRIBUTES:
            self._attribute(keyword, stream.name())
        elif keyword.replace("_", "").isalpha() and keyword.isascii():
            raise InputError(f"The section {keyword[:30]} is unknown. Save the file as .vtu.")
        else:
            raise damaged(f"it has {keyword[:20]!r} in place of a section")

    def _attribute(self, keyword: str, name: str) -> None:
        stream = self._stream
        if keyword == "COLOR_SCALARS":  # as VTK writes any scalars that are unsigned bytes
            self._keep(name, self._colours(self._rows, stream.count()), ())
            return
        columns = stream.count() if keyword == "TEXTURE_COORDINATES" else COMPONENTS.get(keyword, 1)
        kind = stream.word()
        if keyword == "SCALARS":
            columns = stream.count_on_line(default=1)
            if stream.accept("LOOKUP_TABLE"):
                stream.word()
        values, names = stream.array(kind, self._rows, columns)
        if values is not None and keyword in IDENTIFIERS:
            values = values.astype(float)  # so that they are not taken for tags
        self._keep(name, values, names)

    def _keep(self, name: str, values: np.ndarray | None, names: tuple[str, ...]) -> None:
        if not self._owner:
            self.arrays[""][name] = np.empty(0)
        elif values is None:
            note_text(name, self._notes)
        elif len(values) != self._rows or not values.shape[1]:
            self._notes.append(f"The array {name!r} does not fit {self._owner}, and was left out.")
        else:
            self.arrays[self._owner][name], self.components[name] = values, names

    def _numbers(self, rows: int, columns: int) -> np.ndarray:
        values, _ = self._stream.array(self._stream.word(), rows, columns)
        if values is None:
            raise damaged("its points or its cells are not numbers")
        return values

    def _colours(self, rows: int, columns: int) -> np.ndarray:
        if self._stream.binary:
            return self._stream.numbers("unsigned_char", rows * columns).reshape(rows, columns)
        fractions = np.nan_to_num(self._stream.text_numbers(rows * columns)).clip(0, 1)
        return np.rint(255 * fractions).astype(np.uint8).reshape(rows, columns)

    def _cells(self, count: int, size: int) -> Cells:
        """From version 5 on, offsets and nodes. Before, each cell's nodes follow their number."""
        stream = self._stream
        if stream.accept("OFFSETS"):
            offsets = whole(self._numbers(count, 1).ravel(), "OFFSETS")
            if not stream.accept("CONNECTIVITY") or np.any(offsets < 0):
                raise damaged("its OFFSETS have no CONNECTIVITY")
            return offsets[:-1], offsets[1:], self._numbers(size, 1).ravel()
        nodes = whole(stream.numbers("int", size), "CELLS")
        first, end = record_starts(np.arange(1, size + 1) + np.where(nodes < 0, size, nodes))
        if (len(first), end) != (count, size):
            raise damaged("CELLS does not hold as many cells as it declares")
        return first + 1, first + 1 + nodes[first], nodes


def _listed(dataset: str, sections: _Sections) -> Grid:
    points = sections.required("POINTS")
    if dataset == "UNSTRUCTURED_GRID" and "CELLS" in sections.cells:
        return Grid(points, sections.required("CELL_TYPES"), *sections.cells["CELLS"])
    columns, offset = [[np.empty(0, np.int64)] * 4], 0
    for keyword, code in POLYDATA.items():
        if keyword in sections.cells:
            starts, ends, nodes = sections.cells[keyword]
            columns.append([np.full(len(starts), code), offset + starts, offset + ends, nodes])
            offset += len(nodes)
    types, starts, ends, nodes = map(np.concatenate, zip(*columns, strict=True))
    return Grid(points, types, starts, ends, nodes)


def _structured(dataset: str, sections: _Sections) -> Grid:
    """Points and cells count along x first, and an axis with one point has no extent."""
    geometry, first = sections.geometry, np.zeros(3)
    if "EXTENT" in geometry:
        first, last = geometry["EXTENT"].reshape(3, 2).T
        geometry["DIMENSIONS"] = last - first + 1
    sizes = whole(sections.required("DIMENSIONS"), "DIMENSIONS").tolist()
    if min(sizes) < 1:
        raise InputError("The grid has no points. Save one that has cells.")
    require_room(math.prod(max(size - 1.0, 1) for size in sizes))
    if dataset == "STRUCTURED_GRID":
        points = sections.required("POINTS")
    else:
        if dataset == "RECTILINEAR_GRID":
            lines = [sections.required(f"{axis}_COORDINATES").ravel() for axis in "XYZ"]
        else:
            origin = geometry.get("ORIGIN", np.zeros(3))
            step = geometry.get("SPACING", geometry.get("ASPECT_RATIO", np.ones(3)))
            lines = [origin[i] + step[i] * (first[i] + np.arange(sizes[i])) for i in range(3)]
        if list(map(len, lines)) != sizes:
            raise damaged("its coordinates do not fit its DIMENSIONS")
        points = np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    if len(points) != math.prod(sizes):
        raise damaged("its POINTS do not fit its DIMENSIONS")
    numbers = np.arange(len(points)).reshape([size for size in sizes[::-1] if size > 1] or [1])
    window = [min(size, 2) for size in numbers.shape]
    nodes = np.lib.stride_tricks.sliding_window_view(numbers, window).ravel()
    width = math.prod(window)
    starts = np.arange(0, len(nodes), width)
    code = {1: 1, 2: 3, 4: vtk_cells.PIXEL, 8: vtk_cells.VOXEL}[width]
    return Grid(points, np.full(len(starts), code), starts, starts + width, nodes)
