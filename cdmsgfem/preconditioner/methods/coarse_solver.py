"""Solvers for coarse matrices.

MUMPS analyses a matrix on one rank. The Schur method has no such step, and hands an ever smaller
interface to ever fewer ranks, so it takes the large ones.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.methods.direct import Direct
from cdmsgfem.preconditioner.methods.schur import Schur
from cdmsgfem.preconditioner.settings import Factoring, Overlap, Settings
from cdmsgfem.preconditioner.sparse.block_lu import Dropping, OverBudget, TinyPivot
from cdmsgfem.preconditioner.sparse.petsc_lu import direct_solver
from cdmsgfem.runtime.arrays import applied_once, layout_of
from cdmsgfem.runtime.parallel import collective, comm_of, together

# Tiny subdomains can give dependent vectors, whose pivots are set aside.
NULL_PIVOT = 1e-13


def coarsest_size(ranks: int) -> int:
    """Multigrid solves a level of up to so many unknowns by exact factors."""
    return max(tuning.COARSEST, tuning.COARSEST_PER_RANK * ranks)


def for_coarsest_level(coarse: PETSc.Mat, fine: PETSc.Mat) -> Method:
    """Nearly exact factors, within a budget that suits the finest matrix. Collective."""
    with collective(comm_of(coarse)):
        share = fine.getInfo()["nz_used"] / max(coarse.getInfo()["nz_used"], 1)
    is_small = coarse.getSize()[0] <= coarsest_size(coarse.comm.size)
    work = math.inf if is_small else tuning.MOST_COARSE_PRODUCTS * share
    return _threshold_factors(coarse, Dropping(tuning.COARSE_TOLERANCE, work=work))


def for_subdomains(coarse: PETSc.Mat, prefix: str) -> Method:
    """The solver for ZᵀBZ. The user's options under the prefix ask for PETSc's. Collective."""
    comm, size = comm_of(coarse), coarse.getSize()[0]
    if size > tuning.EXACT_UP_TO and not database.names(prefix):
        with suppress(TinyPivot, OverBudget), together(comm):
            ours = _threshold_factors(coarse, Dropping(tuning.LARGE_COARSE_TOLERANCE, single=True))
            if _error_on_trial(ours, coarse) <= tuning.COARSE_ACCURACY:
                return ours
            ours.destroy()
    ksp = direct_solver(coarse, prefix, null_pivot=NULL_PIVOT)
    if ksp is None:
        raise ConvergenceError(
            f"The factorisation of the coarse matrix, of size {size:,}, failed. "
            "Make it smaller: use fewer subdomains, or fewer coarse vectors in each."
        )
    return Direct(Context(), ksp)


def _threshold_factors(matrix: PETSc.Mat, dropping: Dropping) -> Schur:
    solver, factoring = Schur(Context()), Factoring(dropping, tile=tuning.TILE_UNKNOWNS)
    try:
        settings = Settings("schur", Overlap(matrix.comm.size), factoring)
        solver.update(Operator(matrix, 1, None), settings)
    except BaseException:
        solver.destroy()
        raise
    return solver


def _error_on_trial(solver: Method, matrix: PETSc.Mat) -> float:
    """The largest error in a solve whose answer is known, and is about 1."""
    answer = 1 + np.random.default_rng(0).random(matrix.getLocalSize()[0])
    (load, x), comm = np.empty((2, len(answer))), comm_of(matrix)
    with collective(comm):
        applied_once(matrix.mult, answer, load, layout_of(matrix))
        solver.apply(load, x)
    return comm.allreduce(np.nan_to_num(np.abs(x - answer), nan=np.inf).max(initial=0), op=max)
