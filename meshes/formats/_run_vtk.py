"""The program that vtk_reader.py starts. It reads files with VTK, each in a fork of its own.

Each line of its input is a request, in JSON, and is answered by the exit status of the fork. It
imports nothing of the package, because that would start MPI.
"""

import json
import os
import pickle
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

# What reading may take, at the least and for each byte of the file. ZLib packs up to 1,032 to 1.
BYTES, BYTES_PER_BYTE = 2**28, 2000
SECONDS, SECONDS_PER_BYTE = 10, 1e-5
ATTRIBUTES = ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields")


def read(file: Path, free_bytes: float, max_cells: float) -> dict[str, Any]:
    """The data set as NumPy arrays, or else VTK's first complaint, as ``error``."""
    log = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(log)
    if file.suffix == ".vtu":
        reader: Any = vtkIOXML.vtkXMLUnstructuredGridReader()
    else:
        reader = vtkIOLegacy.vtkDataSetReader()
        for attribute in ATTRIBUTES:
            getattr(reader, f"ReadAll{attribute}On")()
    reader.SetFileName(str(file))
    size, held = file.stat().st_size, psutil.Process().memory_info().vms
    limit(resource.RLIMIT_AS, held + min(free_bytes, BYTES + BYTES_PER_BYTE * size))
    limit(resource.RLIMIT_CPU, SECONDS + SECONDS_PER_BYTE * size)
    reader.Update()
    limit(resource.RLIMIT_AS, held + free_bytes)
    limit(resource.RLIMIT_CPU, 1e9)
    data = reader.GetOutput()
    if log.GetOutput() or data is None:
        return {"error": text(log.GetOutput())}
    if data.GetNumberOfCells() > max_cells:
        return {"cell_count": data.GetNumberOfCells()}
    result = {
        "cell_count": data.GetNumberOfCells(),
        "pieces": reader.GetNumberOfPieces() if file.suffix == ".vtu" else 1,
        "point_data": arrays(data.GetPointData()),
        "cell_data": arrays(data.GetCellData()),
        "field_data": arrays(data.GetFieldData()),
    }
    return result | geometry(data) if data.GetNumberOfCells() else result


def geometry(data: Any) -> dict[str, Any]:
    """The points and the cells. Those of a structured grid or of polygonal data are listed."""
    if not data.IsA("vtkUnstructuredGrid"):
        structure, convert = data.NewInstance(), vtkFiltersCore.vtkAppendFilter()
        structure.CopyStructure(data)
        convert.SetOutputPointsPrecision(convert.DOUBLE_PRECISION)
        convert.AddInputData(structure)
        convert.Update()
        data = convert.GetOutput()
    # VTK 9.6 renamed this method.
    types = data.GetCellTypes() if vtk_version() >= (9, 6) else data.GetCellTypesArray()
    result = {"points": vtk_to_numpy(data.GetPoints().GetData()), "types": vtk_to_numpy(types)}
    for name, lists in (
        ("cells", data.GetCells()),
        ("faces", data.GetPolyhedronFaces()),
        ("cell_faces", data.GetPolyhedronFaceLocations()),
    ):
        if lists is not None:
            lists.ConvertTo64BitStorage()
            parts = lists.GetOffsetsArray(), lists.GetConnectivityArray()
            result[name] = tuple(map(vtk_to_numpy, parts))
    return result


def arrays(data: Any) -> list[tuple[str, np.ndarray | None, tuple[str, ...]]]:
    """Each array's name, its values by rows or None if they are text, and its components' names."""
    found = []
    for i in range(data.GetNumberOfArrays()):
        array, values = data.GetAbstractArray(i), None
        columns = array.GetNumberOfComponents()
        if array.IsA("vtkDataArray"):
            if array.IsA("vtkBitArray"):
                array, bits = vtkCommonCore.vtkUnsignedCharArray(), array
                array.DeepCopy(bits)
            values = vtk_to_numpy(array).reshape(-1, columns)
            if data.IsA("vtkDataSetAttributes") and data.IsArrayAnAttribute(i) >= data.GLOBALIDS:
                values = values.astype(float)  # identifiers and flags must not be taken for tags
        names = range(columns if array.HasAComponentName() else 0)
        components = tuple(text(array.GetComponentName(j)) for j in names)
        found.append((text(data.GetAbstractArray(i).GetName()), values, components))
    return found


def text(value: str | bytes | None) -> str:
    """VTK gives bytes for a string that is not UTF-8."""
    return value.decode(errors="replace") if isinstance(value, bytes) else value or ""


def vtk_version() -> tuple[int, int]:
    version = vtkCommonCore.vtkVersion
    return version.GetVTKMajorVersion(), version.GetVTKMinorVersion()


def limit(kind: int, value: float) -> None:
    hard = resource.getrlimit(kind)[1]
    soft = int(value) if hard == resource.RLIM_INFINITY else min(int(value), hard)
    resource.setrlimit(kind, (soft, hard))


def main() -> None:
    limit(resource.RLIMIT_CORE, 0)
    for line in sys.stdin:
        name, *limits = json.loads(line)
        if not (fork := os.fork()):
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
            with open(f"{name}.pickle", "wb") as output:
                pickle.dump(read(Path(name), *limits), output, protocol=5)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1]), flush=True)


if __name__ == "__main__":
    main()
