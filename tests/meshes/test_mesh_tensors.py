"""Tensors keep their meaning in each layout, and through the files that we save."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem, io
from mesh_files import SQUARE, field_error, on_first_rank, read_noting, write
from vtk_files import array, block_of, written

from cdmsgfem import save
from cdmsgfem.meshes import box, interval, rectangle

EARLIER = Path(__file__).with_name("earlier_results")  # as the first release saved them
INDICES = {"x": 0, "y": 1, "z": 2}


def conductivity(seed):
    root = np.random.default_rng(seed).uniform(-0.3, 0.3, (3, 3)) + np.eye(3)
    return root @ root.T


def packed(K, layout):
    return [K[INDICES[i], INDICES[j]] for i, j in layout.split()]


def first_value(function):
    return function.x.array.reshape(-1, *function.ufl_shape)[0]


def with_array(dim, values):
    grid = block_of(9 if dim == 2 else 12, (1, 1, 1))
    data = grid.GetCellData()
    (data.SetTensors if len(values) == 6 else data.AddArray)(array("K", [values], 11))
    return grid


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
@pytest.mark.parametrize("dim", [2, 3])
def test_vtks_six_components_by_default_and_by_name(tmp_path, name, dim):
    K = conductivity(dim)
    grid = with_array(dim, packed(K, "xx yy zz xy yz xz"))
    fields = read_noting(written(grid, tmp_path / name)).fields
    np.testing.assert_allclose(first_value(fields["K"]), K[:dim, :dim])
    grid = with_array(dim, packed(K, "xx yy zz xy xz yz"))
    for i, label in enumerate(["S11", "S22", "S33", "S12", "S13", "S23"]):
        grid.GetCellData().GetArray("K").SetComponentName(i, label)
    fields = read_noting(written(grid, tmp_path / name)).fields
    np.testing.assert_allclose(first_value(fields["K"]), K[:dim, :dim])
    grid = with_array(dim, packed(K, "xx xy xz yy yz zz"))
    read_noting(written(grid, tmp_path / name), r"'K'.*may be \(xx, xy, xz, yy, yz, zz\)")


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
@pytest.mark.parametrize(
    "values, from_opengeosys, expected, doubtful",
    [
        ([3, 1, 1, 5], False, [[3, 1], [1, 5]], False),
        ([3, 1, 1, 5], True, [[3, 1], [1, 5]], False),  # its input, which it passes on
        ([2, 3, 4, 1], True, [[2, 1], [1, 3]], False),
        ([-2, -2, -2, 0], True, [[-2, 0], [0, -2]], False),
        ([2, 3, 4, 1], False, [[2, 1], [1, 3]], True),
        ([2, 2, 2, 0], False, [[2, 0], [0, 2]], True),
        ([2, 1, 0, 3], False, [[2, 1], [0, 3]], True),
        ([3, 1, 1, 1.5], False, [[3, 1], [1, 1.5]], True),
    ],
)
def test_four_components_by_rows_or_as_opengeosys_writes(
    tmp_path, name, values, from_opengeosys, expected, doubtful
):
    grid = with_array(2, values)
    if from_opengeosys:
        grid.GetFieldData().AddArray(array("OGS_VERSION", list(b"6.5"), 2))
    domain = read_noting(written(grid, tmp_path / name), *["'K' were read as"] * doubtful)
    assert first_value(domain.fields["K"]).tolist() == expected


def test_xdmfs_six_components_and_meds_names(tmp_path):
    K, points = conductivity(0), np.array([*SQUARE[:3], (0, 0, 1)], float)

    def saved(name, layout, **keywords):
        data = {"K": [np.array([packed(K, layout)])]}
        grid = meshio.Mesh(points, {"tetra": [range(4)]}, cell_data=data, **keywords)
        return on_first_rank(grid.write, tmp_path / name)

    path = saved("a.xdmf", "xx xy xz yy yz zz")
    np.testing.assert_allclose(first_value(read_noting(path).fields["K"]), K)
    read_noting(saved("a.xdmf", "xx yy zz xy yz xz"), "may be")  # as converted from VTK
    write(path, path.read_text().replace("Tensor6", "Tensor"))  # as VTK writes
    np.testing.assert_allclose(first_value(read_noting(path).fields["K"]), K)
    layout = "xx yy zz xy xz yz"
    names = {"med:nom": [[f"SI{entry.upper()}" for entry in layout.split()]]}
    path = saved("a.med", layout, field_data=names)
    np.testing.assert_allclose(first_value(read_noting(path).fields["K"]), K)


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize("build", [interval, rectangle, box])
def test_saved_tensors_and_vectors_come_back(shared_path, build, suffix):
    mesh, functions = build(3).mesh, {}
    dim = mesh.topology.dim

    def values(x, shape):
        return np.arange(1, np.prod(shape) + 1)[:, None] * (1 + x[0])

    for degree, shape in (0, (dim, dim)), (1, (dim, dim)), (0, (4,)), (1, (6,)), (0, (9,)):
        u = fem.Function(fem.functionspace(mesh, ("P" if degree else "DG", degree, shape)))
        u.interpolate(lambda x, shape=shape: values(x, shape))
        u.name = f"{degree} {shape}"
        functions[u] = shape
    save(functions, shared_path / f"a{suffix}")
    fields = read_noting(shared_path / f"a{suffix}").fields
    for u, shape in functions.items():
        assert fields[u.name].ufl_shape == shape
        assert field_error(fields[u.name], lambda x, shape=shape: values(x, shape)) < 1e-13


def test_a_plane_tensor_is_saved_by_rows_of_three_and_read_as_dolfinx_packs_it(tmp_path, comm):
    K = fem.Function(fem.functionspace(rectangle(1).mesh, ("DG", 0, (2, 2))), name="K")
    K.x.array[:] = [1, 2, 3, 0]  # whose last five of nine are 0 in both layouts
    save(K, tmp_path / "ours.xdmf")
    with h5py.File(tmp_path / "ours.h5") as store:
        assert store["Function/K/0"][0].tolist() == [1, 2, 0, 3, 0, 0, 0, 0, 0]
    with io.XDMFFile(comm, tmp_path / "theirs.xdmf", "w") as file:
        file.write_mesh(K.function_space.mesh)
        file.write_function(K)
    for name in "ours.xdmf", "theirs.xdmf":
        assert read_noting(tmp_path / name).fields["K"].x.array.tolist() == [1, 2, 3, 0]


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_results_of_the_first_release_open_whole(suffix):
    fields = read_noting(EARLIER / f"fields{suffix}").fields
    assert first_value(fields["K"]).tolist() == [[1, 2], [3, 4]]
    assert first_value(fields["b"]).tolist() == [1, 2]
    assert first_value(fields["species"]).tolist() == [1, 2, 3, 4, 5, 6]
    assert field_error(fields["u"], lambda x: x[0] + 2 * x[1]) < 1e-15
