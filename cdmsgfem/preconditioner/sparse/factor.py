"""The cheapest factorisation of a local matrix that passes a trial solve."""

from __future__ import annotations

import numpy as np

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.sparse.block_lu import BlockLU
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.preconditioner.sparse.petsc_lu import PetscLU

Factor = BlockLU | PetscLU

# Exact factors must keep this backward error, and in single precision this forward error.
BACKWARD_ERROR = 1e-9
FORWARD_ERROR = 1e-3
# Incomplete factors count as unstable beyond this backward error.
BLOW_UP = 1e3
# From this many blocks in a row of L on, MUMPS's dense fronts are faster than our rows.
FRONTAL_FROM, SCALAR_FRONTAL_FROM = 250, 100


def factorise(
    matrix: BlockMatrix,
    nodes: int,
    *,
    fill: int | None = None,
    single: bool = False,
    prefix: str | None = None,
    pivoting: bool = True,
) -> Factor:
    """The factors of a matrix on its first ``nodes`` nodes: incomplete of level ``fill``, or exact.

    We try our own block LU, in single precision if that is allowed and then in double, or with a
    ``prefix`` the user's PETSc options. None of those pivots, so MUMPS is the last resort.
    """
    trial = _Trial(matrix, nodes)
    if prefix is not None:
        chosen = PetscLU(matrix[:nodes, :nodes], fill, prefix)
        if chosen.factorise() and trial.passes(chosen, chosen.is_exact):
            return chosen
        chosen.destroy()
    else:
        ours = BlockLU(matrix, nodes, fill)
        longest = FRONTAL_FROM if matrix.block_size > 1 else SCALAR_FRONTAL_FROM
        if fill is not None or ours.row_length() < longest:
            for rounded in (True, False) if single else (False,):
                if ours.factorise(matrix, rounded) and trial.passes(ours, fill is None, rounded):
                    return ours
        del ours
    if pivoting:
        mumps = PetscLU(matrix[:nodes, :nodes])
        if mumps.factorise() and trial.passes(mumps, exact=True):
            return mumps
        mumps.destroy()
    raise ConvergenceError(
        "A local factorisation failed, even with pivoting: the problem is singular on a "
        "subdomain. Look for a region with neither diffusion nor reaction that the wind "
        "does not cross."
    )


class _Trial:
    """A solve with a known answer. Many failures show only as wrong numbers."""

    def __init__(self, matrix: BlockMatrix, nodes: int) -> None:
        self._matrix = matrix
        self._answer = 1.0 + np.arange(nodes * matrix.block_size) % 7 / 7
        self._load = self._times(self._answer)

    def passes(self, factor: Factor, exact: bool, rounded: bool = False) -> bool:
        error = np.empty_like(self._load)
        factor.solve(self._load, error)
        with np.errstate(all="ignore"):
            error -= self._answer
            if exact and rounded:
                return bool(np.abs(error).max() <= FORWARD_ERROR)
            allowed = (BACKWARD_ERROR if exact else BLOW_UP) * np.abs(self._load).max()
            return bool(np.abs(self._times(error)).max() <= allowed)

    def _times(self, x: np.ndarray) -> np.ndarray:
        return self._matrix.times(x)[: len(x)]
