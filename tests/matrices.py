"""Finite volume matrices from SciPy, for tests of the solver that need no form compiled."""

from contextlib import ExitStack, contextmanager
from functools import reduce

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import cdmsgfem as cd
from cdmsgfem.driver.solver import Solver
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.runtime.parallel import destroying


def volumes(n, dimension=2, diffusion=1.0, velocity=0.0, walls=True):
    """Harmonic means and upwinding on nᵈ cells of unit size, in a vortex round the last axis."""
    shape, matrix = (n,) * dimension, 0
    A = np.broadcast_to(diffusion, shape).ravel()
    x = (np.indices(shape).reshape(dimension, -1) + 0.5) / n
    for axis in range(dimension):
        pick = [sp.eye_array(n - 1, n, k=k) for k in (0, 1)]
        left, right = (
            reduce(sp.kron, [side if a == axis else sp.eye_array(n) for a in range(dimension)])
            for side in pick
        )
        jump, face = right - left, np.pi * (left + right) @ x.T / 2
        speed = velocity * (1, -1, 0)[axis] * np.sin(face[:, axis]) * np.cos(face[:, 1 - axis % 2])
        upwind = sp.diags_array(speed.clip(0)) @ left + sp.diags_array(speed.clip(None, 0)) @ right
        matrix += jump.T @ (sp.diags_array(2 / ((left + right) @ (1 / A))) @ jump - upwind)
    return sp.csr_array(
        matrix + sp.diags_array(2 * walls * A * (np.abs(x - 0.5).max(0) > 0.5 - 1 / n))
    )


def islands(n, dimension=2, contrast=1e7, period=8):
    """Conducting cubes that touch neither each other nor the walls."""
    inside = np.isin(np.indices((n,) * dimension) % period, range(2, period - 1)).all(axis=0)
    return np.where(inside, contrast, 1.0)


@contextmanager
def distributed(matrix, block=1):
    """The PETSc matrix, a vector for x, and a right-hand side."""
    comm = MPI.COMM_WORLD
    ends = block * (matrix.shape[0] // block * np.arange(comm.size + 1) // comm.size)
    rows = sp.csr_array(matrix)[ends[comm.rank] : ends[comm.rank + 1]]
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    with ExitStack() as cleanup:
        A = PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=comm)
        A, x, b = (cleanup.enter_context(destroying(item)) for item in (A, *A.createVecs()))
        b.array_w[:] = 2 + np.cos(np.arange(*b.getOwnershipRange()))
        yield A, x, b


def whole(vector):
    return np.concatenate(MPI.COMM_WORLD.allgather(vector.array_r))


def residual(matrix, x, b):
    """The relative residual by SciPy's own product."""
    return np.linalg.norm(matrix @ whole(x) - whole(b)) / np.linalg.norm(whole(b))


def solve(matrix, rtol=1e-8, **options):
    """The report of a solve whose residual has been checked."""
    with (
        distributed(matrix) as (A, x, b),
        destroying(Solver(A, Context(), cd.Options(**options), rtol)) as solver,
    ):
        report = solver.solve(b, x)
        assert residual(matrix, x, b) < 1.1 * rtol
    return report


@contextmanager
def ksp_of(A, P=None, **entries):
    """A KSP with our PC, from options alone."""
    entries = {"pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM"} | entries
    database = PETSc.Options("mine_")
    with destroying(PETSc.KSP().create(A.comm)) as ksp:
        ksp.setOptionsPrefix("mine_")
        ksp.setOperators(A, P)
        try:
            for name, value in entries.items():
                database[name] = value
            ksp.setFromOptions()
        finally:
            for name in entries:
                database.delValue(name)
        yield ksp
