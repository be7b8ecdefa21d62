"""What the steps in time see: errors on any datum, changes of the data, and failed solves."""

import numpy as np
import pytest
from dolfinx import fem
from small_problems import final, tank

import cdmsgfem as cd
from cdmsgfem import meshes
from cdmsgfem.solvers.newton import Newton

mpi = pytest.mark.mpi


def steps(solution):
    return solution.report.reason.split(";")[0]


@pytest.mark.parametrize("scheme", ["dg", pytest.param("cg", marks=mpi)])
def test_a_datum_changes_neither_the_steps_nor_the_answer(scheme):
    def run(datum):
        walls = {"dirichlet": {"left": datum}, "robin": {"right": (0.0, datum)}}
        pde = tank(meshes.interval(40), **walls)
        return final(pde, lambda x: datum + np.sin(np.pi * x[0] / 2), [0, 0.5], scheme=scheme)

    x = np.linspace(0, 1, 5)
    plain, raised = run(0.0), run(1500.0)
    assert steps(raised) == steps(plain)
    assert raised.at(x) - 1500 == pytest.approx(plain.at(x), abs=1e-6)
    assert plain.at(x) == pytest.approx(np.sin(np.pi * x / 2) * np.exp(-(np.pi**2) / 8), abs=3e-4)


def test_u_may_leave_rest_on_a_datum():
    last = final(tank(source=lambda x, t: max(t - 6, 0) ** 2), 1500.0, [0, 10], time_tolerance=1e-2)
    assert last.integral() - 1500 == pytest.approx(64 / 3, rel=3e-4)


@mpi
@pytest.mark.parametrize("contrast", [1.0, 1e6])
def test_rounding_in_a_constant_u_is_no_error(contrast):
    lens = {lambda x: True: 1.0, lambda x: abs(x[0] - 0.5) < 0.2: contrast}
    pde = cd.ConvectionDiffusion(meshes.interval(30), diffusion=lens, dirichlet=293.15)
    last = final(pde, 293.15, [0, 100])
    assert steps(last) == "1 step" and last.range == pytest.approx((293.15, 293.15), rel=1e-6)


def test_a_long_step_does_not_wipe_out_what_the_velocity_carries():
    def packet(x):
        return np.sin(150 * (x[0] - 0.1)) * np.exp(-(((x[0] - 0.1) / 0.03) ** 2))

    pipe = meshes.interval(250)
    pde = cd.ConvectionDiffusion(pipe, diffusion=0.0, velocity=1.0, dirichlet={"left": 0.0})
    last = final(pde, packet, [0, 0.8], time_tolerance=0.05, degree=2)
    x = np.linspace(0.85, 0.95, 101)
    assert np.ptp(last.at(x)) == pytest.approx(np.ptp(packet([x - 0.8])), rel=0.2)


def test_steps_grow_long_once_diffusion_has_wiped_out_u():
    last = final(tank(dirichlet=0.0), 1.0, [0, 1e4])
    assert int(steps(last).split()[0]) < 50 and last.range == pytest.approx((0, 0), abs=1e-8)


@mpi
def test_a_constant_that_was_made_from_a_number_may_change():
    pde, frames = tank(source=1.0), []
    for frame in cd.evolve(pde, 0.0, [0, 1, 2], dt=0.5):
        frames.append(frame)
        pde.source.value = 1 + 2 * frame.time
    assert [frame.integral() for frame in frames] == pytest.approx([0, 1, 4])
    assert [frame.budget().rows["sources"][0] for frame in frames] == pytest.approx([0, 1, 4])


def test_a_steady_budget_keeps_the_number_that_it_was_solved_with():
    pde = tank(source=1.0, dirichlet=0.0)
    solution = cd.solve(pde)
    pde.source.value = 5.0
    assert solution.budget().rows["sources"][0] == pytest.approx(1)


def test_a_velocity_that_turns_against_a_strong_condition_is_pointed_out():
    pde = cd.ConvectionDiffusion(meshes.interval(6), diffusion=0.0, velocity=1.0, dirichlet=1.0)
    run = cd.evolve(pde, 1.0, [0, 1], dt=1, scheme="supg")
    pde.velocity.value = [-1.0]
    with pytest.warns(UserWarning, match="keep the strong condition"):
        list(run)


@pytest.mark.parametrize("kind", ["Constant", pytest.param("Function", marks=mpi), "UFL"])
@pytest.mark.parametrize("timed", [False, True])
def test_a_jump_in_strong_data_is_seen(kind, timed):
    domain = meshes.interval(40)
    constant = fem.Constant(domain.mesh, 1e6)
    function = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    g = {"Constant": constant, "Function": function, "UFL": abs(constant)}[kind]
    clock = fem.Constant(domain.mesh, 0.0) if timed else None
    pde = tank(domain, dirichlet={"left": g})
    for frame in cd.evolve(pde, 1e6, [0, 0.01, 0.06], dt=0.01, scheme="cg", clock=clock):
        constant.value = function.x.array[:] = 1e6 + 1e-4 * (frame.time > 0)
    assert (frame.integral() - 1e6) / 1e-4 == pytest.approx(2 * np.sqrt(0.05 / np.pi), rel=5e-3)


def test_a_tight_wall_on_a_datum_hides_no_jump_of_the_source():
    def run(datum):
        pde = tank(source=lambda x, t: 1.0 * (t > 0.1), robin={"left": (1e8, datum)})
        return final(pde, datum, [0, 0.1, 0.2], dt=0.1, rtol=1e-12).integral() - datum

    assert run(1500.0) == pytest.approx(run(0.0), rel=1e-4)


@pytest.fixture
def fail_solves(monkeypatch):
    """Have the stages' solves fail under a condition on their step. Returns the failed steps."""

    def install(condition):
        failed, solve = [], Newton.solve

        def failing(newton, equation, *others):
            if condition(equation.step, newton.system.timeline.time):
                failed.append(equation.step)
                raise cd.ConvergenceError("No convergence.")
            return solve(newton, equation, *others)

        monkeypatch.setattr(Newton, "solve", failing)
        return failed

    return install


@pytest.mark.parametrize("dt", [None, 1.0])
def test_a_failed_step_is_shortened_and_seldom_tried_again(fail_solves, dt):
    failed = fail_solves(lambda step, t: step > 0.01)
    last = final(tank(source=1.0), 0.0, [0, 2], dt=dt)
    assert last.integral() == pytest.approx(2) and last.budget().imbalance < 1e-7
    assert 3 <= len(failed) <= 10


def test_steps_return_to_dt_after_a_hard_time(fail_solves):
    fail_solves(lambda step, t: step > 0.01 and t < 1.1)
    frames = list(cd.evolve(tank(source=lambda x, t: t), 0.0, [0, 1, 20, 25], dt=1))
    assert steps(frames[-1]) == "5 steps" and frames[-1].integral() == pytest.approx(312.5)


@mpi
@pytest.mark.parametrize("longest", [0.0, 1e-5])
def test_a_run_that_could_only_crawl_ends_soon(fail_solves, longest):
    failed = fail_solves(lambda step, t: step > longest)
    with pytest.raises(cd.ConvergenceError, match="did not help. No convergence") as caught:
        final(tank(source=1.0), 0.0, [0, 1], dt=1)
    assert len(failed) <= 10 and caught.value.u.x.array == pytest.approx(0, abs=1e-2)


@mpi
def test_a_closed_column_reaches_its_mean():
    last = final(tank(meshes.interval(1000)), lambda x: x[0], [0, 1e7])
    assert last.range == pytest.approx((0.5, 0.5), abs=1e-3)


@mpi
def test_a_singular_step_is_explained_as_one_in_time():
    with pytest.raises(cd.ConvergenceError, match="singular.*positive storage") as caught:
        final(tank(storage=0.0, source=1.0), 0.0, [0, 1])
    assert "null" not in str(caught.value).lower()
