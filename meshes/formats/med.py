"""MED files, as Salome, code_aster and Gmsh write them, through meshio."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.formats import tags
from cdmsgfem.meshes.formats.safety import decoded, require_room
from cdmsgfem.meshes.formats.through_meshio import contents, parsed, scratch_file, tag_by_arrays

EVERYWHERE = "MED_NO_PROFILE_INTERNAL"
UNKNOWN_TO_MESHIO = {"SE4", "TR7", "QU9", "H27", "P18", "POG", "PO2", "POE"}


def read_med(path: Path, notes: list[str]) -> MeshFile:
    """Each element and point is in one family, and a family lists the groups that it is in."""
    import h5py

    with scratch_file() as copy:
        shutil.copyfile(path, copy)
        with h5py.File(copy, "r+") as store:
            require_room(data_bytes=_unpacked_bytes(store))
            families = _prepare(store, notes)
        file = contents(parsed("med", copy))
    of_elements = file.cell_arrays.pop("cell_tags", np.empty(0)).ravel()
    of_points = file.point_arrays.pop("point_tags", np.empty(0)).ravel()
    if sets := _members(families["ELEME"], of_elements):
        file.add_named(sets, _members(families["NOEUD"], of_points))
    elif of_elements.any():
        tags.add_best(file, [tags.Labels("", np.arange(len(of_elements)), of_elements)], notes)
    else:
        tag_by_arrays(file, notes)
        if not any(dim == file.dim - 1 for dim, _ in file.groups):
            file.add_named({}, _members(families["NOEUD"], of_points))
    return file


def _unpacked_bytes(store: Any) -> int:
    sizes: list[int] = []
    store.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)


def _prepare(store: Any, notes: list[str]) -> dict[str, dict[str, list[int]]]:
    """Fill in what MED leaves optional and meshio needs. Returns the families of each group."""
    meshes = list(store.get("ENS_MAA", ()))
    if len(meshes) != 1:
        raise InputError(f"The file has {len(meshes)} MED meshes. Export one mesh to a file.")
    mesh = store["ENS_MAA"][meshes[0]]
    step = mesh if "NOE" in mesh else next(iter(mesh.values()))
    if unknown := UNKNOWN_TO_MESHIO.intersection(step["MAI"]):
        raise InputError(
            f"MED cells of the types {sorted(unknown)} are not supported. Convert the mesh to "
            "linear or to plain quadratic cells."
        )
    counts = {kind: int(cells["NOD"].attrs["NBR"]) for kind, cells in step["MAI"].items()}
    require_room(sum(counts.values()))
    for kind, cells in step["MAI"].items():
        if "FAM" not in cells:
            cells["FAM"] = np.zeros(counts[kind], np.int32)
    for name, times in list(store.get("CHA", {}).items()):
        if not all(_fill_field(values, counts) for values in times.values()):
            notes.append(f"The field {name!r} has several values in a cell, and was left out.")
            del store["CHA"][name]
    listed = step["FAS"] if "FAS" in step else store.require_group(f"FAS/{meshes[0]}")
    return {part: _take_families(listed, part, notes) for part in ("ELEME", "NOEUD")}


def _fill_field(values: Any, counts: dict[str, int]) -> bool:
    """Give a field NaN on the kinds of cell that it lacks. False unless it has a value a cell."""
    given = [part for part in values if part != "NOE"]
    if not given:
        return True
    profiles = [values[part][values[part].attrs["PFL"]] for part in given]
    if any(profile.attrs["NGA"] > 1 for profile in profiles):
        return False
    components = int(values.parent.attrs["NCO"])
    for kind, count in counts.items():
        if f"MAI.{kind}" not in values:
            profile = values.create_group(f"MAI.{kind}/{EVERYWHERE}")
            profile.parent.attrs["PFL"] = np.bytes_(EVERYWHERE)
            profile.attrs.update(NBR=count, NGA=1)
            profile["CO"] = np.full(count * components, np.nan)
    return True


def _take_families(listed: Any, part: str, notes: list[str]) -> dict[str, list[int]]:
    """Read and remove families: meshio fails on accents, and on a family that is in no group."""
    groups: dict[str, list[int]] = {}
    if part in listed:
        for family in listed[part].values():
            for letters in family["GRO/NOM"][()] if "GRO" in family else ():
                name = decoded(letters.tobytes().partition(b"\0")[0], notes).strip()
                groups.setdefault(name, []).append(int(family.attrs["NUM"]))
        del listed[part]
    return dict(sorted(groups.items()))


def _members(groups: dict[str, list[int]], families: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.flatnonzero(np.isin(families, own)) for name, own in groups.items()}
