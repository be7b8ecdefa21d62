"""XDMF files, as DOLFINx, meshio and OpenGeoSys write them.

No library's reader is used. DOLFINx's leaves ranks waiting when one of them meets damage,
and reads no Mixed topology. meshio's reads no file of several grids, which DOLFINx's tags are.
"""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import KDTree

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import tensors
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import label_sets, topology_of
from cdmsgfem.meshes.formats import tags
from cdmsgfem.meshes.formats.safety import damaged, point_rows, without_editor_marks
from cdmsgfem.meshes.formats.xdmf_grids import XdmfGrid, declared_type, read_array, read_grid

Element = ElementTree.Element


def read_xdmf(path: Path, notes: list[str], facets: Path | None = None) -> MeshFile:
    """The first mesh of the highest dimension, with its fields and the tags on the other grids."""
    root = _parsed(path)
    grids = _grids(path, root)
    meshes = [grid for grid in grids if grid.has_points and grid.dim > 0]
    if not meshes:
        raise InputError(
            "The file has no single grid of cells with points of its own. Merge the blocks of a "
            "collection. A file of facets goes in read_mesh(path, facets=...)."
        )
    main = max(meshes, key=lambda grid: grid.dim)
    if others := [grid.name for grid in meshes if grid.dim == main.dim and grid is not main]:
        notes.append(f"Read the grid {main.name!r}, and left out the meshes {others}.")
    points = main.points()
    file = MeshFile("xdmf", points, _blocks(main, points))
    candidates, unused = _add_arrays(file, main, notes)
    for attribute in [] if others else _last_step(root):
        _add_field(file, main, attribute, notes)
    if root.find("Domain/Information[@Name='OGS_VERSION']") is not None:
        file.name_components(tensors.VTK, tensors.OPENGEOSYS)
    for grid in grids + (_grids(facets, _parsed(facets)) if facets else []):
        if grid is not main and not _points_at(grid, set(others) - {main.name}):
            candidates += _labels_on(grid, file, notes)
    tags.add_all(file, candidates, notes)
    tags.note_unused(file, unused, notes)
    return file


def _parsed(path: Path) -> Element:
    data = path.read_bytes()
    try:
        return ElementTree.fromstring(
            data if data.startswith(b"<") else without_editor_marks(data).lstrip()
        )
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path.name} is truncated, or is not XML ({error}). Write or copy it again."
        ) from None


def _grids(path: Path, root: Element) -> list[XdmfGrid]:
    """The grids that list cells; of a time series that repeats its mesh, the last."""
    found = root.findall("Domain/Grid[Topology]")
    found = found or root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Topology]")[-1:]
    return [read_grid(path, xml) for xml in found]


def _last_step(root: Element) -> list[Element]:
    """The attributes at the end of each time series that borrows the mesh."""
    attributes = []
    for series in root.findall("Domain/Grid[@CollectionType='Temporal']"):
        steps = [step for step in series.findall("Grid") if step.find("Topology") is None]
        attributes += steps[-1].findall("Attribute") if steps else []
    return attributes


def _points_at(grid: XdmfGrid, meshes: set[str]) -> bool:
    """Whether the grid borrows the points of one of these meshes."""
    links = " ".join(child.get("xpointer", "") for child in grid.xml)
    return bool(meshes.intersection(re.findall(r"@Name=['\"](.*?)['\"]", links)))


def _blocks(grid: XdmfGrid, points: np.ndarray) -> list[Block]:
    return [Block(kind, point_rows(nodes, len(points))) for kind, nodes in grid.blocks]


def _values(grid: XdmfGrid, attribute: Element) -> np.ndarray:
    """A row for each point or element, and a column for each component."""
    items = attribute.findall("DataItem")
    if len(items) != 1:
        raise InputError(
            f"The array {attribute.get('Name')!r} is not a plain list of numbers. Write it with a "
            "value for each point or cell."
        )
    array = read_array(grid.file, items[0])
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


def _add_field(file: MeshFile, main: XdmfGrid, attribute: Element, notes: list[str]) -> None:
    """The mesh is of use without a field, so one that cannot be read is only left out."""
    name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
    if centre not in ("Cell", "Node"):
        return
    try:
        array = _values(main, attribute)
        rows = len(main.order) if centre == "Cell" else len(file.points)
        if array.shape[1] == 1 and len(array) > rows and not len(array) % rows:
            array = array.reshape(rows, -1)  # a flat list of all components
        if centre == "Node" and len(array) != rows:
            raise damaged(f"the array {name!r} does not have a value for each point")
        array, file.components[name] = _named_columns(attribute, array, file.dim)
        if centre == "Cell":
            file.cell_arrays[name] = _by_element(name, array, main)
        else:
            file.point_arrays[name] = array
    except InputError as error:
        notes.append(f"The field {name!r} was left out. {error}")


def _named_columns(
    attribute: Element, array: np.ndarray, dim: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The columns that hold something, and what they are."""
    kind, count = attribute.get("AttributeType") or attribute.get("Type"), array.shape[1]
    if names := attribute.get("Components"):  # as `save` writes
        return array, tuple(names.split())
    if _is_function(attribute):
        if kind == "Vector":
            return array, tensors.numbered(count)
        if (dim, count) == (2, 9) and not array[:, 4:].any():  # DOLFINx pads 2 × 2 at the end
            return array[:, :4], tensors.BY_ROWS
    if count == 6 and kind in ("Tensor6", "Tensor", "Matrix"):  # VTK writes the last two
        return array, tensors.XDMF if kind == "Tensor6" else tensors.VTK
    return array, ()


def _is_function(attribute: Element) -> bool:
    """DOLFINx, and so ``save``, stores fields under /Function."""
    return ":/Function/" in attribute.findtext("DataItem", "")


def _may_hold_tags(attribute: Element) -> bool:
    """DOLFINx declares no type of number for its tags."""
    items = attribute.findall("DataItem")
    if attribute.get("Center") != "Cell" or len(items) != 1 or _is_function(attribute):
        return False
    return declared_type(items[0]) != "Float" or tags.named_like_tags(attribute.get("Name", ""))


def _add_arrays(
    file: MeshFile, main: XdmfGrid, notes: list[str]
) -> tuple[list[tags.Labels], list[str]]:
    """Add the grid's fields. Returns those that are tags too, and the names of doubtful ones."""
    candidates, unused = [], []
    for attribute in main.xml.findall("Attribute"):
        name = attribute.get("Name", "")
        if _may_hold_tags(attribute):
            array = _by_element(name, _values(main, attribute), main)
            array, file.components[name] = _named_columns(attribute, array, file.dim)
            file.cell_arrays[name] = array
            if tags.could_be_tags(name, array):
                candidates.append(tags.Labels(name, np.arange(len(array)), array))
            continue
        _add_field(file, main, attribute, notes)
        if "Float" in map(declared_type, attribute) and name in file.cell_arrays:
            array = file.cell_arrays[name]
            unused += [name] if tags.could_be_tags(name, array) and np.ptp(array) else []
    return candidates, unused


def _by_element(name: str, array: np.ndarray, grid: XdmfGrid) -> np.ndarray:
    if len(array) != len(grid.order):
        raise damaged(f"the array {name!r} does not have a value for each cell")
    return array[grid.order]


def _labels_on(grid: XdmfGrid, file: MeshFile, notes: list[str]) -> list[tags.Labels]:
    """The tags on a grid of some of the mesh's cells, or of facets, which join its elements."""
    if grid.dim == file.dim and not grid.has_points and len(grid.blocks) == 1:
        elements = _same_cells(grid, file)
    elif grid.dim == file.dim - 1 and grid.blocks:
        elements = len(file.element_dims()) + np.arange(len(grid.order))
        file.blocks += _on_the_mesh(grid, file.points)
    else:
        if grid.blocks and grid.dim < file.dim:
            notes.append(f"The grid {grid.name!r}, of dimension {grid.dim}, was left out.")
        return []
    found, labels = elements >= 0, []
    for attribute in grid.xml.findall("Attribute[@Center='Cell']"):
        name, array = attribute.get("Name", ""), _values(grid, attribute)
        if tags.is_labelling(name, array):
            labels.append(tags.Labels(name, elements[found], _by_element(name, array, grid)[found]))
        elif grid.dim < file.dim and not re.match(tags.BOOKKEEPING, name):
            notes.append(tags.lost_values([name]))
    return labels


def _same_cells(grid: XdmfGrid, file: MeshFile) -> np.ndarray:
    """The number in the mesh of each cell of the grid, or −1."""
    ((kind, nodes),) = _blocks(grid, file.points)
    own = [other for other in file.kinds(file.dim) if other.shape == kind.shape]
    if not own:
        return np.full(len(nodes), -1)
    numbers, cells = file.elements(own[0])
    vertices = len(topology_of(kind.shape)[0])
    first, labels = label_sets(np.vstack([cells[:, :vertices], nodes[:, :vertices]]))
    return np.append(numbers, np.full(len(nodes), -1))[first[labels[len(cells) :]]]


def _on_the_mesh(grid: XdmfGrid, points: np.ndarray) -> list[Block]:
    """The grid's elements as rows of the mesh's points, also if it has fewer points of its own."""
    own = grid.points() if grid.has_points else points
    if len(own) == len(points):
        return _blocks(grid, points)
    distances, nearest = KDTree(points).query(own)
    blocks = _blocks(grid, own)
    if max(distances[nodes].max() for _, nodes in blocks) > 1e-6 * np.ptp(points, axis=0).max():
        raise InputError(
            f"The facets in {grid.file.name} are not on the mesh. Write both from one mesh."
        )
    return [Block(kind, nearest[nodes]) for kind, nodes in blocks]
