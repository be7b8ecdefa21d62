"""hypre's BoomerAMG, which takes the coarse levels of multigrid if the user has options for it."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.runtime.arrays import applied_once, layout_of
from cdmsgfem.runtime.parallel import collective, comm_of, destroying


class BoomerAmg(Method):
    """A V-cycle. The user's options under ``pc_msgfem_amg_`` override ours."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._cycles: list[PETSc.PC] = []
        self._prefix = context.prefix + "amg_"

    def _update(self, operator: Operator, settings: Settings) -> None:
        if not PETSc.Sys.hasExternalPackage("hypre"):
            raise InputError(
                f"The options under {self._prefix} are for hypre, which this PETSc lacks: leave "
                "them out, or use the PETSc of conda-forge."
            )
        self._set_up(operator.matrix)
        self._given, self._layout = database.under(self._prefix), layout_of(operator.matrix)

    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """Bᵀ gets a cycle of its own, since hypre's transposed one falls back on Jacobi's."""
        if transposed and len(self._cycles) == 1:
            with (
                destroying(self._cycles[0].getOperators()[1].transpose(PETSc.Mat())) as flipped,
                database.lent(self._prefix, self._given),
            ):
                self._set_up(flipped)
        applied_once(self._cycles[transposed].apply, r, x, self._layout)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._cycles[0].view(viewer)

    def destroy(self) -> None:
        while self._cycles:
            self._cycles.pop().destroy()

    def _set_up(self, matrix: PETSc.Mat) -> None:
        ours = {f"pc_hypre_boomeramg_{name}": value for name, value in tuning.BOOMERAMG.items()}
        given = database.names(self._prefix)
        unset = {name: value for name, value in ours.items() if name.lower() not in given}
        with (
            self.context.clock("multigrid"),
            database.lent(self._prefix, unset),
            without_subnormals(),
            collective(comm_of(matrix)),
        ):
            self._cycles.append(pc := PETSc.PC().create(matrix.comm))
            pc.setOptionsPrefix(self._prefix)
            pc.setOperators(matrix)
            pc.setType("hypre")
            pc.setFromOptions()
            pc.setUp()
        # Left alone, PETSc would set it up again whenever the matrix has changed.
        pc.setReusePreconditioner(True)
