"""Save functions in the formats that ParaView reads."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
from dolfinx import fem, io

from cdmsgfem.errors import InputError
from cdmsgfem.output.atomic_write import PathName, check_replaceable, checked_path, written_aside
from cdmsgfem.output.nodal import (
    at_nodes,
    check_function,
    common_nodes,
    component_names,
    degree_of,
    is_continuous,
    padded,
)
from cdmsgfem.output.vtu import read_collection, write_collection, write_vtu
from cdmsgfem.runtime.compat import coordinate_element
from cdmsgfem.runtime.parallel import together

NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# VTK cuts a link to HDF5 data at : and |, and strips its start of all but plain characters.
NOT_IN_LINKS = re.compile(f"^[^!-~]|[:|]|{NOT_IN_XML.pattern}")


def save(functions: fem.Function | Iterable[fem.Function], path: PathName) -> None:
    """Write functions on one mesh, under their names, in the format of the suffix. Collective.

    Missing folders are made. An earlier file is replaced only once the new one is complete.
    A time series, or one of its frames, is never replaced.

    Args:
        functions: One DOLFINx Function, or several.
        path: It ends in ``.pvd``, ``.vtu``, ``.bp`` or ``.xdmf``.

    Raises:
        InputError: If the path cannot be written or belongs to a time series, or if its format
            cannot hold the values.
    """
    named = _by_name(functions)
    check_outside_series(path, next(iter(named.values())).function_space.mesh.comm)
    _write(named, path)


def save_frame(functions: fem.Function | Iterable[fem.Function], path: Path) -> None:
    """``save`` for a time series, which itself decides which frames it replaces. Collective."""
    _write(_by_name(functions), path)


def check_outside_series(path: PathName, comm: MPI.Comm) -> None:
    """Raise InputError if a single result at a path would cost a series its frames. Collective."""
    with together(comm):
        target = checked_path(path, WRITERS)
        if comm.rank == 0 and (series := _series_of(target)):
            raise InputError(
                f"Saving to '{path}' would destroy frames of the time series '{series}'. Choose "
                "another path, or delete that series first."
            )


def _series_of(path: Path) -> Path | None:
    """The time series that a file is, or is a frame of. One result has no time but zero."""
    suffix, (stem, _, number) = path.suffix.lower(), path.stem.rpartition("_")
    with suppress(OSError, ValueError, ElementTree.ParseError):  # there is none
        if suffix == ".pvd" and any(time for _, time in read_collection(path)):
            return path
        if suffix == ".vtu" and number.isdigit():
            frames = read_collection(series := path.with_name(f"{stem}.pvd"))
            if path.name in dict(frames) and any(time for _, time in frames):
                return series
        if suffix == ".xdmf":  # DOLFINx writes such series
            times = {each.get("Value") for each in ElementTree.parse(path).iter("Time")}
            return path if len(times) > 1 else None
        if suffix == ".bp":
            return path if _steps_in((path / "md.idx").read_bytes()) > 1 else None
    return None


def _steps_in(index: bytes) -> int:
    """Those that the index of an ADIOS2 folder lists after its header of 64 bytes.

    Under BP4, each takes 64 bytes. Under BP5, each record has a letter and then its length.
    """
    if index[37:38] != b"\5":
        return len(index) // 64 - 1
    steps, at = 0, 64
    while at < len(index):
        steps += index[at : at + 1] == b"s"
        at += 9 + int.from_bytes(index[at + 1 : at + 9], "little")
    return steps


def _write(named: dict[str, fem.Function], path: PathName) -> None:
    mesh = next(iter(named.values())).function_space.mesh
    target = check_writable(path, mesh.comm)
    for function in named.values():
        check_holds(target, mesh, degree_of(function), is_continuous(function))
    with written_aside(target, mesh.comm) as aside:
        WRITERS[target.suffix.lower()](named, aside)


def check_writable(path: PathName, comm: MPI.Comm) -> Path:
    """Raise InputError on all ranks unless ``save`` can write there. Collective."""
    with together(comm):
        target = checked_path(path, WRITERS)
        suffix = target.suffix.lower()
        if suffix == ".bp" and not dolfinx.has_adios2:
            raise InputError(
                f"The output path '{path}' needs ADIOS2, which this DOLFINx lacks: use .vtu."
            )
        if suffix == ".pvd" and NOT_IN_XML.search(target.name):
            raise InputError(f"The output path {str(path)!r} has a control character: remove it.")
        if suffix == ".xdmf" and "\\" in str(target.absolute()):
            raise InputError(
                f"The output path '{target.absolute()}' has a backslash, with which VTK finds no "
                "data of an XDMF file: remove it, or use .vtu."
            )
        if comm.rank == 0:
            check_replaceable(target, "md.idx" if suffix == ".bp" else None)
            if suffix in (".pvd", ".xdmf"):
                check_replaceable(_companion(target))
    return target


def check_holds(path: Path, mesh: dolfinx.mesh.Mesh, degree: int, continuous: bool) -> None:
    """Raise InputError unless the path's format holds such a Lagrange function without loss."""
    if path.suffix.lower() != ".xdmf":
        return
    geometry = coordinate_element(mesh)
    complete = geometry.dim not in (8, 20) or geometry.degree == 1
    fits = degree == 0 or (continuous and degree <= geometry.degree)
    if not (fits and complete and geometry.degree <= 2):
        kind = "continuous" if continuous else "discontinuous"
        raise InputError(
            f"The output path '{path}' is XDMF, which cannot hold a {kind} function of degree "
            f"{degree} on these cells of degree {geometry.degree}: use .vtu or .pvd."
        )


def _by_name(functions: fem.Function | Iterable[fem.Function]) -> dict[str, fem.Function]:
    several = isinstance(functions, Iterable) and not hasattr(functions, "ufl_shape")
    named: dict[str, fem.Function] = {}
    listed: Any = functions if several else [functions]
    for function in listed:
        check_function(function)
        name, copies = function.name, 1
        if not name or NOT_IN_XML.search(name):
            raise InputError(
                f"A function has the name {name!r}, with which VTK opens no file: give it one that "
                "is not empty, and has no control characters."
            )
        while name in named:
            copies += 1
            name = f"{function.name}_{copies}"
        named[name] = function
    if len({id(function.function_space.mesh.topology) for function in named.values()}) != 1:
        raise InputError("functions must be one or more Functions on one mesh: use a file each.")
    return named


def _companion(path: Path) -> Path:
    """The file that holds the data of a ``.pvd`` or ``.xdmf`` file."""
    if path.suffix.lower() == ".pvd":
        return path.with_name(path.stem + "_0.vtu")
    stem = NOT_IN_LINKS.sub(lambda match: quote(os.fsencode(match[0])), path.stem)
    return path.with_name(stem + ".h5")


def _write_pvd(functions: dict[str, fem.Function], path: Path) -> None:
    comm = next(iter(functions.values())).function_space.mesh.comm
    write_vtu(functions, _companion(path))
    with together(comm):
        if comm.rank == 0:
            write_collection(path, {_companion(path).name: 0})


def _write_bp(functions: dict[str, fem.Function], path: Path) -> None:
    # VTX wants one element for all functions, and older readers know no cell data.
    degree, continuous = common_nodes(list(functions.values()))
    nodal = [padded(at_nodes(function, degree, continuous)) for function in functions.values()]
    for name, function in zip(functions, nodal, strict=True):
        function.name = name
    with io.VTXWriter(nodal[0].function_space.mesh.comm, path, nodal, engine="BP4") as writer:
        writer.write(0.0)


def _write_xdmf(functions: dict[str, fem.Function], path: Path) -> None:
    mesh = next(iter(functions.values())).function_space.mesh
    draft = _companion(path).with_suffix(path.suffix)  # DOLFINx names the data after this file
    with io.XDMFFile(mesh.comm, draft, "w") as file:
        file.write_mesh(mesh)
        for name, function in functions.items():
            degree = coordinate_element(mesh).degree if degree_of(function) else 0
            nodal = padded(at_nodes(function, degree, degree > 0))
            # The name becomes part of a link, of a path in the HDF5 file and of an XPath.
            nodal.name = re.sub(r"[%:|'/]|^\.$", lambda match: f"%{ord(match[0]):02X}", name)
            file.write_function(nodal)
    mesh.comm.barrier()
    with together(mesh.comm):
        if mesh.comm.rank == 0:
            _mend_xml(draft.replace(path), functions)


def _mend_xml(path: Path, functions: dict[str, fem.Function]) -> None:
    """Make DOLFINx's file one that VTK and meshio read, and read in full."""
    tree = ElementTree.parse(path)
    (domain,) = tree.getroot()
    grid, *fields = domain
    for field in fields:  # VTK crashes on a grid that is linked for each field
        grid.extend(field.iter("Attribute"))
        domain.remove(field)
    for attribute, name in zip(grid.iter("Attribute"), functions, strict=True):
        attribute.set("Name", name)
        if labels := component_names(functions[name]):
            attribute.set("Components", " ".join(labels))
    for item in grid.iter("DataItem"):
        item.set("Precision", "8")  # the default is 4, to which VTK would round
    for topology in grid.iterfind("Topology[@TopologyType='PolyLine']"):
        topology.set("TopologyType", "Polyline")
    tree.write(path, encoding="utf-8", xml_declaration=True)


WRITERS = {".pvd": _write_pvd, ".vtu": write_vtu, ".bp": _write_bp, ".xdmf": _write_xdmf}
