"""Time stepping, against exact solutions."""

import csv
import gc
import json
import tracemalloc
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc, erfcx
from small_problems import SCHEMES, column, final, tank

import cdmsgfem as cd
from cdmsgfem import meshes
from cdmsgfem.cli.main import main
from cdmsgfem.solvers.step_sizes import StepSizes

mpi = pytest.mark.mpi


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_the_order_is_two_when_all_data_depend_on_time(scheme):
    def u(x, t):
        return np.cos(2 * t) * (1 + x[0])

    pde = cd.ConvectionDiffusion(
        meshes.interval(8),
        diffusion=lambda x, t: 0.1 + t,
        velocity=lambda x, t: np.sin(t),
        storage=lambda x, t: 1 + t * x[0],
        source=lambda x, t: (
            np.sin(t) * np.cos(2 * t) - 2 * (1 + t * x[0]) * np.sin(2 * t) * (1 + x[0])
        ),
        dirichlet=u,
    )
    x = np.linspace(0, 1, 9)
    runs = [final(pde, u, [0, 1], dt=dt, scheme=scheme) for dt in (1 / 16, 1 / 32)]
    coarse, fine = (np.abs(run.at(x) - u([x], 1)).max() for run in runs)
    assert 1.8 < np.log2(coarse / fine) < 2.3
    assert runs[0].budget().imbalance < 1e-7


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_column_breaks_through_as_ogata_and_banks_say(scheme):
    D, x = 0.02, np.array([0.2525, 0.5025])
    pde = column(200, diffusion=0.3 * D, velocity=0.3, storage=0.3)
    start, *steps = cd.evolve(pde, 0.0, [0, 0.2, 0.3, 0.55], scheme=scheme)
    assert (start.time, start.range, start.budget().imbalance) == (0, (0, 0), 0)
    assert [step.time for step in steps] == [0.2, 0.3, 0.55]
    for step in steps:
        behind, ahead = (x + np.array([[-1], [1]]) * step.time) / np.sqrt(4 * D * step.time)
        exact = (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2
        assert step.at(x) == pytest.approx(exact, abs=0.02 if scheme == "ccfv" else 2e-3)
        budget = step.budget()
        assert budget.imbalance < 1e-7
        assert np.diff(budget.rows["storage"]) == pytest.approx(0.3 * step.integral())


def test_the_error_follows_the_tolerance_in_any_units():
    def error(tolerance, size, unit):
        last = final(tank(reaction=1 / unit), size, [0, 2 * unit], time_tolerance=tolerance)
        return abs(last.integral() / size - np.exp(-2))

    assert 1e-5 < error(1e-3, 1, 1) < 1e-3 and error(1e-5, 1, 1) < 1e-5
    assert error(1e-3, 1e-9, 1e3) == pytest.approx(error(1e-3, 1, 1), rel=1e-3)


def test_a_stiff_mode_is_damped_in_one_step():
    assert abs(final(tank(reaction=1e6), 1.0, [0, 1], dt=1).integral()) < 1e-5


def test_without_storage_each_frame_is_steady():
    last = final(column(storage=0.0, source=1.0), 5.0, [0, 1])
    assert last.at([1.0]) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "mass"),
    [
        (lambda x, t: t, 50),
        (lambda x, t: 3.1 < t < 3.6, 0.5),
        (lambda x, t: max(t - 6, 0) ** 2, 64 / 3),
    ],
)
def test_adaptive_steps_find_a_source_that_starts_from_nothing(source, mass):
    assert final(tank(source=source), 0.0, [0, 10]).integral() == pytest.approx(mass, rel=0.01)


@mpi
def test_a_pulse_that_ends_on_a_frame_is_counted_exactly():
    pde = tank(point_sources=[(0.5, lambda x, t: 2.0 * (t < 0.3))])
    assert final(pde, 0.0, np.linspace(0, 1, 11), dt=0.1).integral() == pytest.approx(0.6)


def test_strong_data_may_jump_and_follow_the_clock():
    domain = meshes.interval(20)
    clock = fem.Constant(domain.mesh, 9.0)
    for g, value in (1 + clock**2, 2.0), (lambda x, t: 4.0 * (t > 0.37), 4.0):
        ends = {"dirichlet": {"left": g}, "robin": {"right": (0.0, 0.0)}}
        pde = cd.ConvectionDiffusion(domain, diffusion=0.5, **ends)
        last = final(pde, 0.0, [0, 1], clock=clock, scheme="supg")
        assert last.at([0.0]) == pytest.approx(value) and clock.value == 1
        assert last.budget().imbalance < 1e-7


@mpi
def test_data_may_change_between_frames_and_earlier_frames_stay_valid():
    domain = meshes.interval(6)
    f, s = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 1.0)
    steps = []
    for step in cd.evolve(tank(domain, source=f, storage=s), 0.0, [0, 1, 2]):
        steps.append(step)
        f.value, s.value = 1 + 5 * step.time, 1 + step.time
    assert [step.integral() for step in steps] == pytest.approx([0, 1, 4])
    assert [step.budget().rows["sources"][0] for step in steps] == pytest.approx([0, 1, 7])
    assert all(step.budget().imbalance < 1e-7 for step in steps)


@mpi
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_kind_of_initial_value(scheme):
    domain = meshes.interval(6)
    function = fem.Function(fem.functionspace(domain.mesh, ("P", 2)))
    function.interpolate(lambda x: 4 * x[0])
    halves = {lambda x: x[0] < 0.5: 1.0, lambda x: x[0] > 0.5: 3.0}
    for initial in 2, function, 3 * function - 4, halves, lambda x, t: t * x[0]:
        (start,) = cd.evolve(tank(domain), initial, [4.0], scheme=scheme)
        assert start.integral() == pytest.approx(2)


def test_equal_steps_share_one_set_up_and_no_memory_is_kept():
    sizes, setups = [], []
    tracemalloc.start()
    for step in cd.evolve(column(4000, velocity=1.0), 0.0, np.linspace(0, 0.7, 8), dt=0.01):
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
        setups.append(step.report.setup_seconds)
    tracemalloc.stop()
    assert setups[1] > 0 and not any(setups[3:])
    assert sizes[6] - sizes[3] < step.u.x.array.nbytes


@given(st.floats(-1e6, 1e6), st.floats(0.01, 10), st.integers(1, 40))
def test_steps_land_on_the_frames_and_keep_their_size(start, dt, count):
    sizes, time, lengths = StepSizes(dt, 2), start, []
    for goal in start + count * dt * np.arange(1, 4):
        while time < goal:
            h, time = sizes.next(time, goal)
            lengths.append(h)
        assert time == goal
    assert len(lengths) == 3 * count and len(set(lengths)) == 1


@mpi
def test_a_failed_run_raises_and_leaves_a_whole_series(shared_path):
    pde = tank(source=lambda x, t: 1.0 if t <= 2 else np.nan)
    with pytest.raises(cd.InputError, match=r"source at t = 2.* NaN"):
        list(cd.evolve(pde, 0.0, [0, 1, 2, 3], dt=1, output=shared_path / "u.pvd"))
    frames = list(ElementTree.parse(shared_path / "u.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == [0, 1, 2]
    for time, frame in enumerate(frames):
        assert meshio.read(shared_path / frame.get("file")).point_data["u"] == pytest.approx(time)


@mpi
def test_a_blow_up_is_no_answer():
    with pytest.raises(cd.ConvergenceError, match="step from t = .* without bound"):
        final(tank(reaction=-3.3), 1.0, [0, 100], dt=1)


@mpi
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"times": [0, 2, 1]}, "times must increase, but 1 follows 2"),
        ({"times": 3.0}, "times must list"),
        ({"times": [0, np.inf]}, "times has a NaN"),
        ({"dt": 0}, "dt must be"),
        ({"dt": 1e-20}, "lost in rounding"),
        ({"time_tolerance": 2}, "time_tolerance must"),
        ({"clock": 0.0}, "clock must be"),
        ({"initial": "cold"}, "initial must be"),
        ({"output": "u.vtu"}, "end it in .pvd"),
        ({"pde": None}, "pde must be"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(keywords, message):
    with pytest.raises(cd.InputError, match=message):
        cd.evolve(**{"pde": tank(), "initial": 0.0, "times": [0, 1]} | keywords)


@pytest.fixture
def rod(tmp_path):
    """The words that solve on a file of 8 cells along [0, 1]."""
    nodes = np.arange(9)
    cells = [("line", np.column_stack([nodes[:-1], nodes[1:]]))]
    meshio.write_points_cells(tmp_path / "rod.vtu", np.outer(nodes / 8, (1, 0, 0)), cells)
    return ["solve", str(tmp_path / "rod.vtu"), "--diffusion", "0.5"]


def test_the_command_line_runs_in_time(rod, tmp_path, capfd):
    words = ["--storage", "2", "--source", "4*t", "--initial", "1", "--until", "2", "--frames", "4"]
    words += ["--dt", "0.25", "--probe", "0.3", "--probe", "1", "--budget", "--json"]
    for flag, name in ("-o", "u.pvd"), ("--probe-csv", "u.csv"), ("--probe-plot", "u.png"):
        words += [flag, str(tmp_path / name)]
    assert main([*rod, *words]) == 0
    result, t = json.loads(capfd.readouterr().out), np.linspace(0, 2, 5)
    exact = np.column_stack([t, 1 + t**2, 1 + t**2])
    assert result["probes"]["values"] == pytest.approx(exact[:, 1:])
    assert result["budget"]["terms"]["sources"]["in"] == pytest.approx(8)
    header, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    assert header == ["t", "u(0.3)", "u(1)"] and np.array(rows, float) == pytest.approx(exact)
    assert (tmp_path / "u_4.vtu").exists() and (tmp_path / "u.png").exists()


def test_the_command_line_takes_walls_and_wells(rod, capfd):
    words = ["--total-flux", "x<1e-9=-1", "--robin", "2, 10", "--point-source", "0.5=3"]
    assert main([*rod, *words, "--advective", "--velocity", "0", "--probe", "1", "--budget"]) == 0
    lines = [line.split() for line in capfd.readouterr().out.splitlines()]
    assert ["0", "12"] in lines and ["sources", "3", "0", "3"] in lines  # 4 = 2 (u − 10)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--source t", "--until"),
        ("--dt 1", "--dt needs --until"),
        ("--until -1", "--until must be"),
        ("--until 1 --frames 0", "--frames must be"),
        ("--probe 2", "probe at (2) lies outside"),
        ("--probe 0,5", "decimal comma"),
        ("--probe-csv u.csv", "need a --probe"),
        ("--point-source 0.5", "has no rate"),
        ("--robin 1", "no pair"),
        ("--robin @h,1", "--robin: "),
        ("--robin 1,2 --total-flux 0", "drop one"),
        ("--storage -1", "storage is negative"),
    ],
)
def test_mistakes_on_the_command_line(rod, words, cause, capfd):
    assert main([*rod, *words.split()]) == 2
    assert cause in capfd.readouterr().err
