"""The four methods, and each route by which the default comes to one."""

import numpy as np
import pytest
import scipy.sparse as sp
from examples import given_on_all_ranks
from hypothesis import strategies as st
from matrices import distributed, islands, ksp_of, residual, solve, volumes, whole

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.amg import has_hypre
from cdmsgfem.preconditioner.strategy import plan
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi
hypre = pytest.mark.skipif(not has_hypre(), reason="PETSc lacks hypre")


def vortex(n=104, dimension=2):
    return volumes(n, dimension, diffusion=1e-3, wind=1.0)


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
        assert ("exact interface" in str(pc.getPythonContext())) == (subdomains == 12)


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
    matrix = volumes(n, dimension, diffusion, wind=rng.normal())
    assert solve(matrix, method=method, subdomains=count, drop_tolerance=tolerance).converged


@hypre
def test_multigrid_solves_the_system_and_its_transpose():
    matrix = volumes(40, wind=1.0)
    with (
        distributed(matrix) as (A, x, b),
        destroying(Solver(A, Context(), cd.Options(method="amg"))) as solver,
    ):
        for transposed in (False, True):
            report = solver.solve(b, x, transposed)
            assert "multigrid" in report.method and report.iterations <= 15
            assert residual(matrix.T if transposed else matrix, x, b) < 1.1e-8


def test_multigrid_is_refused_without_hypre(monkeypatch):
    monkeypatch.setattr(plan, "has_hypre", lambda: False)
    with pytest.raises(cd.InputError, match="needs hypre"):
        solve(vortex(8), method="amg")


def test_few_ranks_need_no_eigenproblem():
    report = solve(vortex())
    assert "ILU(τ = 1e-06)" in report.method and report.iterations <= 5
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
    assert "τ = 0.0001" in report.method and report.iterations <= 4


def test_the_tolerance_tightens_on_islands_and_the_progress_is_kept():
    uneven = np.random.default_rng(0).uniform(1, 2, (104, 104))
    report = solve(volumes(104, diffusion=uneven * islands(104, 2, 1e6, 13)), rtol=1e-6)
    first, second = stages(report)
    assert "1e-06" in first and "1e-10" in second and "converged slowly" in second
    assert len(report.history) == report.iterations + 1 <= 12
    assert np.all(np.diff(report.history) <= 1e-9)


@hypre
def test_multigrid_is_tried_only_where_the_matrix_is_nearly_symmetric(monkeypatch):
    monkeypatch.setattr(tuning, "MULTIGRID_FROM", 0)
    assert stages(solve(volumes(24, 3, wind=0.01))) == ["algebraic multigrid by BoomerAMG"]
    assert "multigrid" not in solve(vortex(24, 3)).method
    monkeypatch.setattr(plan, "has_hypre", lambda: False)
    assert "ILU" in solve(volumes(24, 3)).method


def test_many_ranks_take_the_coarse_space(monkeypatch):
    monkeypatch.setitem(tuning.MOST_PARTS, 2, 0)
    report = solve(vortex())
    assert report.coarse_dimension > 0 and "many ranks" in stages(report)[0]


def test_a_large_interface_takes_the_coarse_space(monkeypatch, comm):
    monkeypatch.setattr(tuning, "SMALL_INTERFACE", 100)
    monkeypatch.setattr(tuning, "LARGEST_INTERFACE_SHARE", 0.01)
    report = solve(vortex())
    assert ("interface is large" in report.method) == (comm.size > 1)
    assert (report.coarse_dimension > 0) == (comm.size > 1)


def test_short_memory_takes_the_coarse_space(monkeypatch, comm):
    monkeypatch.setattr(plan, "spare_memory", lambda comm: 1e6 / comm.size)
    report = solve(vortex())
    assert report.coarse_dimension > 0 and "would be too large" in stages(report)[0]
    with pytest.raises(cd.InputError, match="do not fit in memory"):
        solve(vortex(), method="schur")


def test_islands_take_the_coarse_space_where_tight_factors_cost_too_much(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_WORK", 300)
    monkeypatch.setattr(tuning, "LOOSE", tuning.Allowance(4, 4, 1))
    monkeypatch.setattr(plan, "has_hypre", lambda: False)
    # The period makes the cuts between the ranks cross islands.
    report = solve(volumes(24, 3, islands(24, 3, 1e6, 9)), rtol=1e-6)
    assert "ILU(τ = 0.001)" in stages(report)[0]
    assert report.coarse_dimension > 0 and "would be too large" in report.method


def test_mumps_is_the_last_resort(monkeypatch):
    monkeypatch.setitem(tuning.MOST_PARTS, 2, 0)
    for name in ("TWO_LEVELS", "LAST_RESORT"):
        monkeypatch.setattr(tuning, name, tuning.Allowance(1, 0, 0))
    monkeypatch.setattr(tuning, "LOWEST_THRESHOLD", 1.0)
    assert stages(solve(vortex(), rtol=1e-11))[-1].startswith("direct solve by MUMPS")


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
        drift = [shifted(2e-5) for _ in range(12)]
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
