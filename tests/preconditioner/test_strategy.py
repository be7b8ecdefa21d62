"""The four methods, and each route by which the default comes to one."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from examples import given_on_all_ranks
from hypothesis import strategies as st
from matrices import distributed, islands, ksp_of, residual, solve, volumes, whole
from scipy.sparse.linalg import spsolve

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods import coarse_solver
from cdmsgfem.preconditioner.strategy import ladder
from cdmsgfem.preconditioner.strategy.plan import Plan
from cdmsgfem.preconditioner.strategy.traits import Traits
from cdmsgfem.runtime import limits
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi


def vortex(n=104, dimension=2):
    return volumes(n, dimension, diffusion=1e-3, velocity=1.0)


def stages(report):
    return report.method.split("; then ")


@pytest.mark.parametrize("subdomains", [1, 3, 12])
def test_the_schur_method_is_the_inverse_without_dropping(subdomains, comm):
    matrix = vortex(24)
    options = {"method": "schur", "subdomains": subdomains, "drop_tolerance": 0}
    with (
        distributed(matrix) as (A, x, b),
        ksp_of(A, **{f"pc_msgfem_{name}": value for name, value in options.items()}) as ksp,
    ):
        pc = ksp.getPC()
        for apply, dense in [(pc.apply, matrix), (pc.applyTranspose, matrix.T)]:
            apply(b, x)
            np.testing.assert_allclose(whole(x), np.linalg.solve(dense.toarray(), whole(b)), 1e-9)
        assert pc.getPythonContext().subdomains == max(subdomains, comm.size)


@pytest.mark.parametrize("subdomains", [3, 12])
@pytest.mark.parametrize("method", ["schur", "schwarz", "msgfem"])
def test_each_method_on_threshold_factors_has_its_transpose(method, subdomains):
    options = {"method": method, "subdomains": subdomains, "drop_tolerance": 1e-2}
    with (
        distributed(vortex(32)) as (A, x, b),
        ksp_of(A, **{f"pc_msgfem_{name}": value for name, value in options.items()}) as ksp,
        destroying(b.duplicate()) as c,
    ):
        c.array_w[:] = np.sin(np.arange(*c.getOwnershipRange()) ** 2)
        ksp.getPC().apply(b, x)
        forward = x.dot(c)
        ksp.getPC().applyTranspose(c, x)
        assert x.dot(b) == pytest.approx(forward, rel=1e-9)
        assert "τ = 0.01" in str(ksp.getPC().getPythonContext())


@given_on_all_ranks(
    8,
    seed=st.integers(0, 10**6),
    method=st.sampled_from(["auto", "schur", "schwarz", "msgfem"]),
    dimension=st.sampled_from([2, 3]),
    tolerance=st.sampled_from([None, 0.0, 1e-4]),
)
def test_random_matrices_are_solved(seed, method, dimension, tolerance):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 30 if dimension == 2 else 10))
    diffusion = 10 ** rng.uniform(-3, 0, (n,) * dimension)
    count = None if method == "auto" else int(rng.integers(1, 14))
    matrix = volumes(n, dimension, diffusion, velocity=rng.normal())
    assert solve(matrix, method=method, subdomains=count, drop_tolerance=tolerance).converged


def test_multigrid_solves_the_system_and_its_transpose():
    matrix = volumes(40, velocity=1.0)
    with (
        distributed(matrix) as (A, x, b),
        destroying(Solver(A, Context(), cd.Options(method="amg"))) as solver,
    ):
        for transposed in (False, True):
            report = solver.solve(b, x, transposed)
            assert "multigrid" in report.method and report.iterations <= 15
            assert residual(matrix.T if transposed else matrix, x, b) < 1.1e-8


def test_few_ranks_need_no_eigenproblem():
    report = solve(vortex())
    assert "ILU(τ = " in report.method and report.iterations <= 8
    assert report.coarse_dimension == 0
    assert solve(vortex(40)).iterations == 1  # a small problem gets exact factors


def test_only_fields_that_shape_the_coarse_space_change_the_method():
    matrix = vortex()
    default = solve(matrix).method
    for options in ({"overlap": 3}, {"iteration": "richardson"}, {"eigensolver": "davidson"}):
        assert solve(matrix, **options).method == default
    assert solve(matrix, local_solver="lu").iterations == 1
    assert solve(vortex(24), subdomains=4).method.startswith("two levels")


def test_a_short_time_step_gets_the_cheapest_factors():
    report = solve(vortex() + sp.eye_array(104**2))
    assert "τ ≈" in report.method and report.iterations <= 8


def pretend(monkeypatch, **traits):
    """Have the choice made for other traits than the matrix has."""
    of = Traits.of
    monkeypatch.setattr(Traits, "of", lambda *given: replace(of(*given), **traits))


def test_a_choice_that_was_too_hopeful_is_corrected_by_the_measured_rate(monkeypatch):
    pretend(monkeypatch, reach=0.0, contrast=1.0)
    uneven = np.random.default_rng(0).uniform(1, 2, (104, 104))
    report = solve(volumes(104, diffusion=uneven * islands(104, 2, 1e4, 13)), rtol=1e-6)
    first, second = stages(report)
    assert "ILU" in first and "converged slowly" in second
    assert len(report.history) == report.iterations + 1 <= 25
    assert np.all(np.diff(report.history) <= 1e-9)


@pytest.mark.parametrize(("dimension", "n"), [(2, 104), (3, 24)])
def test_islands_get_multigrid_at_once(dimension, n):
    report = solve(volumes(n, dimension, islands(n, dimension, 1e6, 7)), rtol=1e-6)
    assert len(stages(report)) == 1 and "multigrid" in report.method and report.iterations <= 15


def test_a_coarse_level_is_added_around_the_factors_that_are_there(monkeypatch):
    pretend(monkeypatch, diffusive=0.0)
    report = solve(volumes(32, 3, islands(32, 3, 1e6, 7)), rtol=1e-6)
    first, second = stages(report)
    assert second.startswith(f"multigrid on aggregates, smoothed by {first}")
    assert 0 < report.coarse_dimension < 32**3 / 5 and report.iterations <= 30


def test_the_choices_repeat_themselves():
    matrix = volumes(24, 3, islands(24, 3, 1e4, 7), velocity=1.0)
    first, second = solve(matrix), solve(matrix)
    assert (first.method, first.history) == (second.method, second.history)


def test_a_large_interface_takes_the_coarse_space(monkeypatch):
    assert solve(vortex()).coarse_dimension == 0
    pretend(monkeypatch, interface=300 * 104**2)
    assert solve(vortex()).method.startswith("two levels")


def test_the_ladder_turns_to_two_levels_as_the_ranks_multiply():
    def first(ranks, nodes=4_000_000):
        interface = round(16 * (nodes * ranks) ** 0.5)
        traits = Traits(nodes, 4, ranks, 2, 4.0, interface, 80 * nodes // ranks, 1e10, True)
        return ladder.ladder(cd.Options(), traits, Context())[0].method

    assert [first(ranks) for ranks in (2, 16, 4096)] == ["schur", "schur", "msgfem"]


def test_factors_that_do_not_fit_are_not_begun(monkeypatch, comm):
    pretend(monkeypatch, free_bytes=6e5 / comm.size)
    assert stages(solve(vortex()))[0].startswith("two levels")
    with pytest.raises(cd.InputError, match="do not fit in memory"):
        solve(vortex(), method="schur")


def test_an_eigensolve_that_does_not_fit_is_not_begun(monkeypatch):
    """Four subdomains have 3,000 unknowns each, and 200 vectors of them take 5 MB."""
    monkeypatch.setattr(limits, "_on_this_node", lambda comm, need: (need, 2e7))
    assert solve(vortex(), subdomains=4, eigenvectors=2).converged
    with pytest.raises(cd.InputError, match="The eigensolver on the largest subdomain needs"):
        solve(vortex(), subdomains=4, eigenvectors=200)


def test_many_solves_pay_for_a_stronger_method():
    matrix = volumes(104) + 0.03 * sp.eye_array(104**2)
    with distributed(matrix) as (A, x, b), destroying(Solver(A, Context())) as solver:
        reports = [solver.solve(b, x) for _ in range(30)]
        assert residual(matrix, x, b) < 1.1e-8
    assert any("many solves pay" in report.method for report in reports)
    assert reports[-1].iterations < reports[0].iterations


def test_mumps_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(Plan, "gives_up", lambda *_: True)
    *others, last = stages(solve(vortex(), drop_tolerance=0.3))
    assert "two levels" in others[-1] and last.startswith("direct solve by MUMPS")


def test_a_large_coarse_problem_needs_no_mumps(monkeypatch):
    options = {"subdomains": 60, "eigenvectors": 4, "drop_tolerance": 0}
    by_mumps = solve(vortex(60), **options)
    monkeypatch.setattr(tuning, "EXACT_UP_TO", 0)
    monkeypatch.delattr(coarse_solver, "direct_solver")
    assert abs(solve(vortex(60), **options).iterations - by_mumps.iterations) <= 1


@pytest.mark.parametrize("corner", [0.0, 5.0])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_dense_row_and_column_are_set_aside(corner, transposed):
    """With a zero corner the last unknown is the multiplier that fixes a floating level."""
    inner, ones = volumes(104, diffusion=1e-2, velocity=1.0, walls=corner > 0), np.ones((104**2, 1))
    matrix = sp.block_array([[inner, ones / 104**2], [ones.T / 104**2, [[corner]]]], format="csr")
    with distributed(matrix) as (A, x, b), destroying(Solver(A, Context())) as solver:
        report = solver.solve(b, x, transposed)
        exact = spsolve((matrix.T if transposed else matrix).tocsc(), whole(b))
        assert np.abs(whole(x) - exact)[:-1].max() < 1e-5 * np.ptp(exact[:-1])
    assert "ILU" in report.method and "then" not in report.method


def test_factors_are_kept_for_as_long_as_they_serve():
    matrix, identity = vortex() + 0.001 * sp.eye_array(104**2), sp.eye_array(104**2)
    with distributed(matrix) as (A, x, b), destroying(Solver(A, Context())) as solver:

        def shifted(amount):
            nonlocal matrix
            A.shift(amount)
            matrix = matrix + amount * identity
            report = solver.solve(b, x)
            assert residual(matrix, x, b) < 1.1e-8
            return report

        assert "ordering" in solver.solve(b, x).timings
        report = shifted(1e-7)
        assert report.method.endswith("factors reused") and "local factors" not in report.timings
        drift = [shifted(1e-4) for _ in range(12)]
        assert 0 < sum("local factors" in report.timings for report in drift) <= 4
        assert max(report.iterations for report in drift) <= 14
        report = shifted(1.0)
        assert "reused" not in report.method and "local factors" in report.timings
        assert not any("ordering" in report.timings for report in (report, *drift))


def test_the_bare_pc_makes_the_same_choice():
    matrix = vortex()
    with distributed(matrix) as (A, x, b), ksp_of(A, ksp_rtol=1e-8, ksp_pc_side="right") as ksp:
        ksp.solve(b, x)
        assert residual(matrix, x, b) < 1.1e-8
        assert str(ksp.getPC().getPythonContext()) == solve(matrix).method
