"""MSGFEM as a PETSc preconditioner, in solvers that are not ours."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from model_problem import Model, distance, in_database, largest
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

import cdmsgfem as cd
from cdmsgfem.runtime.parallel import destroying

OURS = {"pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM", "pc_msgfem_subdomains": 6}
OURS |= {"ksp_type": "gmres", "ksp_rtol": 1e-10}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def stencil(n=24, block=1, one_sided=False):
    """Upwind differences; ``one_sided`` adds entries whose mirror images are not stored."""
    line = sp.diags_array([-1.5, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    if one_sided:
        line = line + sp.diags_array([-0.2, 0.2], offsets=[-2, 0], shape=(n, n))
    return sp.csr_array(sp.kron(sp.kronsum(line, line), np.eye(block) + 0.1))


@pytest.fixture
def keep():
    with ExitStack() as stack:
        yield lambda item: stack.enter_context(destroying(item))


@pytest.fixture
def distributed(keep, comm):
    def build(matrix, kind="aij", block=1, tell=True):
        ends = block * (matrix.shape[0] // block * np.arange(comm.size + 1) // comm.size)
        rows = matrix[ends[comm.rank] : ends[comm.rank + 1]]
        size, csr = (rows.shape,) * 2, (rows.indptr, rows.indices, rows.data)
        aij = keep(PETSc.Mat().createAIJ(size, block if tell else None, csr=csr, comm=comm))
        return aij if kind == "aij" else keep(aij.convert(kind, PETSc.Mat()))

    return build


@pytest.fixture
def solver(keep):
    def build(matrix, **entries):
        ksp = keep(PETSc.KSP().create(matrix.comm))
        ksp.setOptionsPrefix("mine_")
        ksp.setOperators(matrix)
        with in_database(**{f"mine_{name}": value for name, value in (OURS | entries).items()}):
            ksp.setFromOptions()
        return ksp

    return build


def error(ksp, matrix, transposed=False):
    """The distance of the KSP's solution from SciPy's."""
    x, b = ksp.getOperators()[0].createVecs()
    load, mine = 2 + np.cos(np.arange(matrix.shape[0])), slice(*b.getOwnershipRange())
    with destroying(x), destroying(b):
        b.array_w[:] = load[mine]
        (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        assert ksp.getConvergedReason() > 0
        exact = spsolve(sp.csc_array(matrix.T if transposed else matrix), load)
        return largest(x.array_r - exact[mine]) / np.abs(exact).max()


def described(ksp, folder):
    with destroying(PETSc.Viewer().createASCII(str(folder / "view"), comm=ksp.comm)) as viewer:
        ksp.view(viewer)
    MPI.COMM_WORLD.barrier()
    return (folder / "view").read_text()


@pytest.mark.mpi
def test_in_dolfinx_linear_problem():
    model = Model(family="DG")
    problem = petsc.LinearProblem(model.a, model.L, petsc_options=OURS, petsc_options_prefix="dg_")
    for model.c.value in (0.0, 5.0):
        assert model.error(problem.solve()) < 1e-7
        assert problem.solver.getIterationNumber() <= 25
    assert problem.solver.getPC().getPythonContext().subdomains == 6


@pytest.mark.mpi
def test_in_a_newton_solve():
    model = Model()
    u, results = fem.Function(model.V), []
    F = ufl.action(model.a, u) + u**3 * model.test * ufl.dx - model.L
    for options in (OURS, LU):
        u.x.array[:] = 0
        options = options | {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
        problem = petsc.NonlinearProblem(
            F, u, bcs=model.bcs, petsc_options=options, petsc_options_prefix="newton_"
        )
        results.append(problem.solve().copy())
        assert problem.solver.getIterationNumber() > 2
    assert distance(*results) < 1e-8


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize(
    ("kind", "block", "tell"),
    [
        ("aij", 1, False),
        pytest.param("aij", 3, False, marks=pytest.mark.mpi),
        ("aij", 3, True),
        pytest.param("baij", 3, True, marks=pytest.mark.mpi),
        ("baij", 1, True),
    ],
)
def test_in_a_bare_ksp(distributed, solver, kind, block, tell, one_sided):
    matrix = stencil(24, block, one_sided)
    ksp = solver(distributed(matrix, kind, block, tell))
    for transposed in (False, True):
        assert error(ksp, matrix, transposed) < 1e-7
        assert ksp.getIterationNumber() <= 25


@pytest.mark.mpi
def test_apply_transpose_is_the_transpose(distributed, solver, keep):
    matrix = distributed(stencil())
    pc = solver(matrix).getPC()
    x, y, image = (keep(matrix.createVecRight()) for _ in range(3))
    k = np.arange(*x.getOwnershipRange())
    x.array_w[:], y.array_w[:] = np.sin(k), np.cos(k**2)
    pc.apply(x, image)
    forward = image.dot(y)
    pc.applyTranspose(y, image)
    assert image.dot(x) == pytest.approx(forward, rel=1e-6)


def test_options_and_view(distributed, solver, shared_path):
    matrix = stencil()
    entries = {"overlap": 3, "eigenvectors": 2, "sub_pc_type": "ilu", "coarse_pc_type": "svd"}
    ksp = solver(distributed(matrix), **{f"pc_msgfem_{k}": v for k, v in entries.items()})
    assert "not set up" in described(ksp, shared_path)
    assert error(ksp, matrix) < 1e-7
    text = described(ksp, shared_path)
    for part in ("subdomains 6, coarse dimension 12", "overlap 3", "sub_): ilu", "type: svd"):
        assert part in text
    assert not [name for name in PETSc.Options().getAll() if name.startswith("mine_")]


def test_the_eigensolver_takes_options(distributed, solver, shared_path):
    matrix, view = stencil(), shared_path / "eps"
    entries = {"eigensolver": "mixed", "eps_view": f":{view}", "eps_tol": 3e-7}
    entries["st_pc_factor_mat_solver_type"] = "mumps"
    entries["st_ksp_type"] = "richardson"
    ksp = solver(distributed(matrix), **{f"pc_msgfem_{k}": v for k, v in entries.items()})
    assert error(ksp, matrix) < 1e-7
    assert "tolerance: 3e-07" in view.read_text() and "type: richardson" in view.read_text()


def test_changed_operators(distributed, solver):
    matrix = stencil()
    operator = distributed(matrix)
    ksp = solver(operator)
    assert error(ksp, matrix) < 1e-7
    operator.shift(1.0)
    assert error(ksp, matrix + sp.eye_array(24**2)) < 1e-7
    for other in (stencil(one_sided=True), 2 * stencil(one_sided=True)):
        ksp.setOperators(distributed(other))
        assert error(ksp, other) < 1e-7
    ksp.reset()
    ksp.setOperators(distributed(stencil(15, 2), block=2))
    assert error(ksp, stencil(15, 2)) < 1e-7


def test_reuse_freezes_the_preconditioner(distributed, solver, keep):
    operator = distributed(stencil())
    pc = solver(operator).getPC()
    r, before, after = (keep(operator.createVecRight()) for _ in range(3))
    r.set(1.0)
    pc.apply(r, before)
    pc.setReusePreconditioner(True)
    operator.scale(1.5)
    pc.apply(r, after)
    assert 1.5 * after.array_r != pytest.approx(before.array_r, rel=1e-2)
    pc.setReusePreconditioner(False)
    pc.apply(r, after)
    assert 1.5 * after.array_r == pytest.approx(before.array_r, rel=1e-5)


@pytest.mark.parametrize("factor", [1.5, 4.0, 100.0])
def test_a_frozen_preconditioner_still_serves(distributed, solver, factor):
    operator = distributed(stencil())
    ksp = solver(operator)
    assert error(ksp, stencil()) < 1e-7
    fresh = ksp.getIterationNumber()
    ksp.getPC().setReusePreconditioner(True)
    operator.scale(factor)
    assert error(ksp, factor * stencil()) < 1e-7
    assert ksp.getIterationNumber() <= 3 * fresh


class Identity:
    def mult(self, matrix, x, y):
        x.copy(y)


@pytest.mark.mpi
def test_a_matrix_free_operator_is_refused(solver, keep, comm):
    ksp = solver(keep(PETSc.Mat().createPython((9, 9), Identity(), comm=comm)))
    with pytest.raises((PETSc.Error, cd.InputError)) as caught:
        ksp.setUp()
    cause = caught.value.__cause__ or caught.value
    assert isinstance(cause, cd.InputError) and "Matrix-free" in str(cause)
