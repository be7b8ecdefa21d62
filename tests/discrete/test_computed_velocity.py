"""A computed velocity loses the divergence that is its error, and keeps the one that is real."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from flows import distorted, error, log_normal, outflow_of, total

import cdmsgfem as cd
from cdmsgfem import meshes
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete import raviart_thomas
from cdmsgfem.discrete.problem import DiscreteProblem

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.filterwarnings("error:velocity"),
    pytest.mark.filterwarnings("ignore:Rounding may"),
]
HEADS = {"left": 110.0, "right": 100.0}


def as_taken(domain, b, **data):
    """The velocity in the forms of "dg"."""
    pde = cd.ConvectionDiffusion(domain, diffusion=1.0, velocity=b, dirichlet=0.0, **data)
    return DiscreteProblem(pde, "dg", 1, 3.0, Timeline()).equation.b


def darcy(domain, K, **data):
    water = cd.ConvectionDiffusion(domain, diffusion=K, dirichlet=HEADS, **data)
    head = cd.solve(water, scheme="cg", rtol=1e-12)
    return head, -K * ufl.grad(head.u)


def vortex(x):
    return np.sin(3 * x[0]) * np.cos(3 * x[1]), -np.cos(3 * x[0]) * np.sin(3 * x[1])


def linear_field(n, values):
    domain = meshes.rectangle(n, cell="triangle")
    b = fem.Function(fem.functionspace(domain.mesh, ("P", 1, (2,))))
    b.interpolate(values)
    return domain, b


def stokes(domain):
    """The Taylor-Hood flow from a jet of 1/30 on the left, with no slip above and below."""
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    g = fem.Function(W.sub(0).collapse()[0])
    g.interpolate(lambda x: ((x[1] * (1 - x[1])) ** 2 * (x[0] < 1e-9), 0 * x[0]))
    walls = np.concatenate([domain.facets(name) for name in ("left", "top", "bottom")])
    dofs = fem.locate_dofs_topological((W.sub(0), g.function_space), 1, walls)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    return LinearProblem(
        a,
        fem.Constant(domain.mesh, 0.0) * q * ufl.dx,
        bcs=[fem.dirichletbc(g, dofs, W.sub(0))],
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
        petsc_options_prefix="stokes_",
    ).solve()


@pytest.mark.parametrize(("scheme", "degree"), [("dg", 2), ("supg", 1)])
def test_the_heating_in_a_taylor_hood_flow_does_not_depend_on_the_datum(scheme, degree):
    domain = distorted("triangle", 1)
    w = stokes(domain)
    b = 4e3 * (w.sub(0) if scheme == "dg" else ufl.split(w)[0])
    cold, warm = (
        cd.solve(
            cd.ConvectionDiffusion(
                domain, diffusion=0.6, velocity=b, source=10.0, dirichlet={"left": T}
            ),
            scheme=scheme,
            degree=degree,
            rtol=1e-12,
        )
        for T in (0.0, 300.0)
    )
    assert warm.u.x.array - 300 == pytest.approx(cold.u.x.array, abs=1e-6)
    carried = warm.outflow("right") - cold.outflow("right")
    assert carried == pytest.approx(-300 * outflow_of(b, domain, "left"), rel=1e-6)
    assert warm.budget().imbalance < 1e-9 and "u div b" not in warm.budget().rows


@pytest.mark.parametrize(("cell", "scheme"), [("quadrilateral", "dg"), ("tetrahedron", "ccfv")])
@pytest.mark.filterwarnings("ignore:.*two-point")
@pytest.mark.parametrize("seed", range(3))
def test_a_tracer_of_one_stays_one_in_the_gradient_of_a_head_with_a_pump(cell, scheme, seed):
    domain, pump = distorted(cell, seed), [((0.45, 0.4, 0.3)[: 2 + (cell == "tetrahedron")], -3.0)]
    head, b = darcy(domain, log_normal(domain, seed), point_sources=pump)
    ones = dict.fromkeys(HEADS, 1.0)
    pde = cd.ConvectionDiffusion(domain, diffusion=1e-6, velocity=b, dirichlet=ones, wells=pump)
    tracer = cd.solve(pde, scheme=scheme, rtol=1e-12)
    assert tracer.range == pytest.approx((1, 1), abs=1e-7)
    assert tracer.outflow("left") == pytest.approx(head.outflow("left"), rel=0.01)


@pytest.mark.parametrize(
    ("data", "added"),
    [({"source": 2.0}, 2.0), ({"point_sources": [((0.45, 0.4), 0.02)]}, 0.02)],
    ids=["recharge", "a weak spring"],
)
def test_a_real_divergence_survives_under_a_larger_error(data, added):
    domain = meshes.rectangle(16)
    b = as_taken(domain, darcy(domain, log_normal(domain, 2, 1.0), **data)[1])
    assert total(ufl.div(b) * ufl.dx(degree=2)) == pytest.approx(added, rel=0.02)
    assert total(abs(ufl.div(b)) * ufl.dx(degree=2)) == pytest.approx(added, rel=0.02)


@pytest.mark.parametrize(
    "values", [lambda x: (np.sin(4 * x[0]), x[0] * x[1]), lambda x: (x[1], -x[0])]
)
def test_a_velocity_with_a_real_divergence_or_none_stays_as_it_is(values):
    domain, b = linear_field(10, values)
    assert error(as_taken(domain, b), b) == 0


@pytest.mark.parametrize("cells", [2, 2.5, 3, 4, 5, 6, 8])
@pytest.mark.parametrize("phase", [0.0, 1.2])
def test_a_compression_with_a_few_cells_per_wavelength_stays_as_it_is(cells, phase):
    k = 2 * np.pi * 20 / cells
    domain, b = linear_field(20, lambda x: (1 + 0.3 * np.sin(k * x[0] + phase), 0 * x[0]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "velocity has a divergence.*It is kept")
        assert error(as_taken(domain, b), b) < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_closed_walls_stay_closed_under_evaporation(seed):
    domain = meshes.rectangle(16)
    _, b = darcy(domain, log_normal(domain, seed, 1.5), source=-1.0)
    ones = dict.fromkeys(HEADS, 1.0)
    pde = cd.ConvectionDiffusion(domain, diffusion=1e-4, velocity=b, source=-1.0, dirichlet=ones)
    tracer = cd.solve(pde, rtol=1e-12)
    assert abs(tracer.outflow("top")) + abs(tracer.outflow("bottom")) < 1e-12
    assert tracer.range == pytest.approx((1, 1), abs=1e-7)


def test_closed_walls_stay_closed_under_patchy_evaporation():
    domain = meshes.rectangle(16)
    f = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    f.interpolate(lambda x: -1 - np.sin(997 * x[0] * x[1]))
    _, b = darcy(domain, log_normal(domain, 1, 1.5), source=f)
    b = as_taken(domain, b)
    assert sum(outflow_of(b, domain, wall, gross=True) for wall in ("top", "bottom")) < 1e-12


def test_a_computed_velocity_that_does_enter_without_data_is_warned_of():
    domain, b = linear_field(20, lambda x: np.add(vortex(x), [[0], [1]]))
    with pytest.raises(UserWarning, match="there is inflow"):
        cd.solve(cd.ConvectionDiffusion(domain, diffusion=1.0, velocity=b, dirichlet={"left": 1.0}))


def test_an_interpolated_flow_keeps_its_order():
    errors = []
    for n in 20, 40:
        domain, b = linear_field(n, vortex)
        x, y = 3 * ufl.SpatialCoordinate(domain.mesh)
        exact = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)])
        errors.append(error(mended := as_taken(domain, b), exact))
        assert total(abs(ufl.div(mended)) * ufl.dx(degree=2)) < 1e-10
    assert errors[0] / errors[1] > 3.5


def test_a_divergence_that_may_be_an_error_but_is_kept_draws_a_warning():
    domain = meshes.rectangle(16)
    _, b = darcy(domain, log_normal(domain, 2, 1.0), source=lambda x: 20 * np.sin(6 * x[0]))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="advective"):
        as_taken(domain, b)


def test_velocities_at_the_centres_of_cells_let_nothing_in_through_the_walls():
    domain = meshes.rectangle(16)
    head, _ = darcy(domain, log_normal(domain, 4, 1.0))
    b = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, (2,))))
    b.interpolate(head.flux())
    pde = cd.ConvectionDiffusion(domain, diffusion=1e-6, velocity=b, dirichlet={"left": 1.0})
    with pytest.raises(UserWarning, match="It is removed"):
        cd.solve(pde)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "velocity has a divergence")
        tracer = cd.solve(pde, rtol=1e-12)
    assert tracer.range == pytest.approx((1, 1), abs=1e-7)
    assert tracer.outflow("right") == pytest.approx(head.outflow("right"), rel=0.05)


def test_each_new_flow_is_mended_once_and_earlier_frames_keep_theirs(monkeypatch):
    solves, solve = [], raviart_thomas.balancing_flows
    monkeypatch.setattr(raviart_thomas, "balancing_flows", lambda *a: solves.append(1) or solve(*a))
    domain, b = linear_field(20, lambda x: 0 * x[:2])
    pde = cd.ConvectionDiffusion(domain, diffusion=1e-3, velocity=b, dirichlet=300.0)
    frames, speeds = [], [1.0, -2.0, -2.0]
    for frame in cd.evolve(pde, 300.0, [0, 1, 2, 3], dt=0.5, rtol=1e-12):
        frames.append(frame)
        b.interpolate(lambda x: speeds[min(len(frames), 3) - 1] * np.add(vortex(x), [[1], [0]]))
    assert len(solves) == 2
    for frame, speed in zip(frames[1:], speeds, strict=True):
        assert frame.range == pytest.approx((300, 300), abs=1e-7)
        assert frame.outflow("right") == pytest.approx(
            speed * (300 + 100 * np.sin(3) ** 2), rel=0.01
        )
        assert frame.budget().imbalance < 1e-8


def test_forms_follow_a_velocity_that_has_changed_since_it_was_mended():
    domain, b = linear_field(20, vortex)
    taken = as_taken(domain, b)
    assert error(taken, b) > 1e-5
    b.interpolate(lambda x: (1 + x[1], x[0]))
    assert error(taken, b) == 0


def test_a_raviart_thomas_part_of_a_mixed_function_is_taken_as_it_is():
    domain = meshes.rectangle(2, cell="triangle")
    parts = [basix.ufl.element("DG", "triangle", 0), basix.ufl.element("RT", "triangle", 1)]
    w = fem.Function(fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts)))
    for b in w.sub(1), ufl.split(w)[1]:
        assert as_taken(domain, b) is b
