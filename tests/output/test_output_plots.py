"""Pictures, pixel by pixel against the functions that they show."""

import sys

import basix.ufl
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from nbclient import NotebookClient

from cdmsgfem import InputError
from cdmsgfem.meshes import interval
from cdmsgfem.output.plots import plot
from cdmsgfem.output.raster import Plane, PlaneSampler


def interpolant(domain, element, values):
    function = fem.Function(fem.functionspace(domain, element), name="u")
    function.interpolate(values)
    return function


def pixel_centres(sampler, image):
    rows, columns = ((np.arange(count) + 0.5) / count for count in image.shape)
    unit = np.meshgrid(columns, rows)
    return [sampler.low[axis] + sampler.size[axis] * unit[axis] for axis in (0, 1)]


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize(
    "cell",
    ["triangle", "quadrilateral", "tetrahedron", pytest.param("hexahedron", marks=pytest.mark.mpi)],
)
def test_pixels_are_exact_on_distorted_cells_in_any_unit(comm, cell, scale):
    solid = cell.endswith("hedron")
    create = mesh.create_unit_cube if solid else mesh.create_unit_square
    domain = create(comm, *[4] * (2 + solid), mesh.CellType[cell])
    x = domain.geometry.x[:, : 2 + solid]
    x += 0.08 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(9 * x[:, ::-1])
    x *= scale
    sampler = PlaneSampler(interpolant(domain, ("DG", 2), lambda x: x[0] * x[1] + x[2] ** 2))
    z = 0.5 * scale * solid
    image = sampler.image(Plane(2, z), 40)
    x, y = pixel_centres(sampler, image)
    np.testing.assert_allclose(image, x * y + z**2, atol=1e-6 * scale**2)


def test_a_curved_ring_keeps_its_hole(comm):
    square = mesh.create_unit_square(comm, 1, 16)
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    space = fem.functionspace(square, element)
    radius, angle = space.tabulate_dof_coordinates()[:, :2].T * [[1], [2 * np.pi]] + [[1], [0]]
    nodes = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    ring = mesh.create_mesh(comm, space.dofmap.list.astype(np.int64), ufl.Mesh(element), nodes)
    sampler = PlaneSampler(interpolant(ring, ("Lagrange", 2, (2,)), lambda x: x[:2]))
    image = sampler.image(Plane(), 200)
    radius = np.hypot(*pixel_centres(sampler, image))
    inside = abs(radius - 1.5) < 0.499
    np.testing.assert_allclose(image[inside], radius[inside], rtol=1e-7)
    assert np.isnan(image[abs(radius - 1.5) > 0.501]).all()


@pytest.mark.mpi
def test_slices_find_a_feature_off_the_centre(comm, shared_path):
    cube = mesh.create_unit_cube(comm, 10, 10, 10, mesh.CellType.hexahedron)
    u = interpolant(cube, ("P", 1), lambda x: np.exp(-99 * ((x.T - (0.2, 0.5, 0.9)) ** 2).sum(1)))
    figure = plot(u, shared_path / "u.png", resolution=30)
    assert (shared_path / "u.png").read_bytes().startswith(b"\x89PNG")
    assert (figure is not None) == (comm.rank == 0)
    assert plt.get_fignums() == []
    if comm.rank == 0:
        assert [ax.get_title() for ax in figure.axes[:3]] == ["z = 0.9", "y = 0.5", "x = 0.2"]
        assert len({ax.images[0].get_clim() for ax in figure.axes[:3]}) == 1

    ax = Figure().subplots() if comm.rank == 0 else None
    plot(u, ax=ax, slices={"x": 1.0}, title="χ", resolution=30)
    if comm.rank == 0:
        assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("χ, x = 1", "y", "z")
        assert not np.ma.is_masked(ax.images[0].get_array())


def test_cell_numbers_are_drawn_unblended_in_given_axes(comm):
    square = mesh.create_unit_square(comm, 3, 3)
    numbers = fem.Function(fem.functionspace(square, ("DG", 0)))
    numbers.x.array[:] = np.arange(18)
    axes = Figure().subplots(1, 2)
    figure = plot(numbers, ax=axes[1], cmap="tab20", vmax=20, colorbar=False)
    picture = axes[1].images[0]
    assert figure.axes == list(axes)
    assert np.unique(picture.get_array()).tolist() == list(range(18))
    assert (picture.get_cmap().name, picture.get_clim()) == ("tab20", (0, 20))


def test_mistakes_are_named(comm, tmp_path, monkeypatch):
    u = interpolant(mesh.create_unit_cube(comm, 1, 1, 1), ("P", 1), lambda x: x[0])
    for settings, cause in [
        ({"path": tmp_path / "u.pvd"}, r"end it in \.png"),
        ({"slices": {"z": 2}}, "z = 2 misses the mesh"),
        ({"slices": {"w": 0}}, "slices must look like"),
        ({"slices": {"x": [0, 1]}, "ax": Figure().subplots()}, "1 Axes for 2"),
    ]:
        with pytest.raises(InputError, match=cause):
            plot(u, **settings)
    for bent, cause in (
        (mesh.create_unit_square(comm, 2, 2), "xy-plane"),
        (interval(3).mesh, "x-axis"),
    ):
        bent.geometry.x[:, 2] = bent.geometry.x[:, 0]
        with pytest.raises(InputError, match=cause):
            plot(interpolant(bent, ("P", 1), lambda x: x[0]))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        plot(u)


def test_a_notebook_shows_each_plot_once(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    setup = """
from cdmsgfem.output.plots import plot
from dolfinx import fem, mesh
from mpi4py import MPI
u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("P", 1)))
"""
    pictures = {
        setup: 0,
        "plot(u, resolution=9)": 1,
        "figure = plot(u, resolution=9)": 1,
        "figure": 1,
        "import matplotlib.pyplot as plt\nfor ax in plt.subplots(2)[1]: plot(u, ax=ax)": 1,
        "plot(u, resolution=9)\nplot(u, resolution=9)": 2,
    }
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, pictures)])
    NotebookClient(notebook, timeout=120).execute()
    shown = [sum("image/png" in out.get("data", {}) for out in c.outputs) for c in notebook.cells]
    assert shown == list(pictures.values())


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 5])
def test_a_field_on_a_line_is_drawn_as_its_graph(cells):
    u = interpolant(interval(cells, (-1, 2)).mesh, ("DG", 2), lambda x: x[0] ** 2)
    if figure := plot(u, vmax=5, color="red"):
        (ax,) = figure.axes
        x, y = ax.lines[0].get_data()
        np.testing.assert_allclose(y, x**2, atol=1e-12)
        np.testing.assert_allclose([x[0], x[-1]], [-1, 2], atol=0.004)
        assert 0 < np.diff(x).min() <= np.diff(x).max() < 0.01
        assert (ax.get_ylabel(), ax.get_ylim()[1]) == ("u", 5)


@pytest.mark.mpi
def test_a_curve_keeps_a_spike_that_is_thinner_than_a_pixel():
    u = interpolant(interval(5000).mesh, ("P", 1), lambda x: 1.0 * np.isclose(x[0], 0.3702))
    if figure := plot(u, resolution=20):
        x, y = figure.axes[0].lines[0].get_data()
        assert len(x) <= 40
        assert (x[y.argmax()], y.max()) == pytest.approx((0.3702, 1))
