"""Reactive transport against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_bvp, solve_ivp
from scipy.linalg import expm

import cdmsgfem as cd
from cdmsgfem.discrete.system import System
from cdmsgfem.solvers.linear import JacobianSolver

SCHEMES = ["dg", "ccfv", "cg", "supg"]


def line(end, count=101):
    return np.linspace(0, end, count)[:, None]


def error(solution, x, exact):
    return np.abs(solution.at(x) - exact).max() / np.abs(exact).max()


def alone(pde, rate=None, stored=None):
    laws = (law and (lambda c, law=law: {"u": law(c["u"])}) for law in (rate, stored))
    return cd.ReactiveTransport({"u": pde}, *laws)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_fishers_wave_travels_at_its_speed(scheme):
    """The solution of Ablowitz and Zeppetella, carried by a velocity of 1 besides."""

    def wave(x, t):
        return (1 + np.exp((x[0] - 10 - (1 + 5 / 6**0.5) * t) / 6**0.5)) ** -2.0

    column, x = cd.meshes.interval(160, ends=(0, 40)), line(40)
    pde = cd.ConvectionDiffusion(column, diffusion=1.0, velocity=1.0, dirichlet=wave)
    model = alone(pde, lambda u: u * (1 - u))
    *_, last = cd.evolve(model, lambda x: wave(x, 0), [0, 5], scheme=scheme)
    assert error(last["u"], x, wave(x.T, 5)) < 2e-3 and last["u"].budget().imbalance < 1e-7


@pytest.mark.filterwarnings("error:Rounding")
def test_a_well_mixed_species_is_not_taken_for_rounding():
    """u′ = −u² has no range in space, and Newton's method meets a residual of exactly zero."""
    pde = cd.ConvectionDiffusion(cd.meshes.interval(4), diffusion=0.0)
    *_, last = cd.evolve(alone(pde, lambda u: -(u**2)), 1.0, [0, 1])
    assert error(last["u"], line(1), 0.5) < 1e-3 and last.report.error < 1e-5


def test_a_langmuir_front_sharpens_to_its_profile():
    """With m = 2c / (1 + c) the front has the speed ½, and c² / (1 − c)⁴ ∝ exp(−x / A)."""

    def profile(x, t):
        e = np.exp(-(x[0] - 2 - t / 2) / (2 * 0.05)).clip(1e-30, 1e30)
        return 2 * e / (2 * e + 1 + np.sqrt(4 * e + 1))

    column, x = cd.meshes.interval(300, ends=(0, 6)), line(6, 301)
    pde = cd.ConvectionDiffusion(column, diffusion=0.05, velocity=1.0, dirichlet={"left": profile})
    model = alone(pde, stored=lambda c: 2 * c / (1 + c))
    *_, last = cd.evolve(model, lambda x: profile(x, 0), [0, 4])
    assert error(last["u"], x, profile(x.T, 4)) < 5e-3


@pytest.mark.parametrize(("scheme", "power"), list(zip(SCHEMES, (0.7, 0.5, 0.7, 0.3), strict=True)))
def test_freundlich_sorption_keeps_the_mass_at_any_step(scheme, power):
    column = cd.meshes.interval(100, ends=(0, 4))
    pde = cd.ConvectionDiffusion(column, diffusion=0.05, velocity=1.0, total_flux={"left": -1.0})
    model, x = alone(pde, stored=lambda c: c**power), (np.arange(4000)[:, None] + 0.5) / 1000
    *_, last = cd.evolve(model, 0.0, [0, 4], dt=0.5, scheme=scheme)
    c, rows = last["u"].at(x).clip(0), last["u"].budget().rows
    assert 4 * (c + c**power).mean() == pytest.approx(4, rel=0.01)
    assert -np.diff(np.add(rows["storage"], rows["stored"])) == pytest.approx(-4, rel=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_fast_equilibrium_retards_a_pulse(scheme):
    """The sorbed species is 1e-9 of the other, in its own units, and holds three times as much."""

    def pulse(x, t):
        return np.exp(-((x[0] - 3 - t / 4) ** 2) / (0.5 + 0.1 * t)) / np.sqrt(1 + 0.2 * t)

    column, x = cd.meshes.interval(2000 if scheme == "ccfv" else 200, ends=(0, 10)), line(10)
    water = cd.ConvectionDiffusion(column, diffusion=0.1, velocity=1.0, dirichlet=0.0)
    grains = cd.ConvectionDiffusion(column, storage=3e9)

    def rates(c):
        exchange = 1e8 * (c["water"] - 1e9 * c["grains"])
        return {"water": -exchange, "grains": exchange}

    model = cd.ReactiveTransport({"water": water, "grains": grains}, rates)
    initial = {"water": lambda x: pulse(x, 0), "grains": lambda x: 1e-9 * pulse(x, 0)}
    *_, last = cd.evolve(model, initial, [0, 8], scheme=scheme)
    assert error(last["water"], x, pulse(x.T, 8)) < 0.01
    assert error(last["grains"], x, 1e-9 * pulse(x.T, 8)) < 0.01


@pytest.mark.mpi
def test_a_trap_in_si_units_fills_as_its_rate_equations_say():
    """McNabb and Foster's equations in a closed specimen, against SciPy's Radau method."""
    specimen = cd.meshes.rectangle(3, corners=((0, 0), (1e-3, 1e-3)))

    def trapping(mobile, trapped):
        return 1.9e-18 * mobile * (1e23 - trapped) - 4.9e5 * trapped

    species = {
        "mobile": cd.ConvectionDiffusion(specimen, diffusion=8.6e-9, source=1e23),
        "trapped": cd.ConvectionDiffusion(specimen),
    }
    model = cd.ReactiveTransport(
        species, lambda c: {"mobile": -trapping(*c.values()), "trapped": trapping(*c.values())}
    )
    *_, last = cd.evolve(model, 0.0, [0, 5])

    def slopes(t, c):
        return [1e23 - trapping(*c), trapping(*c)]

    exact = solve_ivp(slopes, (0, 5), [0, 0], "Radau", rtol=1e-9, atol=1e8).y[:, -1]
    for solution, value in zip(last.values(), exact, strict=True):
        assert solution.range == pytest.approx((value, value), rel=1e-5)
        assert solution.budget().imbalance < 1e-6


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_manufactured_solution_has_order_two_in_space_and_time(scheme):
    def errors(n):
        square = cd.meshes.rectangle(n)
        clock, (x, y) = fem.Constant(square.mesh, 0.0), ufl.SpatialCoordinate(square.mesh)
        t, b = ufl.variable(clock), ufl.as_vector([1.0, 0.5])
        exact = {"a": 2 + ufl.sin(2 * x + y - 3 * t), "b": 2 + ufl.cos(x - 2 * y + 2 * t)}

        def rates(c):
            return {"a": -c["a"] * c["b"], "b": c["a"] ** 2 * (1 + clock * x)}

        def stored(c):
            return {"a": c["a"] ** 0.7, "b": c["a"] * c["b"] / (1 + c["b"])}

        species = {}
        for name, u in exact.items():
            f = ufl.diff(u + stored(exact)[name], t) + ufl.div(b * u - 1e-3 * ufl.grad(u))
            species[name] = cd.ConvectionDiffusion(
                square, diffusion=1e-3, velocity=b, source=f - rates(exact)[name], dirichlet=u
            )
        model = cd.ReactiveTransport(species, rates, stored)
        *_, last = cd.evolve(model, exact, [0, 0.5], dt=1 / n, clock=clock, scheme=scheme)
        forms = [fem.form((last[k].u - u) ** 2 * ufl.dx(degree=4)) for k, u in exact.items()]
        return np.sqrt([square.mesh.comm.allreduce(fem.assemble_scalar(f)) for f in forms])

    assert np.log2(errors(8) / errors(16)).min() > 1.85


@pytest.mark.mpi
def test_a_linear_model_takes_one_solve_for_each_stage(monkeypatch):
    rates = np.array([[-3.0, 0, 0], [3, -1, 2], [0, 1, -2]])
    pde, solve, solves = cd.ConvectionDiffusion(cd.meshes.interval(6)), JacobianSolver.solve, []
    monkeypatch.setattr(JacobianSolver, "solve", lambda *a: solves.append(1) or solve(*a))
    monkeypatch.delattr(JacobianSolver, "solve_roughly")
    model = cd.ReactiveTransport(
        dict.fromkeys("abc", pde),
        lambda c: dict(zip(c, ufl.as_matrix(rates.tolist()) * ufl.as_vector([*c.values()]))),  # noqa: B905
    )
    *_, last = cd.evolve(model, {"a": 1.0, "b": 0.0, "c": 0.0}, [0, 1], dt=0.02)
    assert [each.integral() for each in last.values()] == pytest.approx(expm(rates)[:, 0], abs=1e-4)
    assert len(solves) == 2 * 50


def test_loose_factors_are_not_taken_for_an_old_jacobian(monkeypatch):
    linearise, calls = System.linearise, []
    monkeypatch.setattr(System, "linearise", lambda *a: calls.append(1) or linearise(*a))
    data = {"diffusion": 0.05, "velocity": (1, 0), "dirichlet": {"left": 1.0}}
    model = alone(cd.ConvectionDiffusion(cd.meshes.rectangle(64), **data), lambda u: -(u**2))
    loose = cd.Options(method="schur", drop_tolerance=0.07)
    *_, last = cd.evolve(model, 1.0, [0, 0.5], dt=0.05, scheme="cg", options=loose)
    assert len(calls) < 10  # for 20 stages
    assert last["u"].at([(0.99, 0.5)]) == pytest.approx(1 / 1.5, rel=0.01)


@pytest.mark.parametrize(("scheme", "degree"), [*((s, 1) for s in SCHEMES), ("dg", 2), ("supg", 3)])
@pytest.mark.mpi
def test_a_steady_state_agrees_with_scipy(scheme, degree):
    def slopes(x, y):
        return [y[1], 2 * y[1] + 10 * y[0] ** 2]

    x = line(1)
    exact = solve_bvp(
        slopes, lambda a, b: [a[0] - 1, b[1]], x[:, 0], np.ones((2, 101)), tol=1e-8
    ).sol
    column = cd.meshes.interval(2000 if scheme == "ccfv" else 100 // degree)
    pde = cd.ConvectionDiffusion(column, diffusion=1.0, velocity=2.0, dirichlet={"left": 1.0})
    u = cd.solve(alone(pde, lambda u: -10 * u**2), scheme=scheme, degree=degree)["u"]
    assert error(u, x, exact(x[:, 0])[0]) < 1e-3 and u.budget().imbalance < 1e-8
    assert u.outflow("left") == pytest.approx(exact(0)[1] - 2, rel=1e-3)
    assert u.budget().rows["rates"][1] == pytest.approx(-u.outflow())


@pytest.mark.mpi
def test_a_half_order_rate_leaves_a_dead_core():
    """u″ = 48 √u has u = (1 − 2x)⁴ up to ½, and 0 beyond."""
    pde, x = (
        cd.ConvectionDiffusion(cd.meshes.interval(100), diffusion=1.0, dirichlet={"left": 1}),
        line(1),
    )
    u = cd.solve(alone(pde, lambda u: -48 * ufl.sqrt(u)), scheme="cg")["u"]
    assert error(u, x, (1 - 2 * x[:, 0]).clip(0) ** 4) < 1e-3


def test_monod_uptake_with_a_tiny_constant_is_of_order_zero():
    """u″ = 8 where u > 0, so u = (1 − 2x)² up to ½."""
    pde, x = (
        cd.ConvectionDiffusion(cd.meshes.interval(100), diffusion=1.0, dirichlet={"left": 1}),
        line(1),
    )
    u = cd.solve(alone(pde, lambda u: -8 * u / (1e-6 + u)))["u"]
    assert error(u, x, (1 - 2 * x[:, 0]).clip(0) ** 2) < 1e-3


def test_a_law_of_a_negative_quantity_stays_as_it_is_written():
    model = alone(
        cd.ConvectionDiffusion(cd.meshes.interval(4), source=-1.0), lambda T: 253 / (273 + T)
    )
    assert cd.solve(model, guess=-1.0)["u"].range == pytest.approx((-20, -20))


def test_a_steady_state_that_transport_keeps_stable_needs_no_steps_in_time():
    """Bratu's problem has two, whose peaks are 2 ln cosh(θ/4) for θ = √2 cosh(θ/4)."""
    pde = cd.ConvectionDiffusion(cd.meshes.interval(100), diffusion=1.0, dirichlet=0.0)
    peak = 2 * np.log(np.cosh(1.517165 / 4))
    from_zero = cd.solve(alone(pde, ufl.exp))
    assert from_zero["u"].range[1] == pytest.approx(peak, rel=1e-3)
    assert "pseudo-time" not in from_zero.report.reason
    # Newton's method goes from here to the upper, unstable one.
    from_below_the_upper = cd.solve(alone(pde, ufl.exp), guess=lambda x: 3.6 * np.sin(np.pi * x[0]))
    assert from_below_the_upper["u"].range[1] == pytest.approx(peak, rel=1e-3)


@pytest.mark.mpi
def test_pseudo_time_leads_on_from_a_singular_jacobian():
    pde = cd.ConvectionDiffusion(cd.meshes.interval(20), diffusion=1.0, source=8.0)
    solution = cd.solve(alone(pde, lambda u: -(u**3)))
    assert solution["u"].range == pytest.approx((2, 2)) and "pseudo-time" in solution.report.reason


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.mpi
def test_a_law_may_jump_between_regions(scheme):
    square = cd.meshes.rectangle(8, cell="quadrilateral")
    x, rate = (
        ufl.SpatialCoordinate(square.mesh),
        fem.Function(fem.functionspace(square.mesh, ("DG", 0))),
    )
    rate.interpolate(lambda x: 2.0 * (x[1] > 0.25))
    model = alone(cd.ConvectionDiffusion(square), lambda u: ufl.conditional(x[0] < 0.5, rate, 0))
    *_, last = cd.evolve(model, 0.0, [0, 1], dt=1, scheme=scheme)
    assert last["u"].integral() == pytest.approx(0.75)
