"""Which of a file's cell arrays hold tags, and the groups that they make."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.formats.safety import is_whole

STANDARD_NAMES = ("gmsh:physical", "MaterialIDs", "CellEntityIds", "medit:ref")
OF_REGIONS = r"material|mat_?id|region|domain|zone|physical|marker|label|(?<![a-z])tags?(?![a-z])"
OF_BOUNDARIES = r"boundar|facet"
BOOKKEEPING = r"gmsh:(?!physical)|vtk[A-Z]|bulk_\w+_ids"
MANY = 64  # so many cells with a value each are being counted, and not grouped


class Labels(NamedTuple):
    """A whole number for each of some elements."""

    name: str
    elements: np.ndarray
    values: np.ndarray


def named_like_tags(name: str) -> bool:
    return name in STANDARD_NAMES or bool(re.search(f"{OF_REGIONS}|{OF_BOUNDARIES}", name, re.I))


def is_labelling(name: str, array: np.ndarray) -> bool:
    """Whether an array has a whole number in each row, and is not a program's own bookkeeping."""
    return array.shape[1] == 1 and not re.match(BOOKKEEPING, name) and is_whole(array)


def could_be_tags(name: str, array: np.ndarray) -> bool:
    """Whether an array on all of a mesh's cells could group them."""
    if not is_labelling(name, array):
        return False
    return named_like_tags(name) or not MANY < len(array) == len(np.unique(array))


def tag_by_arrays(file: MeshFile, notes: list[str]) -> None:
    """Make groups from an integer array. Floats could be a saved field, so they make none."""
    elements = np.arange(len(file.element_dims()))
    likely = {name: a for name, a in file.cell_arrays.items() if could_be_tags(name, a)}
    add_best(
        file, [Labels(n, elements, a) for n, a in likely.items() if a.dtype.kind != "f"], notes
    )
    note_unused(file, list(filter(named_like_tags, likely)), notes)


def add_best(file: MeshFile, candidates: list[Labels], notes: list[str]) -> None:
    """Take the regions, and the boundaries, from the array whose name fits them best."""
    for dim in file.dim, file.dim - 1:
        if ranked := _ranked(file, candidates, dim):
            best, *others = ranked
            file.groups |= _groups(best, dim)
            file.tag_arrays.add(best.name)
            if dim == file.dim and others and not named_like_tags(best.name):
                notes.append(
                    f"The regions come from {best.name!r}, and not from "
                    f"{[other.name for other in others]}. To choose, name an array MaterialIDs."
                )


def add_all(file: MeshFile, candidates: list[Labels], notes: list[str]) -> None:
    """Join the sets of tags that have no value in common. A set of one value gives it its name."""
    for dim in file.dim, file.dim - 1:
        single_tags = {}
        for labels in _ranked(file, candidates, dim):
            new = _groups(labels, dim)
            if file.groups.keys() & new.keys():
                notes.append(
                    f"The tags {labels.name!r} reuse the values of others, and were left out."
                )
                continue
            file.groups |= new
            file.tag_arrays.add(labels.name)
            if len(new) == 1:
                single_tags[labels.name] = next(iter(new))
        file.names |= {key: name for name, key in single_tags.items()}


def note_unused(file: MeshFile, names: list[str], notes: list[str]) -> None:
    """Say why arrays of whole numbers gave no regions, if nothing else did."""
    if names and not any(dim == file.dim for dim, _ in file.groups):
        notes.append(
            f"The arrays {names} hold whole numbers as floats, and were read as fields. If they "
            "are meant as regions, store them as integers."
        )


def lost_values(names: list[str]) -> str:
    """The note on arrays that have values on elements of a lower dimension than the cells."""
    return (
        f"The values of {names} on elements of a lower dimension than the cells were left out. "
        "Nothing flows along a fracture or a well that is meshed so: give it cells of its own."
    )


def _ranked(file: MeshFile, candidates: list[Labels], dim: int) -> list[Labels]:
    """The candidates' parts on the elements of one dimension, the likeliest first."""
    dims = file.element_dims()
    parts = []
    for name, elements, values in candidates:
        if (here := dims[elements] == dim).any():
            parts.append(Labels(name, elements[here], values[here]))

    def unlikeliness(labels: Labels) -> tuple[bool, ...]:
        of_boundaries = bool(re.search(OF_BOUNDARIES, labels.name, re.I))
        misplaced = of_boundaries == (dim == file.dim)
        return misplaced, labels.name not in STANDARD_NAMES, not named_like_tags(labels.name)

    return sorted(parts, key=unlikeliness)


def _groups(labels: Labels, dim: int) -> dict[tuple[int, int], np.ndarray]:
    values = labels.values.ravel()
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    members = np.split(labels.elements[order], starts[1:])
    return {(dim, int(tag)): group for tag, group in zip(tags, members, strict=True)}
