"""Wells beside the flow that they drive."""

import numpy as np
import pytest
from dolfinx import fem
from small_problems import final, tank

import cdmsgfem as cd

# Inside a cell, on a face, and at a vertex.
PLACES, RATES = [(0.27, 0.52), (0.75, 0.43), (0.5, 0.75)], [3.0, -2.0, -0.5]


def solute(flow_scheme, value, outside, **data):
    square, walls = cd.meshes.rectangle(8), {"top": outside, "bottom": outside}
    water = cd.ConvectionDiffusion(
        square, diffusion=1.0, dirichlet=walls, point_sources=list(zip(PLACES, RATES, strict=True))
    )
    wells = [(x, rate, value) for x, rate in zip(PLACES, RATES, strict=True)]
    velocity = cd.solve(water, scheme=flow_scheme).flux()
    return cd.ConvectionDiffusion(square, velocity=velocity, dirichlet=walls, wells=wells, **data)


@pytest.mark.filterwarnings("ignore:.*(not stabilised|two-point)")
@pytest.mark.parametrize(
    ("flow", "scheme", "advective"),
    [("dg", s, False) for s in ("dg", "ccfv", "supg")]
    + [("ccfv", "dg", False), ("dg", "dg", True)],
)
@pytest.mark.mpi
def test_a_constant_stays_constant_and_each_well_has_its_row(flow, scheme, advective):
    pde = solute(flow, 2.0, 2.0, diffusion=1e-3, advective=advective)
    last = final(pde, 2.0, [0, 1], dt=0.25, scheme=scheme)
    rows = [row for name, row in last.budget().rows.items() if name.startswith("well")]
    assert last.range == pytest.approx((2, 2), abs=1e-6) and last.budget().imbalance < 1e-6
    assert np.array(rows) == pytest.approx(np.array([(6, 0), (0, 4), (0, 1)]), abs=1e-5)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_what_is_injected_arrives_at_the_pumps_within_its_bounds(scheme):
    pde = solute("dg", 1.0, 0.0, diffusion=1e-5)
    free, kept = (final(pde, 0.0, [0, 5], dt=0.1, scheme=scheme, bounds=b) for b in (None, (0, 1)))
    assert np.abs(free.range).max() < 2 and 0 <= kept.range[0] <= kept.range[1] <= 1
    for last in free, kept:
        assert 0.5 < last.at([PLACES[1]])[0] < 1.1 and last.budget().imbalance < 1e-6


def test_a_stirred_tank_follows_its_pump_schedule():
    """u′ = q (1 − u) while both wells run, and the second half of the run is at rest."""
    rate = cd.Table([0, 0.5], [2.0, 0.0], steps=True)
    pde = cd.ConvectionDiffusion(
        cd.meshes.interval(6),
        diffusion=1e4,
        wells=[(0.4, rate, 1.0), (0.9, lambda x, t: -rate.at(t))],
    )
    last = final(pde, 0.0, [0, 1])
    assert last.integral() == pytest.approx(1 - np.exp(-1), rel=1e-3)
    assert last.budget().rows["well 1 at (0.4)"] == pytest.approx((1, 0))
    assert last.budget().rows["well 2 at (0.9)"] == pytest.approx((0, np.exp(-1)), rel=2e-3)


@pytest.mark.mpi
def test_a_steady_well_follows_a_constant():
    domain = cd.meshes.interval(6)
    value = fem.Constant(domain.mesh, 1.0)
    pde = tank(domain, wells=[(0.4, 2.0, 3 * value), (0.45, -2.0)])
    for value.value in 1.0, 2.0:
        assert cd.solve(pde).range == pytest.approx((3 * value.value,) * 2)


@pytest.mark.parametrize(
    ("wells", "message"),
    [([0.5, 1.0], "must be a list"), ([(2.0, 1.0)], "outside"), ([(0.5, (1, 2))], "a scalar")],
)
@pytest.mark.mpi
def test_bad_wells_are_refused(wells, message):
    with pytest.raises(cd.InputError, match=message):
        tank(wells=wells)
