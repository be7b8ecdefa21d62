"""Bounds hold, mass is kept, and smooth solutions keep their order."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from examples import given_on_all_ranks
from hypothesis import strategies as st
from small_problems import column, final, tank

import cdmsgfem as cd

GRIDS = {1: (cd.meshes.interval, 40), 2: (cd.meshes.rectangle, 12), 3: (cd.meshes.box, 5)}


def jittered(d, random):
    build, n = GRIDS[d]
    domain, waves = build(n), 40 * random.standard_normal((d, d))
    x = domain.mesh.geometry.x[:, :d]
    x += 0.2 / n * np.sin(x @ waves) * (np.abs(x - 0.5) < 0.49)
    return domain


def is_within(solution, low=0.0, high=1.0):
    return low <= solution.range[0] and solution.range[1] <= high


@pytest.mark.filterwarnings("ignore:.*(not stabilised|two-point|over many cells)")
@given_on_all_ranks(
    12,
    seed=st.integers(0, 10**6),
    space=st.sampled_from([(1, "dg"), (2, "dg"), (2, "supg"), (2, "cg"), (2, "ccfv"), (3, "supg")]),
)
@pytest.mark.mpi
def test_bounds_hold_and_the_budget_closes(seed, space):
    (d, scheme), random = space, np.random.default_rng(seed)
    root, centre = random.standard_normal((d, d)), random.uniform(0.3, 0.7, (d, 1))
    low = float(random.choice([0, 283]))
    pde = cd.ConvectionDiffusion(
        jittered(d, random),
        diffusion=10 ** random.uniform(-4, -1) * root @ root.T,
        velocity=random.standard_normal(d),
        storage=lambda x: 1 + x[0],
        dirichlet=lambda x: low + 1.0 * (x[0] < 0.3),
    )

    def block(x):
        return low + 1.0 * (np.abs(x[:d] - centre).max(axis=0) < 0.2)

    times = np.linspace(0, 0.3, 4)
    for frame in cd.evolve(pde, block, times, dt=0.05, scheme=scheme, bounds=(low, low + 1)):
        assert is_within(frame, low, low + 1) and frame.budget().imbalance < 1e-6


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_each_of_two_plumes_keeps_its_own_mass(scheme):
    """Clipping would add to both, and a global repair would take from the wrong one."""
    square = cd.meshes.rectangle(40, 20, corners=((0, 0), (4, 1)))
    pde = cd.ConvectionDiffusion(square, diffusion=((2e-3, 1.9e-3), (1.9e-3, 2e-3)))

    def plumes(x):
        return (np.hypot(x[0] - 1, x[1] - 0.5) < 0.2) + 1e-3 * (
            np.hypot(x[0] - 3, x[1] - 0.5) < 0.2
        )

    free = final(pde, plumes, [0, 1], dt=0.25, scheme=scheme)
    kept = final(pde, plumes, [0, 1], dt=0.25, scheme=scheme, bounds=(0, None))
    assert free.range[0] < -1e-3 and is_within(kept, high=np.inf)
    for half in (lambda x: x[0] < 2.01, lambda x: x[0] > 1.99):
        assert kept.integral(half) == pytest.approx(free.integral(half), rel=1e-4)


@pytest.mark.mpi
def test_the_ranks_change_nothing(comm):
    def run(among):
        square = cd.meshes.rectangle(12, comm=among)
        pde = cd.ConvectionDiffusion(
            square, velocity=(1, 0.6), dirichlet=lambda x: 1.0 * (x[1] > 0.3)
        )
        last = final(pde, 0.0, [0, 0.5], dt=0.1, bounds=(0, 1))
        return last.at(np.random.default_rng(0).random((200, 2)))

    assert np.abs(run(comm) - run(MPI.COMM_SELF)).max() < 1e-5


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_smooth_wave_that_touches_both_bounds_keeps_its_order(scheme):
    def wave(x, t):
        return np.sin(4 * (x[0] - t)) ** 2

    def error(n):
        pde, x = (
            column(n, diffusion=0.0, velocity=1.0, dirichlet={"left": wave}),
            np.arange(999) / 999,
        )
        last = final(pde, lambda x: wave(x, 0), [0, 1], dt=0.5 / n, scheme=scheme, bounds=(0, 1))
        return np.sqrt(np.mean((last.at(x[:, None]) - wave([x], 1)) ** 2))

    assert np.log2(error(50) / error(100)) > 1.8


@pytest.mark.parametrize("scheme", ["dg", "supg"])
@pytest.mark.mpi
def test_a_steady_layer_loses_its_overshoots(scheme):
    square, inlet = cd.meshes.rectangle(24), {"left": lambda x: 1.0 * (x[1] > 0.25), "bottom": 0.0}
    pde = cd.ConvectionDiffusion(square, diffusion=1e-6, velocity=(1, 0.4), dirichlet=inlet)
    free, kept = cd.solve(pde, scheme=scheme), cd.solve(pde, scheme=scheme, bounds=(0, 1))
    assert not is_within(free, -0.01, 1.01) and is_within(kept) and kept.budget().imbalance < 1e-6
    assert kept.integral() == pytest.approx(free.integral(), rel=1e-3)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_fast_reaction_stays_non_negative_and_keeps_its_atoms(scheme):
    pde = cd.ConvectionDiffusion(cd.meshes.interval(50), diffusion=1e-2)

    def rates(c):
        rate = 1e6 * c["A"] * c["B"]
        return {"A": -rate, "B": -rate, "C": rate}

    model = cd.ReactiveTransport(dict.fromkeys("ABC", pde), rates)
    initial = {"A": lambda x: 1.0 * (x[0] < 0.5), "B": lambda x: 1.0 * (x[0] > 0.5), "C": 0.0}
    first, *frames = cd.evolve(
        model, initial, [0, 0.5, 1], dt=0.05, scheme=scheme, bounds=(0, None)
    )
    for frame in frames:
        assert all(is_within(each, high=np.inf) for each in frame.values())
        held = frame["A"].integral() + frame["C"].integral()
        assert held == pytest.approx(first["A"].integral(), rel=1e-6)
    # A − B only diffuses, so that 2√(At/π) has met and reacted.
    assert frames[-1]["C"].integral() == pytest.approx(2 * np.sqrt(1e-2 / np.pi), rel=0.1)


def test_a_sorbed_species_keeps_the_mass_of_water_and_grains():
    pde = cd.ConvectionDiffusion(cd.meshes.interval(50), velocity=1.0, total_flux={"left": -1.0})
    model = cd.ReactiveTransport({"u": pde}, stored=lambda c: {"u": 2 * c["u"] / (1 + c["u"])})
    u = final(model, 0.0, [0, 1], dt=0.02, bounds={"u": (0, 1)})["u"]
    form = fem.form((u.u + 2 * u.u / (1 + u.u)) * ufl.dx(degree=4))
    assert is_within(u) and u.budget().imbalance < 1e-6
    assert pde.mesh.comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_a_first_short_step_from_a_wall_is_taken(scheme):
    last = final(column(), 0.0, [0, 1e-7], dt=1, scheme=scheme, bounds=(0, 1))
    assert (
        is_within(last) and last.budget().imbalance < 1e-6 and "refused" not in last.report.reason
    )


def test_a_long_step_does_not_take_a_decay_below_zero():
    last = final(tank(reaction=100.0), 1.0, [0, 1], dt=1, bounds=(0, None))
    assert is_within(last, high=1e-6) and last.budget().imbalance < 1e-6


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": 1.0}, "must be a pair"),
        ({"bounds": (1, 0)}, "low < high"),
        ({"bounds": (0, np.nan)}, "low < high"),
        ({"bounds": (0, 1), "degree": 2}, "degree=1"),
        ({"bounds": (0, 0.5)}, "dirichlet.* to 1, outside"),
        ({"bounds": (0.5, 1)}, "initial takes u to 0"),
    ],
)
@pytest.mark.mpi
def test_bad_bounds_are_refused(keywords, message):
    with pytest.raises(cd.InputError, match=message):
        cd.evolve(column(), 0.0, [0, 1], **keywords)


def test_a_source_that_forces_u_past_a_bound_is_named():
    with pytest.raises(cd.ConvergenceError, match="passes its bound 1 .* A source"):
        final(tank(source=1.0), 0.0, [0, 2], dt=0.1, bounds=(0, 1))
    with pytest.warns(UserWarning, match="may force u past it"):
        cd.solve(column(source=1.0), bounds=(None, 1.5))


@pytest.mark.parametrize("scheme", ["dg", "supg"])
@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.mpi
def test_the_velocity_carries_out_only_values_within_the_bounds(scheme, in_time):
    """The layer leaves by the top. Beside it u undershoots, also on the right."""
    inlet = {"left": lambda x: 1.0 * (x[1] > 0.5), "bottom": 0.0}
    pde = cd.ConvectionDiffusion(
        cd.meshes.rectangle(16), diffusion=1e-6, velocity=(1, 0.6), dirichlet=inlet
    )

    def run(**keywords):
        keywords["scheme"] = scheme
        return (
            final(pde, 0.0, [0, 3], dt=0.25, **keywords) if in_time else cd.solve(pde, **keywords)
        )

    entering, kept = run().budget().rows["boundary right"][0], run(bounds=(0, 1))
    assert entering > 1e-5 and kept.budget().rows["boundary right"][0] < 0.02 * entering
    assert kept.outflow("right") >= 0 and kept.budget().imbalance < 1e-6
