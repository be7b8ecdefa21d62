"""Nonlinear walls behind a coating, and walls with several steady states."""

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq

import cdmsgfem as cd

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::UserWarning")]
LEVEL, WALL = 316.0, [(0.004, 0.0)]  # u / S at the inlet


def coated(D, S, law, cells=(6, 2)):
    """Hydrogen through 1 mm of steel and 1 µm of coating."""
    plan = cd.meshes.interval(2, ends=(0, 1e-2))
    domain = cd.meshes.layered(plan, [1.001e-3, 1e-6, 0], names=["steel", "coat"], cells=cells)
    hydrogen = cd.ConvectionDiffusion(
        domain,
        diffusion={"steel": 1e-8, "coat": D},
        solubility={"steel": 1e22, "coat": S},
        dirichlet={"top": LEVEL * 1e22},
    )
    return cd.ReactiveTransport({"H": hydrogen}, fluxes={"bottom": lambda c: {"H": law(c["H"])}})


def at_the_wall(D, S, K):
    """The steady u there, from the resistances in series."""
    resistance = 1e-17 + 1e-6 / (D * S)
    return S * brentq(lambda p: LEVEL - p - resistance * K * (S * p) ** 2, 0, LEVEL, xtol=1e-12)


@pytest.mark.parametrize("data", [(1e-18, 1e12, 1e-22), (1e-16, 1e15, 1e-26), (1e-16, 1e12, 1e-24)])
def test_the_steel_s_rounding_does_not_end_the_coating_s_iteration(data):
    D, S, K = data
    found = cd.solve(coated(D, S, lambda u: K * u**2))["H"]
    assert found.at(WALL) / S == pytest.approx([at_the_wall(*data) / S], abs=2e-6 * LEVEL)


def test_long_steps_keep_off_the_negative_root():
    D, S, K = 1e-14, 1e18, 1e-24
    model = coated(D, S, lambda u: K * u**2, (12, 6))
    *_, last = cd.evolve(model, 0.0, [0, 30, 100, 1000], dt=50.0)
    assert last["H"].at(WALL) == pytest.approx([at_the_wall(D, S, K)], rel=1e-3)


def test_an_undershoot_that_runs_away_names_its_cure():
    (D, S, K), times = (1e-16, 1e17, 1e-22), 1e4 * np.array([0, 0.3, 1, 10])
    with pytest.raises(cd.ConvergenceError, match=r"K \* u \* abs\(u\)"):
        list(cd.evolve(coated(D, S, lambda u: K * u**2, (12, 6)), 0.0, times))
    *_, last = cd.evolve(coated(D, S, lambda u: K * u * abs(u), (12, 6)), 0.0, times)
    assert last["H"].at(WALL) == pytest.approx([at_the_wall(D, S, K)], rel=1e-3)


def two_layers(tight, ends):
    layers = {(lambda x: True): 1.0, (lambda x: abs(x[0] - 0.5) < 0.25): tight}
    return cd.ConvectionDiffusion(cd.meshes.interval(12), diffusion=layers, dirichlet=ends)


@pytest.mark.parametrize("scheme", ["dg", "ccfv"])
@pytest.mark.parametrize(("tight", "K"), [(1e-10, 1e6), (1e-16, 1.0)])
def test_recombination_from_a_u_that_is_nothing_to_the_range(scheme, tight, K):
    law = {"right": lambda c: {"u": K * c["u"] * abs(c["u"])}}
    model = cd.ReactiveTransport({"u": two_layers(tight, {"left": 1.0})}, fluxes=law)
    found = cd.solve(model, scheme=scheme)["u"]
    amounts = found.outflow("right"), found.budget().rows["boundary right"][1]
    assert np.array(amounts) / (2 * tight) == pytest.approx([1, 1], rel=1e-4)


def with_trap(mobile):
    def rates(c):
        rate = 1e3 * (c["u"] * (1 - c["t"]) - 0.01 * c["t"])
        return {"u": -rate, "t": rate}

    species = {"u": mobile, "t": cd.ConvectionDiffusion(mobile.domain)}
    return cd.ReactiveTransport(species, rates=rates)


def test_a_fast_trap_in_a_barrier_leaves_the_steady_u_as_it_is():
    layers, ends = {(lambda x: True): 1.0, (lambda x: x[0] > 0.5): 1e-13}, {"left": 1, "right": 0}
    mobile = cd.ConvectionDiffusion(cd.meshes.interval(20), diffusion=layers, dirichlet=ends)
    assert cd.solve(with_trap(mobile))["u"].at([0.725]) == pytest.approx([0.55], abs=1e-6)


def wall(law, diffusion, held):
    pde = cd.ConvectionDiffusion(
        cd.meshes.interval(40), diffusion=diffusion, dirichlet={"left": held}
    )
    return cd.ReactiveTransport({"u": pde}, fluxes={"right": lambda c: {"u": law(c["u"])}})


@pytest.mark.parametrize(("guess", "bracket"), [(0.0, (0, 1)), (9.0, (50, 200)), (30.0, (50, 200))])
def test_a_catalytic_wall_ignites_as_time_would_have_it(guess, bracket):
    model = wall(lambda u: -0.25 * ufl.exp(u / (1 + 0.15 * u)), 1.0, 0.0)
    exact = brentq(lambda u: u - 0.25 * np.exp(u / (1 + 0.15 * u)), *bracket)
    assert cd.solve(model, guess=guess)["u"].at([1.0]) == pytest.approx([exact], rel=1e-5)


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_long_steps_do_not_leap_over_a_boiling_curve_s_falling_branch(start):
    """From both starts, SciPy's BDF leads to the lowest of the three roots."""
    model = wall(lambda u: u**3 - 4.5 * u**2 + 6 * u, 0.1, 24.0)
    exact = brentq(lambda u: u**3 - 4.5 * u**2 + 6 * u - 0.1 * (24 - u), 0, 1)
    *_, last = cd.evolve(model, start, [0, 1000], dt=200.0)
    for found in last, cd.solve(model, guess=start):
        assert found["u"].at([1.0]) == pytest.approx([exact], abs=1e-3)
