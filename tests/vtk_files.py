"""Grids that VTK builds, and files that it writes."""

import numpy as np
import pytest
from mesh_files import on_first_rank

core = pytest.importorskip("vtkmodules.vtkCommonCore")
model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
sources = pytest.importorskip("vtkmodules.vtkFiltersSources")
legacy = pytest.importorskip("vtkmodules.vtkIOLegacy")
xml = pytest.importorskip("vtkmodules.vtkIOXML")
support = pytest.importorskip("vtkmodules.util.numpy_support")

LEGACY_FORMS = [(42, False), (42, True), (51, False), (51, True)]


def block_of(cell_type, blocks=(2, 2, 2), order=3):
    """Unit squares or cubes that are filled with cells of one type."""
    source = sources.vtkCellTypeSource()
    source.SetCellType(cell_type)
    source.SetBlocksDimensions(*blocks)
    source.SetCellOrder(order)
    source.SetOutputPrecision(source.DOUBLE_PRECISION)
    source.Update()
    grid = source.GetOutput()
    grid.GetPointData().Initialize()
    return grid


def points_of(grid):
    """A view, through which the points can be moved."""
    return support.vtk_to_numpy(grid.GetPoints().GetData())


def array(name, values, vtk_type=None):
    result = support.numpy_to_vtk(np.asarray(values), deep=True, array_type=vtk_type)
    result.SetName(name)
    return result


def written(grid, path, version=51, binary=True):
    if path.suffix == ".vtu":
        writer = xml.vtkXMLUnstructuredGridWriter()
    else:
        writer = getattr(legacy, grid.GetClassName().replace("ImageData", "DataSet") + "Writer")()
        writer.SetFileVersion(version)
        writer.SetFileType(1 + binary)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    return on_first_rank(lambda _: writer.Write(), path)
