"""The model problems have the data of their sources, and their known solutions."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from direct import direct_solve
from dolfinx import fem, geometry

from cdmsgfem import InputError, discretize, gallery

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def solved(pde, *scheme):
    d = discretize(pde, *scheme)
    return direct_solve(d.a, d.L, d.bcs)


def at(function, *points):
    mesh = function.function_space.mesh
    x = np.pad(np.array(points, dtype=float), ((0, 0), (0, 3 - mesh.geometry.dim)))
    candidates = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), x)
    cells = geometry.compute_colliding_cells(mesh, candidates, x)
    return function.eval(x, cells.array[cells.offsets[:-1]]).ravel()


def at_centres(value, mesh):
    centre = np.full((1, mesh.topology.dim), 0.5 if mesh.topology.dim == 2 else 0.25)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return fem.Expression(value, centre).eval(mesh, cells)[:, 0]


def test_checkerboard_starts_with_a_diffusive_tile():
    pde = gallery.checkerboard(16, 1e-3, comm=MPI.COMM_SELF)
    tiles = at(pde.diffusion, (0.1, 0.1), (0.2, 0.1), (0.2, 0.2), (0.1, 0.9))
    assert tiles == pytest.approx([1, 1e-3, 1, 1e-3])
    assert at(solved(pde), (0.001, 0.8), (0.8, 0.001)) == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("velocity", [(2 / 3, 1), (1, 0.25)])
def test_transport_carries_the_step_along_the_velocity(velocity):
    u = solved(gallery.transport(32, velocity=velocity))
    x, y = 0.7 * np.array(velocity)
    assert at(u, (x, y + 0.15), (x, y - 0.15)) == pytest.approx([1, 0], abs=0.03)


def test_the_rotating_velocity_turns_clockwise_with_divergence_minus_three():
    pde = gallery.rotating(8, tiles=4)
    r = ufl.SpatialCoordinate(pde.mesh) - ufl.as_vector((0.5, 0.5))
    b = pde.velocity
    divergence, turn = at_centres(ufl.as_vector((ufl.div(b), ufl.dot(ufl.perp(r), b))), pde.mesh).T
    assert divergence == pytest.approx(-3)
    assert (turn < 0).all()
    assert at(pde.diffusion, (0.2, 0.2), (0.3, 0.2)) == pytest.approx([1, 1e-6])


def test_the_pipes_have_a_solenoidal_velocity_and_the_stated_tiles():
    pde = gallery.pipes(0.9, 1e-3)
    values = (*ufl.SpatialCoordinate(pde.mesh), pde.diffusion, ufl.div(pde.velocity))
    x, y, z, diffusion, divergence = at_centres(ufl.as_vector(values), pde.mesh).T
    steps = np.array([8 * x, 4 * y, 4 * (z + 1)])
    inside = (np.abs(steps - np.rint(steps)) > 1e-6).all(axis=0)
    expected = np.where(np.floor(steps).sum(axis=0) % 2, 1e-3, 1)
    assert diffusion[inside] == pytest.approx(expected[inside])
    assert np.abs(divergence).max() < 1e-13


def test_hemker_has_a_hot_wake_as_wide_as_the_disk():
    u = solved(gallery.hemker(0.2))
    assert at(u, (4, 0), (4, 0.5), (4, 1.6), (-2, 0)) == pytest.approx([1, 1, 0, 0], abs=0.03)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_eriksson_johnson_converges_to_its_exact_solution(scheme):
    exact, errors = gallery.eriksson_johnson_solution(0.1), []
    for n in 32, 64:
        u = solved(gallery.eriksson_johnson(n, 0.1), scheme)
        nodes = u.function_space.tabulate_dof_coordinates().T
        errors.append(np.sqrt(np.mean((u.x.array - exact(nodes)) ** 2)))
    assert errors[1] < 1e-3
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_dg_is_accurate_upstream_of_an_unresolved_layer():
    u = solved(gallery.eriksson_johnson(32, 1e-7))
    points = np.array([(0.5, 0.5), (0.9, 0.3)])
    expected = gallery.eriksson_johnson_solution(1e-7)(points.T)
    assert at(u, *points) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gallery.checkerboard(0), "n must be"),
        (lambda: gallery.checkerboard(10.5), "n must be"),
        (lambda: gallery.checkerboard(a_min=-1), "a_min must be"),
        (lambda: gallery.checkerboard(velocity=(1, 2, 3)), "velocity must be"),
        (lambda: gallery.transport(velocity=(math.nan, 1)), "velocity is NaN"),
        (lambda: gallery.rotating(tiles=0), "tiles must be"),
        (lambda: gallery.rotating(4, tiles=8), "tiles=8 is more than n=4"),
        (lambda: gallery.pipes(0), "h must be"),
        (lambda: gallery.pipes(a_min=math.nan), "a_min must be"),
        (lambda: gallery.transport(diffusion="0"), "diffusion must be"),
        (lambda: gallery.hemker(math.inf), "h must be"),
        (lambda: gallery.eriksson_johnson(diffusion=0), "diffusion must be"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
