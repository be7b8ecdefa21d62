"""Rasters as values, against NumPy's means and against flows on the pixels themselves."""

import numpy as np
import pytest
import xarray
from flows import distorted

import cdmsgfem as cd
from cdmsgfem.meshes import box, layered, rectangle

P, ACROSS = cd.ConvectionDiffusion, {"left": 1.0, "right": 0.0}


def on_unit_box(values):
    return cd.Raster(values, [(np.arange(n) + 0.5) / n for n in np.shape(values)])


def cell_values(domain, raster, points):
    return cd.solve(P(domain, reaction=1.0, source=raster), scheme="ccfv").at(points)


def discharge(domain, K, **keywords):
    return cd.solve(P(domain, diffusion=K, dirichlet=ACROSS), **keywords).outflow("right")


@pytest.mark.mpi
def test_a_box_gets_the_mean_by_area_from_an_image_in_map_coordinates():
    values, origin = np.random.default_rng(0).random((7, 5)), np.array([4.5e5, 5.6e6])
    x, y = origin[0] + 30 * (np.arange(7) + 0.5), origin[1] + 42 * (np.arange(5) + 0.5)
    coordinates = {"band": [1], "y": y[::-1], "x": x}
    image = xarray.DataArray(values.T[None, ::-1], coordinates, dims=("band", "y", "x"))
    site = rectangle(3, 2, corners=(origin, origin + 210))
    centres = [origin + (70 * i + 35, 105 * j + 52) for i, j in np.ndindex(3, 2)]
    means = np.kron(values, np.ones((3, 2))).reshape(3, 7, 2, 5).mean(axis=(1, 3))
    for raster in cd.Raster(values, (x, y)), cd.Raster(image):
        assert cell_values(site, raster, centres) == pytest.approx(means.ravel(), rel=1e-6)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("pixels", [5, 40])
def test_a_source_and_a_recharge_keep_their_mass(cell, pixels):
    domain = distorted(cell, seed=pixels)
    d = domain.mesh.topology.dim
    values = np.random.default_rng(1).lognormal(0, 1, (pixels,) * d)
    for given, mass in [
        ({"source": on_unit_box(values)}, values.mean()),
        ({"flux": {"top": on_unit_box(-values)}}, values[..., -1].mean()),
        ({"flux": {"top": on_unit_box(-values[..., 0])}}, values[..., 0].mean()),
    ]:
        solution = cd.solve(P(domain, reaction=1.0, **given))
        assert solution.integral() == pytest.approx(mass, rel=0.01)


def test_beds_conduct_by_their_two_means_and_serve_a_tensor():
    beds = np.random.default_rng(2).lognormal(0, 3, 60)
    along, across = on_unit_box(np.tile(beds, (8, 1))), on_unit_box(np.tile(beds, (8, 1)).T)
    assert discharge(rectangle(4), along) == pytest.approx(beds.mean(), rel=1e-5)
    harmonic = 1 / (1 / beds).mean()
    assert discharge(rectangle(4), across) == pytest.approx(harmonic, rel=1e-5)
    assert discharge(rectangle(4), [[across, 0], [0, along]]) == pytest.approx(harmonic, rel=1e-5)
    assert discharge(box(2), on_unit_box(beds)) == pytest.approx(harmonic, rel=1e-5)


def test_a_random_field_conducts_as_its_pixels_do():
    K = on_unit_box(np.random.default_rng(3).lognormal(0, 1.5, (32, 32)).repeat(3, 0).repeat(3, 1))
    resolved = discharge(rectangle(96), K, scheme="ccfv")
    for cell in "quadrilateral", "triangle":
        assert discharge(rectangle(5, cell=cell), K) == pytest.approx(resolved, rel=0.15)


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(4))
def test_an_oblique_barrier_holds_on_any_cells(seed):
    """In series with the sand, it lets 10⁻⁶ times its length over its width through."""
    slope, x = np.random.default_rng(seed).uniform(-0.6, 0.6), (np.arange(300) + 0.5) / 300
    distance = np.abs(x[:, None] - 0.5 - slope * (x - 0.5)) / np.hypot(1, slope)
    K = on_unit_box(np.where(distance < 0.005, 1e-6, 1.0))
    plan = distorted(("triangle", "quadrilateral")[seed % 2], seed, n=12)
    domain = plan if seed < 2 else layered(plan, [1.0, 0.0])
    assert 0.5 < discharge(domain, K) / (1e-6 * np.hypot(1, slope) / 0.01) < 2


def test_level_partings_conduct_along_on_simplices_and_dipping_ones_draw_a_warning():
    x = (np.arange(200) + 0.5) / 200
    level, dipping = (np.where((x - s * x[:, None]) % 0.2 < 0.01, 1e-5, 1.0) for s in (0, 0.1))
    section = rectangle(8, 7, cell="triangle")
    assert discharge(section, on_unit_box(level)) == pytest.approx(0.95, rel=0.01)
    assert discharge(section, on_unit_box(level.T)) == pytest.approx(2e-4, rel=0.5)
    with pytest.warns(UserWarning, match="also block the flow along them"):
        P(section, diffusion=on_unit_box(dipping))


def test_scattered_stones_are_no_barrier():
    stones = np.random.default_rng(4).random((120, 120)) < 0.01
    assert 0.85 < discharge(rectangle(6), on_unit_box(np.where(stones, 0.0, 1.0))) < 1


def test_a_surface_is_interpolated_beside_its_gaps():
    x, y = np.array([0.0, 1.0, 3.0]), np.array([2.0, 1.0, 0.0])
    plane = cd.Raster(np.ma.masked_greater(x[:, None] + 10 * y, 22.5), (x, y))
    points = np.array([(0.3, 2.5, 1.0, 3.0), (0.7, 0.1, 2.0, 2.0), (0, 0, 0, 0)])
    assert plane(points) == pytest.approx([7.3, 3.5, 21.0, np.nan], nan_ok=True)


@pytest.mark.mpi
def test_gaps_count_only_where_the_raster_is_used():
    values = np.ones((8, 8))
    values[5, 6] = -9999
    square, raster = rectangle(4, cell="triangle"), on_unit_box(values)
    pde = P(square, reaction=1.0, source={lambda x: x[0] < 0.5: raster})
    assert cd.solve(pde).integral() == pytest.approx(0.5)
    for domain, given, message in [
        (square, {"source": raster}, r"NaN or no data at \(0.6875, 0.8125\)"),
        (square, {"diffusion": on_unit_box(-np.ones((2, 2)))}, "negative"),
        (square, {"source": on_unit_box(np.ones((2, 2, 2)))}, "3 axes, but the mesh is 2D"),
        (rectangle(4, corners=((0, 0), (1, 1.2))), {"storage": raster}, "not cover.*y = 1.2"),
    ]:
        with pytest.raises(cd.InputError, match=message):
            P(domain, **given)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 3)),), "needs axes"),
        ((np.ones((2, 3)), ([0, 1, 2], [0, 1])), "transpose an image"),
        ((np.ones((2, 3)), ([0, 1], [0, 2, 1])), "axis y must hold"),
        ((["a", "b"], [[0, 1]]), "real numbers"),
        ((np.full(2, np.nan), [[0, 1]]), "no value at any pixel"),
        ((xarray.DataArray(np.ones((2, 2)), dims=("time", "x")),), "isel"),
        ((xarray.DataArray(np.ones((2, 2)), dims=("y", "x")),), "no coordinates"),
    ],
)
def test_a_bad_raster_is_refused(arguments, message):
    with pytest.raises(cd.InputError, match=message):
        cd.Raster(*arguments)
