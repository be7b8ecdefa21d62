"""XDMF files, as DOLFINx and meshio write them.

Neither library's reader is used. DOLFINx's leaves ranks waiting when one of them meets damage,
and reads no Mixed topology. meshio's reads no file of several grids, which DOLFINx's tags are.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import KDTree

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import label_sets, topology_of
from cdmsgfem.meshes.formats import tags
from cdmsgfem.meshes.formats.safety import damaged, plain, point_rows
from cdmsgfem.meshes.formats.xdmf_grids import Grid, declared_type, read_array, read_grid

Element = ElementTree.Element


def read_xdmf(path: Path, notes: list[str], facets: Path | None = None) -> MeshFile:
    """The first mesh of the highest dimension, with its fields and the tags on the other grids."""
    root = _parsed(path)
    grids = _grids(path, root)
    meshes = [grid for grid in grids if grid.has_points and grid.dim > 0]
    if not meshes:
        raise InputError(
            "The file has no grid of cells with points of its own. Write the mesh with "
            "XDMFFile.write_mesh. A file of facets goes in read_mesh(path, facets=...)."
        )
    main = max(meshes, key=lambda grid: grid.dim)
    if others := [grid.name for grid in meshes if grid.dim == main.dim and grid is not main]:
        notes.append(f"Read the grid {main.name!r}, and left out the meshes {others}.")
    points = main.points()
    file = MeshFile(points, _blocks(main, points))
    attributes = main.xml.findall("Attribute") + ([] if others else _last_step(root))
    candidates, unused = _add_arrays(file, main, attributes, notes)
    for grid in grids + (_grids(facets, _parsed(facets)) if facets else []):
        if grid is not main and not _points_at(grid, set(others) - {main.name}):
            candidates += _labels_on(grid, file)
    tags.add_all(file, candidates, notes)
    tags.note_unused(file, unused, notes)
    return file


def _parsed(path: Path) -> Element:
    data = path.read_bytes()
    try:
        return ElementTree.fromstring(data if data.startswith(b"<") else plain(data).lstrip())
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path.name} is truncated, or is not XML ({error}). Write or copy it again."
        ) from None


def _grids(path: Path, root: Element) -> list[Grid]:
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


def _points_at(grid: Grid, meshes: set[str]) -> bool:
    """Whether the grid borrows the points of one of these meshes."""
    links = " ".join(child.get("xpointer", "") for child in grid.xml)
    return bool(meshes.intersection(re.findall(r"@Name=['\"](.*?)['\"]", links)))


def _blocks(grid: Grid, points: np.ndarray) -> list[Block]:
    return [Block(kind, point_rows(nodes, len(points))) for kind, nodes in grid.blocks]


def _arrays(
    grid: Grid, attributes: list[Element], centre: str
) -> Iterator[tuple[str, Element, np.ndarray]]:
    """The name, the DataItem and the values of each plain attribute on nodes or on cells."""
    for attribute in attributes:
        items = attribute.findall("DataItem")
        if attribute.get("Center", "Node") == centre and len(items) == 1 and not len(items[0]):
            array = read_array(grid.file, items[0])
            if array.dtype.kind in "biuf" and array.size:
                yield attribute.get("Name", ""), items[0], array.reshape(len(array), -1)


def _add_arrays(
    file: MeshFile, main: Grid, attributes: list[Element], notes: list[str]
) -> tuple[list[tags.Labels], list[str]]:
    """Add the fields. Returns those that are tags as well, and the names of doubtful ones."""
    candidates, unused = [], []
    for name, _, array in _arrays(main, attributes, "Node"):
        if len(array) == len(file.points):
            file.point_arrays[name] = array
        else:
            notes.append(f"The array {name!r} has no value for each point, and was left out.")
    for name, item, array in _arrays(main, attributes, "Cell"):
        if len(array) != len(main.order) and array.dtype.kind == "f":
            notes.append(f"The array {name!r} has no value for each cell, and was left out.")
            continue
        array = file.cell_arrays[name] = _by_element(name, array, main)
        if ":/Function/" in (item.text or "") or not tags.could_be_tags(name, array):
            continue  # that folder is where DOLFINx, and so ``save``, puts fields
        if array.dtype.kind != "f" or not declared_type(item) or tags.named_like_tags(name):
            candidates.append(tags.Labels(name, np.arange(len(array)), array))
        elif np.ptp(array):
            unused.append(name)
    return candidates, unused


def _by_element(name: str, array: np.ndarray, grid: Grid) -> np.ndarray:
    if len(array) != len(grid.order):
        raise damaged(f"the array {name!r} does not have a value for each cell")
    return array[grid.order]


def _labels_on(grid: Grid, file: MeshFile) -> list[tags.Labels]:
    """The tags on a grid of some of the mesh's cells, or of facets, which join its elements."""
    if grid.dim == file.dim and not grid.has_points and len(grid.blocks) == 1:
        elements = _same_cells(grid, file)
    elif grid.dim == file.dim - 1 and grid.blocks:
        elements = len(file.element_dims()) + np.arange(len(grid.order))
        file.blocks += _on_the_mesh(grid, file.points)
    else:
        return []
    found = elements >= 0
    return [
        tags.Labels(name, elements[found], _by_element(name, array, grid)[found])
        for name, _, array in _arrays(grid, grid.xml.findall("Attribute"), "Cell")
        if tags.is_labelling(name, array)
    ]


def _same_cells(grid: Grid, file: MeshFile) -> np.ndarray:
    """The number in the mesh of each cell of the grid, or −1."""
    ((kind, nodes),) = _blocks(grid, file.points)
    own = [other for other in file.kinds(file.dim) if other.shape == kind.shape]
    if not own:
        return np.full(len(nodes), -1)
    numbers, cells = file.elements(own[0])
    vertices = len(topology_of(kind.shape)[0])
    first, labels = label_sets(np.vstack([cells[:, :vertices], nodes[:, :vertices]]))
    return np.append(numbers, np.full(len(nodes), -1))[first[labels[len(cells) :]]]


def _on_the_mesh(grid: Grid, points: np.ndarray) -> list[Block]:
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
