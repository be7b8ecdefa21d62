"""MUMPS on the whole matrix: the last resort, and the method for saddle points."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.petsc_lu import direct_solver
from cdmsgfem.runtime.arrays import applied_once, layout_of
from cdmsgfem.runtime.limits import spare_memory
from cdmsgfem.runtime.parallel import comm_of


class Direct(Method):
    """x = B⁻¹r. It fails, rather than exceed its share of the memory."""

    subdomains = 1

    def __init__(self, context: Context, ksp: PETSc.KSP | None = None) -> None:
        super().__init__(context)
        self._ksp = ksp
        if ksp:
            self._layout = layout_of(ksp.getOperators()[0])

    def _update(self, operator: Operator, settings: Settings) -> None:
        self.destroy()
        operator.release_rows()
        self._layout = layout_of(operator.matrix)
        megabytes = tuning.SHARE_OF_MEMORY * spare_memory(comm_of(operator.matrix)) / 1e6
        with self.context.clock("direct factors"):
            controls = {23: max(int(megabytes), 1)}
            self._ksp = direct_solver(
                operator.matrix, block_size=operator.block_size, controls=controls
            )
        if self._ksp is None:
            raise ConvergenceError(
                "MUMPS failed too: the matrix is singular, or its factors do not fit in memory."
            )

    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        assert self._ksp is not None
        applied_once(
            self._ksp.solveTranspose if transposed else self._ksp.solve, r, x, self._layout
        )

    def __str__(self) -> str:
        return "direct solve by MUMPS"

    def view(self, viewer: PETSc.Viewer) -> None:
        assert self._ksp is not None
        self._ksp.view(viewer)

    def destroy(self) -> None:
        if self._ksp:
            self._ksp.destroy()
        self._ksp = None
