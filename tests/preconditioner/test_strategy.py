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
from cdmsgfem.linalg import monitor
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods import coarse_solver
from cdmsgfem.preconditioner.methods.amg import has_hypre
from cdmsgfem.preconditioner.sparse import block_lu
from cdmsgfem.preconditioner.strategy import candidates, costs
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi
hypre = pytest.mark.skipif(not has_hypre(), reason="PETSc lacks hypre")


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


@hypre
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


def test_multigrid_is_refused_without_hypre(monkeypatch):
    monkeypatch.setattr(candidates, "has_hypre", lambda: False)
    with pytest.raises(cd.InputError, match="needs hypre"):
        solve(vortex(8), method="amg")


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


def test_a_guess_that_was_too_hopeful_is_corrected_by_the_measured_rate(monkeypatch):
    monkeypatch.setattr(costs.Model, "guessed", lambda sizes, *_: costs.Model(sizes, reach=0.0))
    uneven = np.random.default_rng(0).uniform(1, 2, (104, 104))
    report = solve(volumes(104, diffusion=uneven * islands(104, 2, 1e4, 13)), rtol=1e-6)
    first, second = stages(report)
    assert "ILU" in first and "converged slowly" in second
    assert len(report.history) == report.iterations + 1 <= 25
    assert np.all(np.diff(report.history) <= 1e-9)


def pretend(monkeypatch, **sizes):
    """Have the costs predicted for other sizes than the matrix has."""
    of = costs.Sizes.of
    monkeypatch.setattr(costs.Sizes, "of", lambda *given: replace(of(*given), **sizes))


def test_islands_in_3d_get_a_coarse_level_around_the_factors_that_are_there(monkeypatch):
    monkeypatch.setattr(costs.Model, "guessed", lambda sizes, *_: costs.Model(sizes, reach=32.0))
    monkeypatch.setattr(tuning, "MESSAGES", 0.0)  # which would rule so small a problem
    report = solve(volumes(32, 3, islands(32, 3, 1e6, 7)), rtol=1e-6)
    first, second = stages(report)
    assert second.startswith(f"multigrid on aggregates, smoothed by {first}")
    assert 0 < report.coarse_dimension < 32**3 / 8 and report.iterations <= 30


def test_a_cycle_that_harms_in_a_flow_leads_to_tight_factors(monkeypatch):
    monkeypatch.setattr(tuning, "OVERCORRECTION", 1e4)
    monkeypatch.setattr(tuning, "PER_AGGREGATE_WIDTH", 0.1)  # so that the cycle is tried
    report = solve(volumes(32, 3, diffusion=1e-4, velocity=1.0), rtol=1e-6)
    assert "aggregates" in stages(report)[-2] and "ILU(τ = " in stages(report)[-1]


def test_the_choices_repeat_themselves():
    matrix = volumes(24, 3, islands(24, 3, 1e4, 7), velocity=1.0)
    first, second = solve(matrix), solve(matrix)
    assert (first.method, first.history) == (second.method, second.history)


def test_a_large_interface_takes_the_coarse_space(monkeypatch):
    monkeypatch.setattr(tuning, "CYCLES", dict.fromkeys(tuning.CYCLES, (1e9, 1e9)))
    monkeypatch.setattr(tuning, "OVERLAP", 1e9)
    assert solve(vortex()).coarse_dimension == 0
    pretend(monkeypatch, interface=300 * 104**2)
    assert solve(vortex()).method.startswith("two levels")


def test_the_prediction_turns_to_two_levels_as_the_ranks_multiply():
    def cheapest(ranks, nodes=4_000_000):
        interface = round(16 * (nodes * ranks) ** 0.5)
        sizes = costs.Sizes(nodes, 4, ranks, 2, 4.0, interface, 80 * nodes // ranks, 1e10, True)
        model = costs.Model.guessed(sizes, 0.0, is_symmetric=False)
        _, others = candidates.candidates(cd.Options(), model, Context(), is_symmetric=False)
        return min(others[:-1], key=lambda settings: model.cost(settings).total).method

    assert [cheapest(ranks) for ranks in (2, 16, 1024)] == ["schur", "schur", "msgfem"]


def test_each_stronger_variant_of_two_levels_is_dearer_to_set_up():
    sizes = costs.Sizes(400_000, 1, 2, 3, 27.0, 20_000, 5_600_000, 1e10, True)
    model = costs.Model.guessed(sizes, 0.0, is_symmetric=True)
    _, *variants = candidates.overlapping(cd.Options(), sizes, Context())
    setups = [model.cost(settings).setup for settings in variants]
    assert setups == sorted(setups) and setups[-1] > 4 * setups[0]


def test_factors_that_do_not_fit_are_not_begun(monkeypatch, comm):
    pretend(monkeypatch, free_bytes=6e5 / comm.size)
    assert stages(solve(vortex()))[0].startswith("two levels")
    with pytest.raises(cd.InputError, match="do not fit in memory"):
        solve(vortex(), method="schur")


def test_factors_that_pass_their_prediction_are_given_up_early(monkeypatch):
    monkeypatch.setitem(tuning.PRODUCTS, 2, (0.01, 0.2))
    monkeypatch.setitem(tuning.TWO_LEVELS, 2, (5.0, 0.1))
    for name, value in {"FILL": 0.0, "PRODUCT": 10.0, "TWO_LEVEL_ITERATIONS": 15.0}.items():
        monkeypatch.setattr(tuning, name, value)
    monkeypatch.setitem(tuning.ORDERING, "dissection", 0.0)
    monkeypatch.setattr(tuning, "MESSAGES", 0.0)
    shares, factorise = [], block_lu.BlockLU._factorise

    def watched(factor, matrix, position, advance):
        shares.append(0.0)
        factorise(
            factor, matrix, position, lambda n: shares.append(shares.pop() + n / factor._rows)
        )

    monkeypatch.setattr(block_lu.BlockLU, "_factorise", watched)
    assert "would be too large" in solve(vortex()).method and shares[0] < 0.5


def test_many_solves_pay_for_tighter_factors(monkeypatch):
    monkeypatch.setattr(tuning, "MESSAGES", 0.0)
    matrix = vortex(24, 3)
    with distributed(matrix) as (A, x, b), destroying(Solver(A, Context())) as solver:
        reports = [solver.solve(b, x) for _ in range(30)]
        assert residual(matrix, x, b) < 1.1e-8
    assert any("many solves pay" in report.method for report in reports)
    assert reports[-1].iterations < reports[0].iterations


def test_mumps_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_ITERATIONS", 0)
    monkeypatch.setattr(tuning, "FEWEST_ITERATIONS", 0)
    monkeypatch.setattr(tuning, "TIGHT_TOLERANCES", (1e-2, 1e-3))
    monkeypatch.setattr(tuning, "LOWEST_THRESHOLD", 1.0)
    monkeypatch.setattr(monitor, "FEWEST", 1)
    assert stages(solve(vortex(), rtol=1e-11))[-1].startswith("direct solve by MUMPS")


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
