"""MED files, as Salome, code_aster and Gmsh write them, through h5py.

meshio's reader is not used. It fails on quadratic prisms and pyramids, on cells with a centre
node, on accents in names, and on much that MED leaves optional.
"""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import kind_with
from cdmsgfem.meshes.formats import tags
from cdmsgfem.meshes.formats.safety import (
    damaged,
    in_space,
    point_rows,
    require_memory_for,
    text_of,
)
from cdmsgfem.meshes.formats.sides import Sides

# MED lists the nodes as VTK would list those of the mirrored cell, but for a hexahedron's centres.
TYPES = {
    "point": "PO1",
    "interval": "SE2 SE3 SE4",
    "triangle": "TR3 TR6",
    "quadrilateral": "QU4 QU8 QU9",
    "tetrahedron": "TE4 T10",
    "pyramid": "PY5 P13",
    "prism": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
SHAPES = {name: shape for shape, names in TYPES.items() for name in names.split()}
CENTRES_OF_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]
EVERYWHERE = "MED_NO_PROFILE_INTERNAL"
NAME_LENGTH = 16  # of a component


def read_med(path: Path, notes: list[str]) -> MeshFile:
    """Each element and point is in one family, and a family lists the groups that it is in."""
    import h5py

    if not h5py.is_hdf5(path):
        raise InputError("This is not a MED file, which is HDF5. Export the mesh again.")
    with h5py.File(path, "r") as store:
        meshes = list(store.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise InputError(f"The file has {len(meshes)} MED meshes. Export one mesh to a file.")
        mesh = store["ENS_MAA"][meshes[0]]
        step = mesh if "NOE" in mesh else next(iter(mesh.values()))
        if "COO" not in step.get("NOE", ()) or "MAI" not in step:
            raise InputError("The mesh is a structured grid, or has no cells. Export its cells.")
        file, counts = _mesh(step)
        for name, field in store.get("CHA", {}).items():
            _add_field(file, name, field, counts, notes)
        listed = step["FAS"] if "FAS" in step else store.get(f"FAS/{meshes[0]}", {})
        of_elements = np.concatenate(
            [np.empty(0, int), *(_families(step["MAI"][kind], n) for kind, n in counts.items())]
        )
        sets = _groups(listed.get("ELEME", {}), of_elements)
        node_sets = _groups(listed.get("NOEUD", {}), _families(step["NOE"], len(file.points)))
    if not sets:
        if of_elements.any():
            tags.add_best(file, [tags.Labels("", np.arange(len(of_elements)), of_elements)], notes)
        else:
            tags.tag_by_arrays(file, notes)
        if of_elements.any() or any(dim == file.dim - 1 for dim, _ in file.groups):
            return file
    # A group of elements often has a twin of the same name that lists its points.
    if own := [name for name in node_sets if name not in sets]:
        sides = Sides(file)
        sets |= {name: sides.as_elements(sides.outer_within(node_sets[name])) for name in own}
    file.add_named(sets)
    return file


def _read(dataset: Any) -> np.ndarray:
    require_memory_for(data_bytes=dataset.nbytes)
    return dataset[()]


def _columns(dataset: Any, rows: int) -> np.ndarray:
    """MED stores one column after the other."""
    values = _read(dataset)
    if rows < 1 or not values.size or values.size % rows or values.dtype.kind not in "iuf":
        raise damaged(f"{dataset.name} does not hold as many numbers as it declares")
    return values.reshape(rows, -1, order="F")


def _mesh(step: Any) -> tuple[MeshFile, dict[str, int]]:
    """The points and the elements, and how many there are of each of MED's types."""
    if unknown := sorted(set(step["MAI"]) - SHAPES.keys()):
        raise InputError(
            f"MED cells of the types {unknown} are not supported. Convert the mesh to linear or "
            "to plain quadratic cells, and split polygons and polyhedra."
        )
    coordinates = step["NOE/COO"]
    file = MeshFile("med", in_space(_columns(coordinates, int(coordinates.attrs["NBR"]))), [])
    counts = {name: int(cells["NOD"].attrs["NBR"]) for name, cells in step["MAI"].items()}
    counts = {name: count for name, count in counts.items() if count}
    require_memory_for(sum(counts.values()))
    for name, count in counts.items():
        nodes = point_rows(_columns(step["MAI"][name]["NOD"], count) - 1, len(file.points))
        kind = kind_with(SHAPES[name], nodes.shape[1])
        file.blocks.append(Block(kind, nodes[:, CENTRES_OF_27] if kind.nodes == 27 else nodes))
    return file, counts


def _families(entities: Any, count: int) -> np.ndarray:
    return _columns(entities["FAM"], count)[:, 0] if "FAM" in entities else np.zeros(count, int)


def _groups(families: Any, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The members of each group, from the family of each element or point."""
    order = np.argsort(numbers, kind="stable")
    ascending, groups = numbers[order], defaultdict(list)
    for family in families.values():
        number = int(family.attrs["NUM"])
        members = order[slice(*np.searchsorted(ascending, [number, number + 1]))]
        for letters in _read(family["GRO/NOM"]) if "GRO" in family else ():
            groups[text_of(letters.tobytes().partition(b"\0")[0]).strip()].append(members)
    return {name: np.concatenate(groups[name]) for name in sorted(groups)}


def _add_field(
    file: MeshFile, name: str, field: Any, counts: dict[str, int], notes: list[str]
) -> None:
    """An array for each time. It is NaN where the field has no value."""
    components, letters = int(field.attrs["NCO"]), field.attrs.get("NOM", b"")
    text = letters.decode(errors="replace") if isinstance(letters, bytes) else str(letters)
    names = tuple(text[i : i + NAME_LENGTH].strip() for i in range(0, len(text), NAME_LENGTH))
    for i, (_, step) in enumerate(sorted(field.items())):
        label = name if len(field) == 1 else f"{name}[{i}] - {step.attrs['PDT']:g}"
        parts = {key: part[part.attrs["PFL"]] for key, part in step.items()}
        if any(
            key.startswith("NOE.") or part.attrs.get("NGA", 1) > 1 for key, part in parts.items()
        ):
            notes.append(f"The field {name!r} has several values in a cell, and was left out.")
            return
        file.components[label] = names
        if "NOE" in parts:
            file.point_arrays[label] = _values(parts["NOE"], len(file.points), components)
        if any(f"MAI.{kind}" in parts for kind in counts):
            file.cell_arrays[label] = np.vstack(
                [_values(parts.get(f"MAI.{kind}"), n, components) for kind, n in counts.items()]
            )


def _values(part: Any, count: int, components: int) -> np.ndarray:
    """The values on all entities of a type, of which a profile may choose some."""
    profile = None if part is None else part.name.rpartition("/")[2]
    if profile == EVERYWHERE:
        return _columns(part["CO"], count)
    require_memory_for(data_bytes=8.0 * count * components)
    values = np.full((count, components), np.nan)
    if profile:
        chosen = _read(part.file["PROFILS"][profile]["PFL"]) - 1
        values[chosen] = _columns(part["CO"], len(chosen))
    return values
