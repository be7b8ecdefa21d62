"""The points, elements and attributes of one grid in an XDMF file."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block
from cdmsgfem.meshes.elements import FACES, kind_with, topology_of
from cdmsgfem.meshes.formats.safety import (
    damaged,
    in_space,
    numbers_in,
    record_starts,
    require_memory_for,
    whole,
)

SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle"}
SHAPES |= {"quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron", "wedge": "prism"}
# In a Mixed topology each element begins with its type, and those up to 3 go on with a count.
MIXED = {
    1: ("point", 1),
    2: ("interval", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


class XdmfGrid(NamedTuple):
    """``order`` lists the file's elements as the blocks hold them."""

    file: Path
    xml: ElementTree.Element
    blocks: list[Block]
    order: np.ndarray

    @property
    def name(self) -> str:
        return self.xml.get("Name", "")

    @property
    def dim(self) -> int:
        return max((block.kind.dim for block in self.blocks), default=0)

    @property
    def has_points(self) -> bool:
        return self.xml.find("Geometry/DataItem") is not None

    def points(self) -> np.ndarray:
        """From one array, or from one for each coordinate."""
        geometry = self.xml.findall("Geometry")[0]
        arrays = [read_array(self.file, item) for item in geometry.findall("DataItem")]
        if len(arrays) == 1 and arrays[0].ndim == 1:
            width = len(geometry.get("GeometryType") or geometry.get("Type") or "XYZ")
            return in_space(arrays[0].reshape(-1, width))
        return in_space(np.column_stack(arrays))


def read_grid(file: Path, xml: ElementTree.Element) -> XdmfGrid:
    topology = xml.findall("Topology")[0]
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    item = topology.find("DataItem")
    if item is None:
        raise InputError(
            f"Grids of the type {name!r} are not supported. In ParaView, apply Clean to "
            "Grid, and save the result as .vtu."
        )
    nodes = whole(read_array(file, item), "the list of cells")
    if name == "mixed":
        blocks, order = _mixed(nodes.ravel())
    else:
        word, _, count = name.partition("_")
        shape = SHAPES.get(word, word)
        width = count or topology.get("NodesPerElement") or (nodes.shape[1:] or [0])[0]
        if shape == "polygon":
            shape = {3: "triangle", 4: "quadrilateral"}.get(int(width), shape)
        kind = kind_with(shape, int(width) or (len(topology_of(shape)[0]) if shape in FACES else 1))
        blocks = [Block(kind, nodes.reshape(-1, kind.nodes))] if nodes.size else []
        order = np.arange(nodes.size // kind.nodes)
    if int(topology.get("NumberOfElements", len(order))) != len(order):
        raise damaged(f"the grid {xml.get('Name')!r} does not hold as many cells as it declares")
    offset = int(topology.get("BaseOffset", 0))
    return XdmfGrid(file, xml, [Block(kind, rows - offset) for kind, rows in blocks], order)


def read_array(file: Path, item: ElementTree.Element) -> np.ndarray:
    """The numbers of a DataItem, from its text or from an HDF5 file."""
    storage, text = item.get("Format", "XML"), (item.text or "").strip()
    if storage not in ("XML", "HDF") or len(item) or "Reference" in item.attrib:
        raise InputError(
            "Only plain data in XML or HDF5 are read, and no references, slabs or raw "
            "files. Open the file in ParaView, and save it as .vtu."
        )
    if storage == "HDF":
        # OpenGeoSys selects a time step by "file:dataset|starts:strides:counts:shape".
        address, *selection = re.split(r"\|(?=[\d\s]+(?::[\d\s]+){3}$)", text)
        name, _, dataset = address.rpartition(":")
        if not selection:
            return _stored(file.parent / name, dataset, ())
        starts, strides, counts = (map(int, part.split()) for part in selection[0].split(":")[:3])
        slices = [slice(a, a + k * n, k) for a, k, n in zip(starts, strides, counts, strict=True)]
        return _shaped(_stored(file.parent / name, dataset, tuple(slices)).ravel(), item)
    values = numbers_in(text, "a DataItem")
    if declared_type(item) in ("Int", "UInt", "Char", "UChar"):
        values = whole(values, "a DataItem")
    return _shaped(values, item)


def _shaped(values: np.ndarray, item: ElementTree.Element) -> np.ndarray:
    shape = [int(size) for size in item.get("Dimensions", "").split()] or [len(values)]
    if math.prod(shape) != len(values):
        raise damaged("a DataItem does not hold as many numbers as it declares")
    return values.reshape(shape)


def declared_type(item: ElementTree.Element) -> str | None:
    return item.get("DataType") or item.get("NumberType")


def _stored(store: Path, dataset: str, selection: tuple[slice, ...]) -> np.ndarray:
    import h5py

    if not store.is_file():
        raise InputError(f"Its data file {str(store)!r} is missing. Copy that file too.")
    try:
        with h5py.File(store, "r") as opened:
            if dataset not in opened:
                raise InputError(f"{store.name} has no data set {dataset}. Write both files again.")
            stored = opened[dataset]
            sizes = [len(range(n)[part]) for n, part in zip(stored.shape, selection, strict=False)]
            count = math.prod([*sizes, *stored.shape[len(sizes) :]])
            require_memory_for(data_bytes=count * stored.dtype.itemsize)
            array = stored[selection]
    except (OSError, KeyError) as error:
        raise InputError(
            f"{store.name} is truncated or damaged, or is open for writing (HDF5: {error}). "
            "Write or copy the files again."
        ) from None
    if array.dtype.kind not in "biuf":
        raise damaged(f"{dataset} in {store.name} does not hold real numbers")
    return array


def _mixed(stream: np.ndarray) -> tuple[list[Block], np.ndarray]:
    """meshio reads only linear cells from such a stream, one at a time."""
    lengths = np.zeros(max(MIXED) + 2, np.int64)
    lengths[list(MIXED)] = [1 + (code <= 3) + nodes for code, (_, nodes) in MIXED.items()]
    size = len(stream)
    starts, last = record_starts(np.arange(size) + lengths[stream.clip(0, len(lengths) - 1)])
    if last < size:
        raise InputError(
            f"XDMF's cell type {stream[last]} is not supported. Use triangles or tetrahedra."
        )
    if last > size:
        raise damaged("the Mixed topology ends inside an element")
    codes = stream[starts]
    blocks = []
    for code in np.unique(codes):
        kind, own = kind_with(*MIXED[code]), starts[codes == code]
        if code <= 3 and np.any(stream[own + 1] != kind.nodes):
            raise InputError("A Polyline or Polyvertex has too many nodes. Split it into segments.")
        blocks.append(Block(kind, stream[own[:, None] + 1 + (code <= 3) + np.arange(kind.nodes)]))
    return blocks, np.argsort(codes, kind="stable")
