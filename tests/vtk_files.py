"""Grids that VTK builds, and files that it writes."""

import numpy as np
from mesh_files import on_first_rank
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkFiltersSources as sources
from vtkmodules import vtkIOLegacy as legacy
from vtkmodules import vtkIOXML as xml
from vtkmodules.util import numpy_support as support

__all__ = ["core", "model", "sources"]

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
