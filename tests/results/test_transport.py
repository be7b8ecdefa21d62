"""Boundaries, wells and the advective form, and what is read from a solution."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import given_on_all_ranks
from hypothesis import strategies as st
from small_problems import SCHEMES, column

import cdmsgfem as cd
from cdmsgfem import meshes

pytestmark = pytest.mark.mpi
MESHES = {
    "interval": lambda: meshes.interval(6),
    "triangle": lambda: meshes.rectangle(4, 3, cell="triangle"),
    "tetrahedron": lambda: meshes.box(2, cell="tetrahedron"),
}


@pytest.mark.parametrize(
    ("cell", "scheme"), [("interval", "cg"), ("triangle", "dg"), ("tetrahedron", "supg")]
)
def test_a_linear_solution_is_exact_under_every_condition(cell, scheme):
    domain = MESHES[cell]()
    d = domain.mesh.topology.dim
    A, c, s, h = 0.7, 0.4, 0.3, 2.0
    slope, b = np.array([2.0, -1.0, 0.0]) * (np.arange(3) < d), np.array([1.0, 0.5, 0.0])

    def u(x, t):
        return (1 + t) * (1 + slope @ x)

    def flux(x, t, axis):
        return -A * (1 + t) * slope[axis] + b[axis] * u(x, t)

    conditions = {
        "dirichlet": {"left": u},
        "robin": {"right": (h, lambda x, t: u(x, t) + A * (1 + t) * slope[0] / h)},
    }
    if d > 1:
        conditions["dirichlet"]["bottom" if d == 2 else "front"] = u
        conditions["total_flux"] = {"top" if d == 2 else "back": lambda x, t: flux(x, t, 1)}
    pde = cd.ConvectionDiffusion(
        domain,
        diffusion=A,
        velocity=b[:d],
        reaction=c,
        storage=s,
        source=lambda x, t: s * u(x, 0) + (1 + t) * b @ slope + c * u(x, t),
        **conditions,
    )
    *_, last = cd.evolve(pde, u, [0, 1], dt=0.5, scheme=scheme, rtol=1e-12)

    x = np.random.default_rng(0).random((3, 9))
    centre = np.full(3, 0.5)
    assert last.at(x[:d].T) == pytest.approx(u(x, 1))
    assert last.integral() == pytest.approx(u(centre, 1))
    assert last.outflow("left") == pytest.approx(-flux(centre * (0, 1, 1), 1, 0))
    assert last.outflow("right") == pytest.approx(flux(centre * (2, 1, 1), 1, 0))
    budget = last.budget()
    gained, lost = budget.rows["storage"]
    assert lost - gained == pytest.approx(s * u(centre, 0))
    gained, lost = budget.rows["boundary right"]
    assert lost - gained == pytest.approx(flux(centre * (2, 1, 1), 0.5, 0))
    assert budget.imbalance < 1e-10 and budget.cumulative
    if d < 3:
        sigma = last.flux()
        exact = fem.Function(sigma.function_space)
        exact.interpolate(lambda x: [flux(x, 1, axis) for axis in range(d)])
        assert sigma.x.array == pytest.approx(exact.x.array, abs=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("b", [0.0, 1.0, -1.0])
def test_a_robin_wall_gives_the_exact_profile(scheme, b):
    A, h, g, x = 0.5, 30.0, 0.5, np.array([0.1025, 0.7025, 0.9975])
    solution = cd.solve(column(200, velocity=b, robin={"right": (h, g)}), scheme=scheme)
    shape = (lambda x: np.expm1(b * x / A) * A / b) if b else (lambda x: x)
    exchange = h + max(-b, 0)
    exact = 1 - exchange * (1 - g) / (A * np.exp(b / A) + exchange * shape(1.0)) * shape(x)
    assert solution.at(x) == pytest.approx(exact, abs=2e-3 if b else 1e-7)
    assert solution.budget().imbalance < 1e-6


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_closed_tank_keeps_what_settles(scheme):
    data = {"diffusion": 0.1, "velocity": -1.0, "reaction": 1e-3, "source": 1e-3}
    pde = cd.ConvectionDiffusion(meshes.interval(128), total_flux=0.0, **data)
    solution = cd.solve(pde, scheme=scheme)
    assert solution.integral() == pytest.approx(1) and abs(solution.outflow("left")) < 1e-12
    assert solution.at([0.02, 0.2]) == pytest.approx(10 * np.exp([-0.2, -2]), rel=0.01)


@pytest.mark.parametrize("scheme", SCHEMES)
@given_on_all_ranks(
    6, wells=st.lists(st.tuples(st.integers(1, 23), st.floats(0.1, 3)), min_size=1, max_size=3)
)
def test_wells_in_cells_and_on_vertices_give_greens_function(scheme, wells):
    places, rates = np.array(wells).T / [[24], [1]]
    solution = cd.solve(column(12, point_sources=zip(places, rates, strict=True)), scheme=scheme)
    assert solution.outflow() == pytest.approx(rates.sum())
    assert solution.at([23 / 24]) == pytest.approx(1 + rates @ places / 0.5, rel=0.03)
    assert solution.at([1 / 24]) == pytest.approx(1 + rates.sum() / 12, rel=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_advective_form_keeps_constants_and_counts_the_divergence(scheme):
    pde = column(velocity=lambda x: 1 + x[0] ** 2, dirichlet={"left": 300.0}, advective=True)
    solution = cd.solve(pde, scheme=scheme, rtol=1e-12)
    assert solution.range == pytest.approx((300, 300))
    assert solution.outflow("right") == pytest.approx(600, rel=1e-3)
    budget = solution.budget()
    assert budget.rows["u div b"] == pytest.approx((300, 0), rel=1e-3) and budget.imbalance < 1e-9


def test_a_flux_carries_a_tracer_without_making_any():
    domain = meshes.rectangle(12, cell="triangle")

    def conductivity(x):
        return np.where(np.sin(9 * x[0] + 1) * np.sin(11 * x[1] + 2) > 0.3, 1e-4, 1.0)

    darcy = cd.ConvectionDiffusion(
        domain, diffusion=conductivity, dirichlet={"left": 1, "right": 0}
    )
    rough = cd.Options(subdomains=6, coarse_space="none")
    flow = cd.solve(darcy, options=rough, rtol=1e-4)
    assert flow.report.residual > 1e-8
    with warnings.catch_warnings(action="error"):
        data = {"diffusion": 1e-9, "velocity": flow.flux(), "dirichlet": {"left": 1.0}}
        tracer = cd.solve(cd.ConvectionDiffusion(domain, **data), rtol=1e-12)
    assert tracer.range == pytest.approx((1, 1), abs=1e-6)


def test_the_flux_of_a_source_has_it_as_its_divergence():
    pde = column(5, velocity=0.3, source=2.0, reaction=1.5)
    solution = cd.solve(pde)
    defect = ufl.div(solution.flux()) + 1.5 * solution.u - 2
    assert pde.mesh.comm.allreduce(fem.assemble_scalar(fem.form(defect**2 * ufl.dx))) < 1e-20


def test_a_velocity_that_starts_or_turns_finds_its_inlet_data():
    domain = meshes.interval(16)
    velocity = fem.Constant(domain.mesh, (0.0,))
    ends = {"left": 10.0, "right": 20.0}
    pde = cd.ConvectionDiffusion(domain, diffusion=0, velocity=velocity, source=2.0, dirichlet=ends)
    forms = cd.discretize(pde, "supg")
    x = forms.V.tabulate_dof_coordinates()[:, 0]
    problem = cd.LinearProblem(forms.a, forms.L, bcs=forms.bcs)
    for speed, exact in (1.0, 10 + 2 * x), (-1.0, 22 - 2 * x):
        velocity.value = speed
        assert problem.solve().x.array == pytest.approx(exact)


def test_a_solution_remembers_its_data():
    domain = meshes.interval(8)
    f = fem.Constant(domain.mesh, 2.0)
    ends = {"dirichlet": {"left": 1.0}, "robin": {"right": (0.0, 0.0)}}
    solution = cd.solve(cd.ConvectionDiffusion(domain, diffusion=0.5, source=f, **ends))
    f.value = 7.0
    assert solution.budget().rows["sources"] == pytest.approx((2, 0)) and f.value == 7
    assert f"1 to {solution.range[1]:.6g}" in str(solution).replace(f"{solution.range[0]:.6g}", "1")


def test_a_budget_vanishes_only_where_nothing_flows():
    assert cd.solve(column()).budget().imbalance == 0
    solution = cd.solve(column(source=1.0))
    solution.u.x.array[:] *= 1 + 1e-6
    assert solution.budget().imbalance > 1e-5


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-7, 0.0), (10.0, 5e6)])
def test_points_and_integrals_on_distorted_meshes_of_any_size(cell, scale, offset):
    domain = (meshes.rectangle if cell in ("triangle", "quadrilateral") else meshes.box)(
        3, cell=cell
    )
    d, x = domain.mesh.topology.dim, domain.mesh.geometry.x
    x[:, 0] += 0.1 * np.sin(np.pi * x[:, 0]) * np.cos(5 * x[:, 1])
    x[:, :d] = offset + scale * x[:, :d]
    u = fem.Function(fem.functionspace(domain.mesh, ("DG", 1)))
    u.interpolate(lambda x: (x[0] - offset + 2 * (x[1] - offset)) / scale)
    solution = cd.Solution(u, None)
    points = np.vstack([np.random.default_rng(1).random((20, d)), np.eye(d), np.full(d, 1.00001)])
    *inside, outside = solution.at(offset + scale * points)
    assert inside == pytest.approx(points[:-1, :2] @ (1, 2), abs=1e-7) and np.isnan(outside)
    assert solution.integral() / scale**d == pytest.approx(1.5)


def test_a_jump_gives_the_mean_and_a_region_its_own_integral():
    u = fem.Function(fem.functionspace(meshes.rectangle(2).mesh, ("DG", 0)))
    u.interpolate(lambda x: (x[0] > 0.5) + 10.0 * (x[1] > 0.5))
    solution = cd.Solution(u, None)
    assert solution.at([(0.5, 0.2), (0.5, 0.5), (1, 1)]) == pytest.approx([0.5, 5.5, 11])
    assert solution.integral(lambda x: x[0] > 0.5) == pytest.approx(3)
    with pytest.raises(cd.InputError, match="does not know its problem"):
        solution.outflow()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"point_sources": [(1.5, 1.0)]}, r"\(1.5\) lies outside"),
        ({"point_sources": [((0.5, 0.5), 1.0)]}, "1 coordinate for each"),
        ({"point_sources": (0.5, 1.0)}, "list of pairs"),
        ({"point_sources": [(0.5, "much")]}, r"rate of point_sources\[0\]"),
        ({"storage": lambda x: x[0] - 0.1}, "storage is negative"),
        ({"storage": {lambda x: x[0] < 0.5: 1.0}}, "storage has no value"),
        ({"robin": {"right": 1.0}}, "must be a pair"),
        ({"robin": {"right": (-1.0, 0.0)}}, "negative h"),
        ({"robin": {"left": (1.0, 0.0)}}, "robin: 'left' has faces that also have dirichlet"),
        ({"total_flux": {"right": 0.0}}, "also have total_flux"),
        ({"total_flux": 0.0, "robin": (1.0, 0.0)}, "both cover"),
        ({"advective": "no"}, "True or False"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(cd.InputError, match=message):
        column(**data)
