"""The paper's eigensolver: Lagrange multipliers keep the eigenvectors harmonic.

With C the interior rows of B on ω*, SLEPc solves

    ⎡P 0⎤ ⎡φ⎤     ⎡M Cᵀ⎤ ⎡φ⎤
    ⎣0 0⎦ ⎣ζ⎦ = μ ⎣C 0 ⎦ ⎣ζ⎦

by Krylov-Schur, with MUMPS's LDLᵀ of the saddle matrix. Each node's φ and ζ form one block, so
that MUMPS eliminates them together and has few pivots to delay.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from slepc4py import SLEPc

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.coarse.eigenproblem import SHIFT, Eigenproblem, RitzSpace, Selection
from cdmsgfem.preconditioner.coarse.workspace import Workspace
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.preconditioner.sparse.petsc_lu import PRIVATE_PREFIX, control_mumps, dense_view
from cdmsgfem.runtime.parallel import destroying

# The tolerance is absolute, since P may have a low rank. Small eigenvalues get a second pass.
TOLERANCE, SMALL = 1e-6, 1e-2
FIRST_BASIS, FEWEST_RESTARTS = 32, 10
# Delayed pivots of the zero block need far more room than MUMPS's analysis foresees.
WORKSPACE_PERCENT = (200, 2000, 20000)


def mixed(
    eigenproblem: Eigenproblem, wanted: Selection, prefix: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The wanted μ, descending, and their eigenvectors."""
    scale = 1 / np.sqrt(eigenproblem.diagonal)
    with ExitStack() as cleanup:
        cleanup.enter_context(without_subnormals())
        left, saddle = (
            cleanup.enter_context(destroying(m)) for m in _scaled_pencil(eigenproblem, scale)
        )
        factorised = _factorised(left, saddle, eigenproblem, wanted, prefix)
        eps = cleanup.enter_context(destroying(factorised))
        x, y = (cleanup.enter_context(destroying(vector)) for vector in saddle.createVecs())

        def harmonic(vectors: np.ndarray) -> np.ndarray:
            """The φ of saddle⁻¹ left vectors, whose range is harmonic."""
            columns = np.array(vectors, order="F")
            with destroying(dense_view(columns)) as view, destroying(left.matMult(view)) as loads:
                eps.getST().getKSP().matSolve(loads, view)
            by_node = columns.reshape(-1, 2, eigenproblem.matrix.block_size, columns.shape[1])
            return by_node[:, 0].reshape(eigenproblem.size, -1)

        random, size = np.random.default_rng(0), int(x.getSize())
        x.array_w[:] = random.standard_normal(size)
        eps.getST().apply(x, y)
        if not y.array_r.any():
            return np.empty(0), np.empty((eigenproblem.size, 0))
        if _converges(eps, y, wanted):
            # One more product removes what rounding has left of non-harmonic parts.
            basis = harmonic(np.column_stack(list(_eigenvectors(eps, x, y))))
        else:  # the operator has a low rank, or much of its spectrum is wanted: take its range
            basis = harmonic(random.standard_normal((eigenproblem.rim, size)).T)
    space = RitzSpace(eigenproblem, Workspace())
    space.add(np.ascontiguousarray(scale[:, None] * basis))
    mu, coefficients = space.solve()
    count = wanted.among(mu)
    return mu[:count], space.vectors(coefficients[:, :count])


def _scaled_pencil(eigenproblem: Eigenproblem, scale: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Both matrices, scaled so that M has a unit diagonal and C has rows of unit size."""
    D = sp.diags_array(scale)
    E = D @ eigenproblem.energy.to_scipy().tocsr() @ D
    chi = sp.diags_array(np.repeat(eigenproblem.chi, eigenproblem.matrix.block_size))
    P = chi @ E @ chi
    C = eigenproblem.matrix[: eigenproblem.interior, :].to_scipy().tocsr() @ D
    C = sp.diags_array(1 / abs(C).max(axis=1).toarray().ravel()) @ C
    C.resize(E.shape)
    # The rim has no constraint. Its multipliers only fill the blocks, and stay zero.
    idle = sp.diags_array(
        1.0 * (np.arange(eigenproblem.size) >= eigenproblem.size - eigenproblem.rim)
    )
    saddle = sp.block_array([[E + SHIFT * P, C.T], [C, idle]], format="csr")
    left = sp.block_diag([P, 0 * idle], format="csr")
    by_node = np.arange(2 * eigenproblem.size).reshape(2, -1, eigenproblem.matrix.block_size)
    order = by_node.transpose(1, 0, 2).ravel()
    return _to_petsc(left[order][:, order]), _to_petsc(saddle[order][:, order])


def _to_petsc(matrix: sp.csr_array) -> PETSc.Mat:
    matrix.sort_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    result = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def _factorised(
    left: PETSc.Mat,
    saddle: PETSc.Mat,
    eigenproblem: Eigenproblem,
    wanted: Selection,
    prefix: str | None,
) -> SLEPc.EPS:
    for workspace in WORKSPACE_PERCENT:
        eps = SLEPc.EPS().create(PETSc.COMM_SELF)
        eps.setOptionsPrefix(prefix or PRIVATE_PREFIX)
        eps.setOperators(left, saddle)
        # The saddle matrix is indefinite and P is singular: neither is an inner product.
        eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        # More restarts would cost more solves than the whole range does.
        eps.setTolerances(TOLERANCE, max(eigenproblem.rim // FIRST_BASIS, FEWEST_RESTARTS))
        if wanted.count:
            eps.setDimensions(min(wanted.count, eigenproblem.rim))
        else:
            eps.setThreshold(wanted.least_mu)
            eps.setDimensions(ncv=min(FIRST_BASIS, saddle.getSize()[0]))
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.setOperators(saddle)
        pc = ksp.getPC()
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        control_mumps(pc, 2 * eigenproblem.matrix.block_size, {12: 1, 14: workspace})
        if prefix is not None:
            eps.setFromOptions()
        try:
            eps.setUp()
            if not pc.getFailedReason():
                return eps
        except PETSc.Error as error:
            if error.ierr not in (71, 76, 91):  # a zero pivot, or MUMPS's own failure
                eps.destroy()
                raise
        eps.destroy()
    raise ConvergenceError(
        "MUMPS could not factorise a mixed eigenproblem. Use eigensolver='davidson'."
    )


def _converges(eps: SLEPc.EPS, start: PETSc.Vec, wanted: Selection) -> bool:
    try:
        eps.setInitialSpace(start)
        eps.solve()
        found = min(wanted.count or 0, eps.getConverged())
        if found and (last := abs(eps.getEigenvalue(found - 1))) < SMALL:
            eps.setTolerances(TOLERANCE * max(last, 1e-8))
            eps.setInitialSpace(start)
            eps.solve()
    except (PETSc.Error, SystemError):  # the latter is how a failure in LAPACK arrives
        return False
    return eps.getConvergedReason() > 0 and eps.getConverged() > 0


def _eigenvectors(eps: SLEPc.EPS, real: PETSc.Vec, imaginary: PETSc.Vec) -> Iterator[np.ndarray]:
    for k in range(eps.getConverged()):
        eps.getEigenvector(k, real, imaginary)
        yield real.array_r + imaginary.array_r  # rounding can make a double eigenvalue complex
