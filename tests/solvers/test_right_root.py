"""Nonlinear runs end where small steps lead: against closed forms, and SciPy's Radau method."""

import itertools

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf
from small_problems import final, tank
from stiff_networks import Drawn

import cdmsgfem as cd
from cdmsgfem.solvers.linear import JacobianSolver
from cdmsgfem.solvers.runge_kutta import FOURTH_ORDER, SECOND_ORDER

mpi = pytest.mark.mpi


def jars(names, rates, **data):
    line = cd.meshes.interval(4)
    species = {name: cd.ConvectionDiffusion(line, source=data.get(name, 0.0)) for name in names}
    return cd.ReactiveTransport(species, rates)


@pytest.mark.parametrize("method", [SECOND_ORDER, FOURTH_ORDER])
def test_the_tableaux_meet_butchers_conditions_and_are_l_stable(method):
    for A, error in (method.starting, method.continuing):
        b, c = A[-1], A.sum(axis=1)
        trees = [(b.sum(), 1), (b @ c, 2), (b @ c**2, 3), (b @ A @ c, 6), (b @ c**3, 4)]
        trees += [(b * c @ A @ c, 8), (b @ A @ c**2, 12), (b @ A @ A @ c, 24)]
        assert [x * n for x, n in trees[: 2 ** (method.order - 1)]] == pytest.approx(
            [1] * 2 ** (method.order - 1)
        )
        assert np.array([c**0, c, c**2, A @ c]) @ error == pytest.approx(0, abs=1e-13)
        gains = [abs(np.linalg.solve(np.eye(len(b)) - z * A, c**0)[-1]) for z in (-1e8, 3j, 30j)]
        assert gains[0] < 1e-6 and max(gains) <= 1 and set(A.diagonal()) <= {0, method.gamma}


@pytest.mark.parametrize("seed", [3, 6, pytest.param(8, marks=mpi), 10, 17, 19])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_drawn_network_keeps_the_promise_in_each_frame(seed):
    problem = Drawn(seed)
    assert problem.error(problem.ours(time_tolerance=3e-3)[0]) < 10 * 3e-3


@pytest.mark.parametrize(
    "keywords", [{}, pytest.param({"dt": 10}, marks=mpi), {"dt": 3, "bounds": (0, None)}]
)
def test_a_titration_ends_with_the_reagent_used_up(keywords):
    model = jars("ab", lambda c: dict.fromkeys("ab", -1e3 * c["a"] * c["b"]), a=1.0)
    last = final(model, {"a": 0.0, "b": 1.0}, [0, 10], **keywords)
    assert [last[name].integral() for name in "ab"] == pytest.approx([9, 0], abs=1e-4)


@pytest.mark.parametrize("dt", [None, 28])
def test_a_seed_grows_as_it_would_alone(dt):
    def monod(food, cells):
        uptake = food / (0.1 + food) * cells
        return -uptake, 0.5 * uptake

    model = jars("ab", lambda c: dict(zip("ab", monod(*c.values()), strict=True)))
    last = final(model, {"a": 1.0, "b": lambda x: np.where(x[0] < 0.5, 1e-6, 1.0)}, [0, 28], dt=dt)
    exact = solve_ivp(lambda t, y: monod(*y), (0, 28), [1, 1e-6], "Radau", rtol=1e-9, atol=1e-15)
    assert last["b"].at([0.1]) == pytest.approx(exact.y[1, -1], rel=0.04 if dt else 0.003)


@mpi
def test_a_linear_mode_that_grows_is_not_damped():
    assert final(tank(reaction=-1.0), 1.0, [0, 10], dt=10).integral() == pytest.approx(
        np.exp(10), rel=0.03
    )


def test_a_growing_oscillation_is_not_damped_by_steps_longer_than_its_period():
    def spiral(c):
        growth = 0.1 - c["a"] ** 2 - c["b"] ** 2
        return {"a": growth * c["a"] - c["b"], "b": growth * c["b"] + c["a"]}

    last = final(jars("ab", spiral), {"a": 1e-4, "b": 0.0}, [0, 120], dt=10)
    assert np.hypot(last["a"].integral(), last["b"].integral()) == pytest.approx(0.1**0.5, rel=0.2)


def test_a_growth_that_diffusion_overcomes_leaves_the_steps_long():
    last = final(tank(reaction=-5.0, dirichlet=0.0, source=1.0), 0.0, [0, 100], dt=10)
    assert last.report.reason.startswith("10 steps;")


def test_fast_rivals_share_a_reagent_as_their_rates_say():
    """One long step would land on another split of a, which is just as much at rest."""

    def rates(a, b, c):
        return -1e6 * a * (b + 5 * c), -1e6 * a * b, -5e6 * a * c

    last = final(
        jars("abc", lambda u: dict(zip("abc", rates(*u.values()), strict=True))), 1.0, [0, 1]
    )
    b = brentq(lambda b: b + b**5 - 1, 0, 1)
    assert [last[name].integral() for name in "bc"] == pytest.approx([b, b**5], rel=3e-3)


@pytest.mark.parametrize(
    ("guess", "state"), [(0.28, 0.0), pytest.param(0.6, 1.0, marks=mpi), (0.32, 1.0)]
)
def test_a_steady_solve_ends_where_time_leads(guess, state):
    model = cd.ReactiveTransport(
        {"u": tank()}, lambda c: {"u": c["u"] * (1 - c["u"]) * (c["u"] - 0.3)}
    )
    assert cd.solve(model, guess=guess)["u"].range == pytest.approx((state, state), abs=1e-8)


def test_a_population_spreads_from_a_wall_and_is_nowhere_negative():
    line = cd.ConvectionDiffusion(cd.meshes.interval(20), diffusion=0.01, dirichlet={"left": 0.1})
    low, high = cd.solve(cd.ReactiveTransport({"n": line}, lambda c: {"n": c["n"] * (1 - c["n"])}))[
        "n"
    ].range
    assert low > 0.1 and high == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "melted",
    [lambda T: ufl.max_value(0, ufl.min_value(1, 100 * T)), lambda T: ufl.conditional(T > 0, 1, 0)],
)
def test_ice_melts_as_neumann_says(melted):
    soil = cd.ConvectionDiffusion(cd.meshes.interval(25), diffusion=1.0, dirichlet={"left": 1.0})
    model = cd.ReactiveTransport({"T": soil}, stored=lambda c: {"T": 5 * melted(c["T"])})
    last, x = (
        final(model, 0.0, [0, 1], scheme="supg", time_tolerance=1e-2)["T"],
        np.array([0.1, 0.3, 0.5]),
    )
    root = brentq(lambda s: s * np.exp(s * s) * erf(s) * np.pi**0.5 - 1 / 5, 0.01, 2)
    assert last.at(x) == pytest.approx(1 - erf(x / 2) / erf(root), abs=0.03)
    assert last.budget().imbalance < 1e-6


@pytest.mark.parametrize("dt", [None, pytest.param(0.5, marks=mpi), "steady"])
def test_decay_of_order_zero_stops_at_zero(dt):
    column = cd.meshes.interval(20, ends=(0, 10))
    solute = cd.ConvectionDiffusion(column, diffusion=1e-3, velocity=1.0, dirichlet={"left": 1.0})
    model = cd.ReactiveTransport(
        {"c": solute}, lambda c: {"c": ufl.conditional(c["c"] > 0, -0.2, 0)}
    )
    last = cd.solve(model) if dt == "steady" else final(model, 0.0, [0, 12], dt=dt)
    assert last["c"].at([2.1, 4.1, 7.1]) == pytest.approx([0.58, 0.18, 0], abs=0.01)
    assert last["c"].budget().imbalance < 1e-6


def test_an_iterate_far_astray_leaves_no_trace(monkeypatch):
    solve, calls = JacobianSolver.solve_roughly, itertools.count()

    def once_wrong(*arguments):
        change, is_checked = solve(*arguments)
        return change - 1e21 * (next(calls) == 0), is_checked

    monkeypatch.setattr(JacobianSolver, "solve_roughly", once_wrong)
    model = jars("ab", lambda c: {"a": -c["a"] * c["b"], "b": 0 * c["a"]})
    last = final(model, {"a": 1.0, "b": 1.0}, [0, 0.01], dt=0.01)
    assert [last[name].integral() for name in "ab"] == pytest.approx([np.exp(-0.01), 1], abs=1e-6)
