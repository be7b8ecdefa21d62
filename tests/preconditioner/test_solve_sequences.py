"""What one solve leaves behind for the next: failures, frozen factors, and late null spaces."""

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import distributed, islands, ksp_of, residual, solve, volumes
from petsc4py import PETSc

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.linalg import monitor
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.strategy.plan import Plan
from cdmsgfem.runtime.parallel import destroying

pytestmark = pytest.mark.mpi
EASY = volumes(24)
# Its null vector has alternating signs, so that no look at the sums of its rows finds it.
SIGNS = (-1.0) ** np.arange(24**2)
SINGULAR = sp.csr_array(volumes(24, walls=False) * np.outer(SIGNS, SIGNS))


def refill(A, matrix):
    with distributed(matrix) as (other, _, _):
        other.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)


def test_a_failed_solve_does_not_choose_the_method_for_the_next_matrix():
    with distributed(SINGULAR) as (A, x, b), destroying(Solver(A, Context())) as solver:
        b.array_w[:] = SIGNS[slice(*b.getOwnershipRange())]
        with pytest.raises(cd.ConvergenceError):
            solver.solve(b, x)
        refill(A, EASY)
        assert solver.solve(b, x).method == solve(EASY).method
        assert residual(EASY, x, b) < 1e-8


def test_an_easy_matrix_after_a_hard_one_starts_the_plan_over(monkeypatch):
    options, hard = cd.Options(subdomains=6), volumes(24, diffusion=islands(24, contrast=1e4))
    with distributed(hard) as (A, x, b), destroying(Solver(A, Context(), options)) as solver:
        with monkeypatch.context() as patch:
            patch.setattr(Plan, "gives_up", lambda plan, *_: not plan.has_moved_on)
            patch.setattr(monitor, "FEWEST", 1)
            assert "converged slowly" in solver.solve(b, x).method
        refill(A, EASY)
        assert solver.solve(b, x).method == solve(EASY, subdomains=6).method


@pytest.mark.parametrize("options", [{}, {"pc_msgfem_subdomains": 6}])
def test_frozen_factors_that_cannot_solve_are_renewed(options):
    other = volumes(24, diffusion=islands(24, contrast=1e3), velocity=1e4)
    other = other + 1e-3 * sp.eye_array(24**2, k=200)
    with distributed(EASY) as (A, x, b), ksp_of(A, ksp_type="preonly", **options) as ksp:
        ksp.solve(b, x)
        ksp.getPC().setReusePreconditioner(True)
        with distributed(other) as (B, _, _):
            ksp.setOperators(B)
            ksp.solve(b, x)
        assert residual(other, x, b) < 1e-9


def test_a_null_space_may_follow_a_failed_solve():
    with distributed(SINGULAR) as (A, x, b), destroying(Solver(A, Context())) as solver:
        signs = SIGNS[slice(*b.getOwnershipRange())]
        b.array[:] += signs
        with pytest.raises(cd.ConvergenceError, match="setNullSpace"):
            solver.solve(b, x)
        with destroying(b.duplicate()) as vector:
            vector.array_w[:] = signs / 24
            with destroying(PETSc.NullSpace().create(False, [vector], A.comm)) as space:
                A.setNullSpace(space)
                space.remove(b)
        report = solver.solve(b, x)
        assert residual(SINGULAR, x, b) < 1e-8
        assert report.iterations == 1 and "MUMPS" not in report.method


@pytest.mark.parametrize("transposed", [False, True])
def test_bicg_is_not_accused_of_solving_the_other_system(transposed):
    matrix = volumes(24, velocity=50.0) + 20 * sp.eye_array(24**2)
    options = {"ksp_type": "bicg", "ksp_rtol": 1e-9, "pc_msgfem_subdomains": 6}
    with distributed(matrix) as (A, x, b), ksp_of(A, **options) as ksp:
        (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        assert residual(matrix.T if transposed else matrix, x, b) < 1e-7
