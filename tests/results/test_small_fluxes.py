"""Fluxes that are a millionth of what the mesh could carry, and budgets that forgive no error."""

import numpy as np
import pytest

import cdmsgfem as cd

pytestmark = pytest.mark.mpi
LOOSE = cd.Options(method="schur", drop_tolerance=1e-2)


def aquitard(x):
    return np.where(abs(x[0] - 0.5) < 0.125, 1e-6, 1.0)


@pytest.mark.parametrize("scheme", ["dg", "supg", "ccfv"])
@pytest.mark.parametrize("datum", [0.0, 30.0])
def test_the_leakage_through_clay_is_right(scheme, datum):
    heads = {"left": datum + 1, "right": datum}
    pde = cd.ConvectionDiffusion(cd.meshes.rectangle(32), diffusion=aquitard, dirichlet=heads)
    solution, leak = cd.solve(pde, scheme=scheme, options=LOOSE), 1 / (0.75 + 0.25e6)
    assert solution.outflow("left") == pytest.approx(-leak, rel=1e-4)
    assert solution.outflow("right") == pytest.approx(leak, rel=1e-4)
    budget = solution.budget()
    assert budget.rows["boundary left"][0] == pytest.approx(leak, rel=1e-4)
    assert budget.imbalance < 1e-4


def test_a_leak_beside_a_large_flow_is_right():
    # The upper aquifer's head is linear in y, so that the leak is that of its mean.
    walls = {
        lambda x: (x[0] < 0.376) & (abs(x[1] - 0.5) > 0.499): lambda x: 1 + x[1],
        "right": 0.0,
    }
    pde = cd.ConvectionDiffusion(cd.meshes.rectangle(32), diffusion=aquitard, dirichlet=walls)
    solution = cd.solve(pde, options=LOOSE)
    assert solution.outflow("bottom") == pytest.approx(0.375, rel=1e-3)
    assert solution.outflow("right") == pytest.approx(1.5 / 0.25e6, rel=1e-4)


def between_tight_walls():
    walls = {"left": (1e8, 1.0), "right": (1e8, 0.0)}
    return cd.ConvectionDiffusion(cd.meshes.rectangle(32), diffusion=1.0, robin=walls)


def test_the_flux_through_a_tight_robin_wall_is_right():
    solution = cd.solve(between_tight_walls(), scheme="supg", options=LOOSE)
    assert solution.outflow("left") == pytest.approx(-1, rel=1e-4)


def test_so_it_is_in_time():
    pde, totals = between_tight_walls(), []
    for options in (LOOSE, cd.Options(local_solver="lu")):
        *_, last = cd.evolve(pde, 0.0, [0, 3], dt=0.1, scheme="supg", options=options)
        totals.append(last.budget().rows["boundary left"][0])
        assert last.outflow("left") == pytest.approx(-1, rel=1e-4)
        assert last.budget().imbalance < 1e-4 and last.report.error <= 1e-6
    assert totals == pytest.approx([3 + 1 / 3] * 2, rel=1e-3)
    assert totals[0] == pytest.approx(totals[1], rel=1e-4)


def test_a_rough_solve_shows_in_the_imbalance():
    heads = {"left": 1.0, "right": 0.0}
    pde = cd.ConvectionDiffusion(cd.meshes.rectangle(32), diffusion=aquitard, dirichlet=heads)
    budget = cd.solve(pde, options=LOOSE, rtol=1e-3).budget()
    amounts = np.array(list(budget.rows.values()))
    gap = abs(amounts[:, 0].sum() - amounts[:, 1].sum())
    assert budget.imbalance == pytest.approx(gap / amounts.max()) and budget.imbalance > 1e-2


@pytest.mark.parametrize(("scheme", "contrast"), [("dg", 1e9), ("supg", 1e11)])
def test_a_closed_column_keeps_its_mass_over_ages(scheme, contrast):
    """The slow layer fills from the well-mixed one, until both are at the mean."""
    closed = cd.ConvectionDiffusion(
        cd.meshes.interval(40), diffusion=lambda x: np.where(x[0] < 0.5, 1.0, 1 / contrast)
    )
    first, last = cd.evolve(closed, lambda x: 1 - x[0], [0, 3 * contrast], scheme=scheme)
    assert last.integral() == pytest.approx(first.integral(), rel=1e-6)
    assert last.range == pytest.approx((0.5, 0.5), abs=1e-5)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
@pytest.mark.parametrize("dt", [0.01, 1.0])
def test_the_leakage_in_time_is_right(dt, scheme):
    pde = cd.ConvectionDiffusion(
        cd.meshes.rectangle(32),
        diffusion=aquitard,
        storage=aquitard,
        dirichlet={"left": 1.0, "right": 0.0},
    )
    found = []
    for options in (LOOSE, cd.Options(local_solver="lu")):
        *_, last = cd.evolve(pde, 0.0, [0, 10 * dt], dt=dt, scheme=scheme, options=options)
        found.append((last.outflow("right"), last.budget().rows["boundary right"][1]))
    assert found[0] == pytest.approx(found[1], rel=1e-4) and 0 < found[1][0] < 1e-5
