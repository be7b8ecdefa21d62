"""What we save, read back in double precision by meshio and by VTK."""

import meshio
import numpy as np
import pytest
from dolfinx import fem

from cdmsgfem import InputError, read_mesh, save
from cdmsgfem.meshes import box, interval, rectangle

GRIDS = {
    "interval": lambda cell: interval(3),
    "triangle": lambda cell: rectangle(3, 2, cell=cell),
    "quadrilateral": lambda cell: rectangle(3, 2, cell=cell),
    "tetrahedron": lambda cell: box(3, 1, 2, cell=cell),
    "hexahedron": lambda cell: box(3, 1, 2, cell=cell),
}


def power(x, degree):
    return (np.pi + x[0] - x[1] / 3 + x[2] / 7) ** degree


def saved(path, cell, degree):
    mesh = GRIDS[cell](cell).mesh
    u = fem.Function(fem.functionspace(mesh, ("P", degree)), name="u")
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="k")
    u.interpolate(lambda x: power(x, degree))
    k.interpolate(lambda x: power(x, 1))
    save([u, k], path)
    return mesh.topology.dim


@pytest.mark.mpi
@pytest.mark.parametrize("cell", GRIDS)
@pytest.mark.parametrize("suffix, degree", [(".vtu", 1), (".vtu", 2), (".xdmf", 1)])
def test_meshio_reads_every_digit(shared_path, comm, cell, suffix, degree):
    saved(shared_path / f"u{suffix}", cell, degree)
    if comm.rank == 0:
        grid = meshio.read(shared_path / f"u{suffix}")
        x = np.pad(grid.points, [(0, 0), (0, 3 - grid.points.shape[1])])
        np.testing.assert_allclose(grid.point_data["u"].ravel(), power(x.T, degree), rtol=1e-14)
        centres = x[grid.cells[0].data].mean(axis=1).T
        np.testing.assert_allclose(grid.cell_data["k"][0].ravel(), power(centres, 1), rtol=1e-14)


def test_meshio_tells_the_arrays_apart_at_every_size(tmp_path):
    """It looks arrays up by their offsets while it rewrites them, and some sizes make them meet."""
    for n in range(1, 25):
        V = fem.functionspace(interval(n).mesh, ("P", 1))
        functions = [fem.Function(V, name=f"u{i}") for i in range(8)]
        for i, function in enumerate(functions):
            function.x.array[:] = i
        save(functions, tmp_path / "u.vtu")
        arrays = meshio.read(tmp_path / "u.vtu").point_data
        assert [arrays[f"u{i}"].mean() for i in range(8)] == list(range(8))


@pytest.mark.parametrize("cell", GRIDS)
@pytest.mark.parametrize("suffix, degree", [(".vtu", 1), (".vtu", 2), (".vtu", 3), (".xdmf", 1)])
def test_vtk_interpolates_every_digit_inside_the_cells(tmp_path, cell, suffix, degree):
    module, name = ("XML", "XMLUnstructuredGrid") if suffix == ".vtu" else ("Xdmf2", "Xdmf")
    reader = getattr(pytest.importorskip(f"vtkmodules.vtkIO{module}"), f"vtk{name}Reader")()
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import reference

    saved(tmp_path / f"u{suffix}", cell, degree)
    reader.SetFileName(str(tmp_path / f"u{suffix}"))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    u = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    for index in range(grid.GetNumberOfCells()):
        own = grid.GetCell(index)
        nodes = [own.GetPointId(i) for i in range(own.GetNumberOfPoints())]
        x, weights = np.zeros(3), np.zeros(len(nodes))
        own.EvaluateLocation(reference(0), (0.21, 0.37, 0.13), x, weights)
        assert weights @ u[nodes] == pytest.approx(power(x, degree), rel=1e-13)
    assert grid.GetNumberOfCells() >= 3


AWKWARD = ["12:30", "12_30", "12%3A30", "a|b", " a", "é", "l'eau", "<a & b>", "."]


@pytest.mark.parametrize("module, name", [("Xdmf2", "vtkXdmfReader"), ("Xdmf3", "vtkXdmf3Reader")])
def test_vtk_opens_xdmf_under_any_name(tmp_path, module, name):
    space = fem.functionspace(rectangle(1).mesh, ("DG", 0, (2, 2)))
    functions = [fem.Function(space, name=label) for label in [*AWKWARD, "a/b", "a\\b"]]
    for i, function in enumerate(functions):
        function.x.array[:] = [i, 2, 3, 4]
    for stem in AWKWARD[:-1]:
        save(functions, tmp_path / f"{stem}.xdmf")
        reader = getattr(pytest.importorskip(f"vtkmodules.vtkIO{module}"), name)()
        reader.SetFileName(str(tmp_path / f"{stem}.xdmf"))
        reader.Update()
        arrays = reader.GetOutputDataObject(0).GetCellData()
        for i, function in enumerate(functions):
            assert arrays.GetArray(function.name).GetTuple(0) == (i, 2, 0, 3, 4, 0, 0, 0, 0)


@pytest.mark.mpi
def test_names_are_saved_on_all_ranks_or_refused(shared_path):
    u = fem.Function(fem.functionspace(rectangle(3).mesh, ("P", 1)), name="c: l'eau")
    for name in "u_12:30.xdmf", "u_12:30.vtu":
        save(u, shared_path / name)
        assert list(read_mesh(shared_path / name).fields) == [u.name]
    for u.name, name, cause in [
        ("u", "a\\b.xdmf", "backslash"),
        ("u", "a\x01.pvd", "control character"),
        ("", "a.vtu", "not empty"),
        ("\x1b[1mu", "a.xdmf", "control characters"),
    ]:
        with pytest.raises(InputError, match=cause):
            save(u, shared_path / name)
