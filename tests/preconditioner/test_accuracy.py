"""A converged solve is a right answer, in any units and on any datum."""

import warnings

import accuracy
import numpy as np
import pytest
import scipy.sparse as sp
from drawn import draw
from examples import given_on_all_ranks
from hypothesis import strategies as st
from matrices import distributed, islands, ksp_of, volumes, whole
from model_problem import largest
from reference import Reference

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi
# Few enough to compile quickly. The benchmark draws from all.
SPACES = [
    ("quadrilateral", "dg", 1, 4),
    ("tetrahedron", "supg", 1, 1),
    ("hexahedron", "ccfv", 0, 1),
    ("triangle", "mixed", 1, 3),
]


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Small problems would get exact factors, and a single subdomain."""
    monkeypatch.setattr(tuning, "EXACT_UP_TO", 0)
    monkeypatch.setattr(tuning, "UNKNOWNS_PER_SUBDOMAIN", {2: 500, 3: 500})
    monkeypatch.setattr(tuning, "FEWEST_NODES", 100)


def solved(matrix, load, options=None, guess=None, **keywords):
    """The whole solution and the report."""
    with (
        distributed(matrix) as (A, x, b),
        destroying(Solver(A, Context(), options, **keywords)) as solver,
    ):
        mine = slice(*b.getOwnershipRange())
        b.array_w[:] = load[mine]
        if guess is not None:
            solver.ksp.setInitialGuessNonzero(True)
            x.array_w[:] = guess[mine]
        report = solver.solve(b, x)
        return whole(x), report


def exactly(matrix, load):
    with distributed(matrix) as (A, _, b):
        reference = Reference(A, load[slice(*b.getOwnershipRange())], [slice(None)])
        return np.concatenate(A.comm.tompi4py().allgather(reference.exact.astype(float)))


def error(x, exact):
    return np.abs(x - exact).max() / np.ptp(exact)


def lenses(n=14, dimension=3, contrast=1e6):
    """Conducting cubes, and the load of a wall at 1 opposite one at 0."""
    matrix = volumes(n, dimension, islands(n, dimension, contrast, 7))
    walls = np.where((sums := matrix.sum(axis=1)) > 0.1, sums, 0.0)
    return matrix, walls * (np.arange(n**dimension) < n ** (dimension - 1)), walls


@pytest.mark.parametrize("seed", range(8))
def test_drawn_problems_agree_with_a_refined_direct_solve(seed):
    problem = draw(seed, 2500, SPACES)
    reference = accuracy.reference_of(problem)
    for method in accuracy.METHODS:
        outcome = accuracy.solved(problem, reference, method)
        assert outcome.is_right and not outcome.is_underestimated, (problem.name, method, outcome)


def test_an_unstable_cycle_hides_no_error():
    """In this velocity, multigrid overshoots a millionfold."""
    problem = draw(1166, 16_000)
    outcome = accuracy.solved(problem, accuracy.reference_of(problem), accuracy.METHODS[-1])
    assert outcome.is_right and not outcome.is_underestimated


def test_rounding_in_the_harmonic_vectors_does_not_swell_the_coarse_space():
    """At this contrast, single precision makes each vector look independent of the others."""
    problem = draw(1033, 16_000)
    options = cd.Options(method="msgfem")
    linear = cd.LinearProblem(problem.a, problem.L, bcs=problem.bcs, options=options)
    with destroying(linear):
        linear.solve()
        assert accuracy.reference_of(problem).error(linear.x.array_r) < 1e-5
        assert linear.report.coarse_dimension < linear.report.unknowns / 4


@given_on_all_ranks(
    6,
    seed=st.integers(0, 10**6),
    method=st.sampled_from(["auto", "schur", "schwarz"]),
    digits=st.integers(2, 12),
)
def test_the_scale_of_the_rows_changes_no_answer(seed, method, digits):
    matrix, load, _ = lenses(contrast=1e4)
    random = np.random.default_rng(seed)
    scales = 10 ** random.uniform(-digits, digits, len(load)) * random.choice([-1, 1], len(load))
    scaled = sp.csr_array(sp.diags_array(scales) @ matrix)
    x, report = solved(scaled, scales * load, cd.Options(method=method))
    assert error(x, exactly(matrix, load)) <= report.error <= 1e-6


@pytest.mark.parametrize("method", accuracy.METHODS)
@pytest.mark.parametrize(("datum", "unit"), [(0, 1e-150), (1500, 1), (-283, 1e150)])
def test_a_datum_and_a_unit_change_no_answer(datum, unit, method):
    matrix, load, walls = lenses(contrast=1e3)
    x, report = solved(matrix, unit * (load + datum * walls), cd.Options(method=method))
    assert error(x / unit - datum, exactly(matrix, load)) <= report.error <= 1e-6


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_a_constant_added_to_all_data_is_added_to_the_solution(seed):
    low, high = (draw(seed, 2500, SPACES, datum) for datum in (0.0, 1500.0))
    assert "vortex" not in low.name  # whose sampled velocity carries a trace of 0 through the walls
    first, second = (cd.solve(problem.pde, **problem.keywords) for problem in (low, high))
    change = second.u.x.array - first.u.x.array
    spread = largest(change - (second.range[0] - first.range[0])) / np.ptp(first.range)
    assert spread <= 2 * (first.report.error + second.report.error) < 1e-4


@pytest.mark.parametrize("petsc_options", [{}, {"ksp_pc_side": "left"}, {"ksp_type": "fgmres"}])
def test_a_lens_that_the_factors_miss_is_found_from_any_guess(petsc_options):
    matrix, load, _ = lenses(contrast=1e8)
    exact, options = exactly(matrix, load), cd.Options(method="schur", drop_tolerance=1e-2)
    # So slight an error in a lens's level leaves both kinds of residual far below the tolerance.
    misplaced = exact + 1e-3 * (lift := exactly(matrix, matrix.diagonal())) / lift.max()
    for guess in (None, misplaced, np.full(len(load), np.nan), 1e12 * exact):
        x, report = solved(matrix, load, options, guess, petsc_options=petsc_options)
        assert error(x, exact) < 1e-5 and error(x, exact) < 10 * report.error


def test_the_pc_under_preonly_keeps_the_promise():
    matrix, load, walls = lenses()
    load = load + 283 * walls
    with distributed(matrix) as (A, x, b), ksp_of(A, ksp_type="preonly") as ksp:
        b.array_w[:] = load[slice(*b.getOwnershipRange())]
        for solve, system in (ksp.solve, matrix), (ksp.solveTranspose, matrix.T):
            solve(b, x)
            assert error(whole(x), exactly(system, load)) < 1e-5


def test_a_row_that_only_seems_fixed_is_solved():
    # The second species is 1e-20 of the first, by an equation with no other term.
    first, n = volumes(12), 144
    matrix = sp.block_array([[first, None], [-1e-20 * sp.eye_array(n), sp.eye_array(n)]])
    order = np.arange(2 * n).reshape(2, n).T.ravel()
    with distributed(sp.csr_array(matrix)[order][:, order], 2) as (A, x, b):
        b.array_w[:] = np.tile([1e20, 0.0], b.getLocalSize() // 2)
        with ksp_of(A, ksp_type="preonly") as ksp:
            ksp.solve(b, x)
        exact = np.linalg.solve(first.toarray(), np.ones(n))
        assert error(whole(x)[1::2], exact) < 1e-8


def test_a_faint_reaction_is_not_called_singular():
    n = 32
    matrix = volumes(n, walls=False) + 4e-13 * sp.eye_array(n * n)
    wave = np.tile(np.cos(np.pi * (np.arange(n) + 0.5) / n), n)
    x, report = solved(matrix, matrix @ wave)
    assert np.ptp(x - wave) < 1e-6 and error(x, wave) < report.error


def test_rounding_is_refined_away_or_else_reported_and_warned_of(comm):
    def column(left, right):
        dirichlet = {"left": left, "right": right}
        return cd.ConvectionDiffusion(cd.meshes.interval(200), diffusion=1.0, dirichlet=dirichlet)

    def error(u):
        return largest(u.x.array - 1e10 - u.function_space.tabulate_dof_coordinates()[:, 0])

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        flat, high = cd.solve(column(283.0, 283.0)), cd.solve(pde := column(1e10, 1e10 + 1))
        assert not caught and flat.report.error < 1e-9
        assert flat.range == pytest.approx((283, 283), rel=flat.report.error)
        assert error(high.u) < min(high.report.error, 1e-3)
        forms = cd.discretize(pde)
        u = (own := cd.LinearProblem(forms.a, forms.L)).solve()
    assert ["Rounding may have" in str(w.message) for w in caught] == [True] * (not comm.rank)
    assert 1e-5 < error(u) < own.report.error
    assert "rounding" in own.report.reason and "of the range" in str(own.report)


@pytest.mark.filterwarnings("error:Rounding")
def test_a_tracer_that_is_constant_up_to_its_flow_s_error_draws_no_warning():
    aquifer = cd.meshes.rectangle(40, 10, corners=((0, 0), (1000, 20)))
    flow = cd.ConvectionDiffusion(
        aquifer,
        diffusion=lambda x: np.where(abs(x[1] - 11) < 1, 0.01, 20.0),
        dirichlet={"left": 112.0, "right": 110.0},
    )
    data = {"diffusion": 10.0, "velocity": cd.solve(flow).flux(), "dirichlet": {"left": 1.0}}
    assert cd.solve(cd.ConvectionDiffusion(aquifer, **data)).range == pytest.approx((1, 1))


def test_a_species_that_vanishes_stays_zero():
    matrix, load, _ = lenses(12, contrast=1e5)  # whose pairs of rows no rank's share splits
    both = sp.csr_array(sp.kron(matrix, np.eye(2)) + sp.kron(abs(matrix), [[0, 1e-3], [0, 0]]))
    x, report = solved(both, np.kron(load, [1, 0]))
    assert not x[1::2].any() and error(x[::2], exactly(matrix, load)) <= report.error
