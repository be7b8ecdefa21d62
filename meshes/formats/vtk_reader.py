"""VTK's formats, XML (.vtu) and legacy (.vtk), read by VTK.

VTK runs in another process, with limits on memory and time, because a damaged binary file can crash
it. That process is kept for later files, since VTK takes longer to import than most take to read.
"""

from __future__ import annotations

import atexit
import json
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import tensors
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.formats.safety import damaged, require_memory_for, without_editor_marks
from cdmsgfem.meshes.formats.vtk_cells import Lists, VtkGrid, contents
from cdmsgfem.runtime.limits import MESH_BYTES_PER_CELL, spare_memory

PROGRAM = Path(__file__).with_name("_run_vtk.py")
CONVERT = "In ParaView, apply Merge Blocks or Clean to Grid, and save the result as .vtu."
LEGACY_HEADER = re.compile(rb"# vtk DataFile.*\n.*\n\s*(\w*)\s*(?:DATASET\s+(\w{1,30}))?", re.I)
STRUCTURED = ("STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID")
DATASETS = ("UNSTRUCTURED_GRID", "POLYDATA", *STRUCTURED)
# meshio gives short integers names that VTK does not know.
SIGNS, INTEGERS = {b"": b"", b"u": b"unsigned_"}, {b"8": b"char", b"16": b"short", b"32": b"int"}
# VTK does not notice if a legacy file ends inside an array. So this array is put after the last.
END = "cdmsgfem:end"
# How `save` begins a file. It writes tensors in full, so 4 or 6 components are a vector.
SAVED = b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" header_type='

_one_request = threading.Lock()


def read_vtu(path: Path, notes: list[str]) -> MeshFile:
    """An unstructured grid of one piece, in any of VTK's encodings."""
    data = without_editor_marks(path.read_bytes()).lstrip()
    if LEGACY_HEADER.match(data):
        raise InputError("This is a legacy VTK file, and not XML. End its name in .vtk.")
    if b"<UnstructuredGrid" not in data:
        raise InputError(f"The file holds no UnstructuredGrid. {CONVERT}")
    grid = _grid(_read_by_vtk(data, ".vtu"), notes)
    if data.startswith(SAVED) and b'"raw">\n_' in data:
        for name, array in (grid.point_arrays | grid.cell_arrays).items():
            if array.shape[1] in (4, 6) and not grid.components[name]:
                grid.components[name] = tensors.numbered(array.shape[1])
    return contents(grid, notes)


def read_legacy(path: Path, notes: list[str]) -> MeshFile:
    """An unstructured or structured grid, or polygonal data, as text or binary."""
    data = without_editor_marks(path.read_bytes()).lstrip()
    if not (header := LEGACY_HEADER.match(data)):
        raise InputError("This is not a legacy VTK file. If it is XML, end its name in .vtu.")
    if (dataset := (header[2] or b"no DATASET").decode()).upper() not in DATASETS:
        raise InputError(f"The file holds {dataset}, and not a grid. {CONVERT}")
    data = re.sub(rb"vtktype(u?)int(8|16|32)\b", lambda m: SIGNS[m[1]] + INTEGERS[m[2]], data)
    if header[1].upper() != b"BINARY":
        # In single precision, map coordinates would be rounded to half a metre.
        data = re.sub(rb"(?im)(?<=[ \t])float(?=[ \t\d]*\r?$)", b"double", data) + b"\n\n"
    data += f"FIELD end 1\n{END} 1 1 char\n1\n".encode()
    try:
        found = _read_by_vtk(data, ".vtk")
    except InputError:
        # The file does not say how wide a long is, and on Windows it has four bytes.
        narrow, count = re.subn(rb"(?<=[ _])long(?=[ \d]*\n)", b"int", data)
        if not count:
            raise
        found = _read_by_vtk(narrow, ".vtk")
    return contents(_grid(found, notes), notes)


def _grid(found: dict[str, Any], notes: list[str]) -> VtkGrid:
    if found["pieces"] > 1:  # whose points VTK does not join
        raise InputError(f"The grid has {found['pieces']} pieces, and not one. {CONVERT}")
    if not found["cell_count"]:
        raise InputError("The file has no cells. Save the mesh, and not only its points.")
    cells, faces, cell_faces = (
        Lists(*found.get(name, ())) for name in ("cells", "faces", "cell_faces")
    )
    grid = VtkGrid(found["points"], found["types"], cells, faces, cell_faces)
    grid.from_opengeosys = any(name == "OGS_VERSION" for name, *_ in found["field_data"])
    for section, arrays, rows in (
        ("point_data", grid.point_arrays, len(grid.points)),
        ("cell_data", grid.cell_arrays, len(grid.types)),
    ):
        for name, values, components in found[section]:
            if values is None:
                notes.append(f"The array {name!r} does not hold numbers, and was left out.")
            elif len(values) == rows and name != END:
                arrays[name], grid.components[name] = values, components
            elif name != END:
                notes.append(
                    f"The array {name!r} does not fit {section.upper()}, and was left out."
                )
    return grid


def _read_by_vtk(data: bytes, suffix: str) -> dict[str, Any]:
    """What ``_run_vtk.read`` returns for a file that VTK read to its end without a complaint."""
    free_bytes = spare_memory(MPI.COMM_SELF)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"mesh{suffix}")
        file.write_bytes(data)
        if _ask([str(file), free_bytes, free_bytes / MESH_BYTES_PER_CELL]):
            raise damaged("VTK crashed on it, or ran out of memory")
        with open(f"{file}.pickle", "rb") as result:
            found: dict[str, Any] = pickle.load(result)
    if "error" in found:
        # The first line gives a place in VTK's source, and the second begins with an address.
        message = re.sub(r"\A.*\n(?:\w+ \(0x\w+\): )?", "", found["error"]).partition("\n")[0]
        message = message.replace(str(file), "this file")[:200].rstrip(". ")
        raise damaged(f"VTK reports {message!r}")
    if "pieces" not in found:
        require_memory_for(found["cell_count"])
        raise MemoryError
    arrays = found["point_data"] + found["cell_data"] + found["field_data"]
    if suffix == ".vtk" and not any(name == END for name, *_ in arrays):
        raise damaged("it ends inside a section")
    return found


def _ask(request: list[Any]) -> int:
    """Have VTK's process read a file, and return the exit status of that attempt."""
    with _one_request:
        if _process().poll() is not None:
            _end_process()
        process = _process()
        assert process.stdin and process.stdout
        try:
            with suppress(BrokenPipeError):
                process.stdin.write(json.dumps(request).encode() + b"\n")
            if answer := process.stdout.readline():
                return int(answer)
            raise ImportError(
                "VTK 9.4 or later is needed for this file, and did not start. Install it, or run "
                f"{sys.executable} {PROGRAM} to see the cause."
            )
        except BaseException:  # such as Ctrl-C, after which the answer would go to the next request
            _end_process()
            raise


@cache
def _process() -> subprocess.Popen[bytes]:
    """It ends by itself when this process does, since its input is then closed."""
    atexit.register(_end_process)
    return subprocess.Popen(
        [sys.executable, "-P", str(PROGRAM)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        # Threads do not survive a fork.
        env=os.environ | {"VTK_SMP_BACKEND_IN_USE": "Sequential", "OPENBLAS_NUM_THREADS": "1"},
        process_group=0,
    )


def _end_process() -> None:
    with _process() as process:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    _process.cache_clear()
    atexit.unregister(_end_process)
