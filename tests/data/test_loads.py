"""A source or a boundary flux that is far narrower than a cell lets in its mass."""

import numpy as np
import pytest
import scipy.special
import ufl
from direct import direct_solve
from dolfinx import fem
from small_problems import final

import cdmsgfem as cd
from cdmsgfem.data import search
from cdmsgfem.data.interpreter import Interpreted

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def site():
    """Cells of 50 m."""
    return cd.meshes.rectangle(6, corners=((0, 0), (300, 300)))


def disk(centre, radius=1.25):
    return lambda x: 1.0 * (np.hypot(x[0] - centre[0], x[1] - centre[1]) < radius)


def outflow(domain, scheme="dg", **data):
    pde = cd.ConvectionDiffusion(domain, diffusion=1.0, dirichlet={"bottom": 0.0}, **data)
    return cd.solve(pde, scheme=scheme).outflow("bottom")


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
def test_a_leak_lets_in_its_mass_wherever_it_is(site, scheme):
    """Some lie across a face or a vertex, or on a quadrature point."""
    rng, gauss = np.random.default_rng(0), 125 + 25 / np.sqrt(3)
    centres = [(gauss, gauss), *rng.uniform(20, 280, (3, 2)), *150 + rng.uniform(-2, 2, (4, 2))]
    found = [outflow(site, scheme, source=disk(centre)) for centre in centres]
    assert found == pytest.approx([np.pi * 1.25**2] * len(found), rel=0.005)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
@pytest.mark.parametrize(("centre", "width"), [(103.0, 3.0), (111.0, 8.0), (149.0, 5.0)])
def test_a_narrow_river_bed_has_its_conductance(site, scheme, centre, width):
    """The head stays far below the river's stage, so that the river loses g ∫h."""
    bed = (lambda x: 1e-6 * (abs(x[0] - centre) < width / 2), 1e6)
    assert outflow(site, scheme, robin={"top": bed}) == pytest.approx(width, rel=0.005)


def test_a_narrow_river_bed_in_ufl_keeps_the_matrix_definite_and_a_constant_constant(site):
    x, h = ufl.SpatialCoordinate(site.mesh), fem.Constant(site.mesh, 1e3)
    bed = (ufl.conditional(abs(x[0] - 103) < 1.5, h, 0), 7.0)
    pde = cd.ConvectionDiffusion(site, diffusion=1.0, robin={"top": bed})
    assert cd.solve(pde, rtol=1e-12).range == pytest.approx((7, 7))
    matrix = fem.assemble_matrix(fem.form(cd.discretize(pde).a)).to_dense()
    assert matrix.sum() == pytest.approx(3e3, rel=0.005)
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_a_leak_acts_like_a_point_source_at_its_place(site):
    def heads(**data):
        pde = cd.ConvectionDiffusion(site, diffusion=1.0, dirichlet={"bottom": 0.0}, **data)
        return cd.solve(pde).u.x.array

    expected = heads(point_sources=[((112, 187), np.pi * 1.25**2)])
    assert heads(source=disk((112, 187))) == pytest.approx(expected, abs=0.005 * expected.max())


@pytest.mark.mpi
def test_a_ditch_lets_in_its_mass_as_numpy_and_as_ufl(site):
    x = ufl.SpatialCoordinate(site.mesh)
    in_ufl = ufl.conditional(abs(x[0] - 149) < 1.25, -ufl.FacetNormal(site.mesh)[1], 0)
    for ditch in lambda x: -1.0 * (abs(x[0] - 149) < 1.25) * (x[1] == 300), in_ufl:
        assert outflow(site, flux={"top": ditch}) == pytest.approx(2.5, rel=0.005)


@pytest.mark.mpi
def test_the_rate_of_a_narrow_source_in_ufl_stays_live_in_the_forms(site):
    x, rate = ufl.SpatialCoordinate(site.mesh), fem.Constant(site.mesh, 1.0)
    source = rate * ufl.exp(-((x[0] - 112) ** 2)) * ufl.exp(-((x[1] - 187) ** 2))
    forms = cd.discretize(cd.ConvectionDiffusion(site, diffusion=1.0, reaction=1.0, source=source))
    rate.value = 3.0
    mass = fem.assemble_scalar(fem.form(direct_solve(forms.a, forms.L) * ufl.dx))
    assert site.mesh.comm.allreduce(mass) == pytest.approx(3 * np.pi, rel=0.005)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["growing", "moving", "moving in UFL", "late"])
def test_a_narrow_source_in_time(site, kind, monkeypatch):
    """Each stage searches a share of the lattice, as on a larger mesh."""
    monkeypatch.setattr(search, "POINTS_PER_STAGE", 4000)
    x, clock = ufl.SpatialCoordinate(site.mesh), fem.Constant(site.mesh, 0.0)
    distance = ufl.sqrt((x[0] - 95 - 2 * clock) ** 2 + (x[1] - 187) ** 2)
    source, duration = {
        "growing": (lambda x, t: t * disk((112, 187))(x), 8),
        "moving": (lambda x, t: disk((95 + 2 * t, 187))(x), 4),
        "moving in UFL": (ufl.conditional(distance < 1.25, 1.0, 0.0), 4),
        "late": (lambda x, t: max(t - 2, 0) * disk((112, 187))(x), 2),
    }[kind]
    pde = cd.ConvectionDiffusion(site, diffusion=1.0, source=source)
    last = final(pde, 0.0, [0, 4], dt=0.5, clock=clock)
    assert last.integral() == pytest.approx(duration * np.pi * 1.25**2, rel=0.005)


def test_a_smooth_source_keeps_its_projection(site):
    def source(x):
        return np.sin(x[0] / 100) * np.exp(x[1] / 200)

    pde = cd.ConvectionDiffusion(site, diffusion=1.0, source=source, dirichlet=0.0)
    forms = cd.discretize(pde)
    sampled = max(forms.L.coefficients(), key=lambda each: len(each.x.array))
    projection = fem.Function(sampled.function_space)
    projection.interpolate(source)
    assert sampled.x.array == pytest.approx(projection.x.array, abs=1e-13)


def test_ufl_is_evaluated_as_numpy_would(site):
    x, k = ufl.SpatialCoordinate(site.mesh), fem.Constant(site.mesh, (0.5, 2.0))
    r = ufl.variable(ufl.dot(k, x))
    value = ufl.diff(ufl.erf(r), r) + ufl.div(x * ufl.tanh(x[1])) + ufl.bessel_K(0, r)
    value += ufl.sign(x[0] - 0.5) * ufl.max_value(x[0], ufl.atan2(x[1], x[0])) ** 1.5
    X, Y, _ = points = np.random.default_rng(0).random((3, 20))
    R = 0.5 * X + 2 * Y
    expected = 2 / np.sqrt(np.pi) * np.exp(-(R**2)) + 2 * np.tanh(Y) + Y / np.cosh(Y) ** 2
    expected += scipy.special.k0(R) + np.sign(X - 0.5) * np.maximum(X, np.arctan2(Y, X)) ** 1.5
    assert Interpreted(value)(points) == pytest.approx(expected)
