"""What the data put in enters, however short or fast, and each frame keeps the tolerance."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import given_on_all_ranks
from hypothesis import strategies as st
from small_problems import final, tank

import cdmsgfem as cd

mpi = pytest.mark.mpi
DAY = 86400


@mpi
@given_on_all_ranks(
    4,
    start=st.floats(0.01, 0.9),
    decades=st.floats(-4, -1),
    unit=st.sampled_from([1e-9, 1.0, 3e7]),
    steps=st.sampled_from([None, 3]),
)
def test_a_pulse_in_a_part_of_the_mesh_is_counted_exactly(start, decades, unit, steps):
    def spill(x, t):
        return (x[0] > 5 / 6) * (start < t / unit < start + 10**decades) * 6 / 10**decades / unit

    last = final(
        tank(source=spill), 0.0, [0, 1.001 * unit], dt=steps and unit / steps, time_tolerance=0.1
    )
    assert last.integral() == pytest.approx(1, rel=1e-6) and last.budget().imbalance < 1e-6


@pytest.mark.parametrize("dt", [None, 1.0])
@pytest.mark.parametrize(
    ("source", "mass"),
    [
        (lambda x, t: np.exp(-(((t - 7.3) / 0.002) ** 2)), 0.002 * np.pi**0.5),
        (lambda x, t: max(np.sin(2 * np.pi * t), 0), 8 / np.pi),
        (lambda x, t: 1 + np.cos(2 * np.pi * t), 8),
    ],
)
def test_a_smooth_burst_and_daily_sources_deliver_their_mass(source, mass, dt):
    last = final(tank(source=source), 0.0, [0, 8], dt=dt, time_tolerance=0.03)
    assert last.integral() == pytest.approx(mass, rel=0.01)


@pytest.mark.parametrize("dt", [None, pytest.param(50, marks=mpi)])
def test_a_pulse_in_the_clock_enters(dt):
    line = cd.meshes.interval(6)
    t, x = fem.Constant(line.mesh, 0.0), ufl.SpatialCoordinate(line.mesh)
    source = ufl.conditional(ufl.And(t > 100, t < 100.1), 20 * x[0], 0)
    assert final(
        tank(line, source=source), 0.0, [0, 365], dt=dt, clock=t
    ).integral() == pytest.approx(1)


@pytest.mark.parametrize(
    ("lookup", "mass"),
    [
        (lambda t: t / DAY, 1),
        (lambda t: t / DAY - 45000.3 + 45000, 1),
        (lambda t: t / DAY % 120, 3),
    ],
)
def test_a_table_loses_no_event_however_it_is_looked_up(lookup, mass):
    """The event lasts a millionth of the run, so that no sample of the source holds it."""
    spill = cd.Table([0, 100, 100.0004], [0, 2500, 0], steps=True)
    last = final(tank(source=lambda x, t: spill.at(lookup(t)) / DAY), 0.0, [0, 365 * DAY])
    assert last.integral() == pytest.approx(mass, rel=1e-6)


def test_a_function_may_change_between_frames_or_be_random():
    strength, random = [1.0], np.random.default_rng(0)
    for frame in cd.evolve(tank(source=lambda x, t: strength[0] * t), 0.0, [0, 1, 2], dt=0.5):
        strength[0] = 1 + frame.time
    assert frame.integral() == pytest.approx(3.5) and frame.report.reason.startswith("2 steps;")
    noisy = final(tank(source=lambda x, t: random.random()), 0.0, [0, 1], dt=0.1)
    assert noisy.report.reason.startswith("10 steps;")


@mpi
def test_a_decay_is_followed_over_six_powers_of_ten():
    for frame in cd.evolve(tank(reaction=1.0), 1.0, [0, 4, 13]):
        assert frame.integral() == pytest.approx(np.exp(-frame.time), rel=1e-2)


def test_the_errors_of_a_wave_that_never_decays_do_not_add_up():
    ring = cd.meshes.interval(2)
    species = dict.fromkeys("ab", cd.ConvectionDiffusion(ring))
    model = cd.ReactiveTransport(species, lambda c: {"a": -c["b"], "b": c["a"]})
    last = final(
        model, {"a": lambda x: 1.0 * (x[0] < 0.5), "b": 0.0}, [0, 100], time_tolerance=1e-2
    )
    assert [last[name].at([0.2])[0] for name in "ab"] == pytest.approx(
        [np.cos(100), np.sin(100)], abs=0.05
    )
