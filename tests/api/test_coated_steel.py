"""Hydrogen through 1 mm of steel and 1 µm of coating, from whose surface it recombines."""

import numpy as np
import pytest
from scipy.optimize import brentq

import cdmsgfem as cd

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::UserWarning")]
LEVEL, WALL = 316.0, [(0.004, 0.0)]  # u / S at the inlet


def coated(D, S, law, cells=(6, 2)):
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
