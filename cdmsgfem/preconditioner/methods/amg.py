"""Algebraic multigrid: one V-cycle of hypre's BoomerAMG."""

from __future__ import annotations

from petsc4py import PETSc

from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.runtime.parallel import collective, comm_of, destroying


def has_hypre() -> bool:
    """Whether this PETSc can run BoomerAMG."""
    return PETSc.Sys.hasExternalPackage("hypre")


class Multigrid(Method):
    """The user's options under ``pc_msgfem_amg_`` override ours."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._cycles: dict[bool, PETSc.PC] = {}

    def _update(self, operator: Operator, settings: Settings) -> None:
        self.destroy()
        operator.release_rows()
        self._operator, self.subdomains = operator, operator.matrix.comm.size
        self._set_up(operator.matrix, transposed=False)
        self._given = database.under(self.context.prefix + "amg_")

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._cycles[False].apply(r, x)

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """A cycle for Bᵀ. hypre's own transposed cycle would fall back on Jacobi's smoother."""
        if True not in self._cycles:
            with (
                destroying(self._operator.matrix.transpose(PETSc.Mat())) as flipped,
                database.lent(self.context.prefix + "amg_", self._given),
            ):
                self._set_up(flipped, transposed=True)
        self._cycles[True].apply(r, x)

    def __str__(self) -> str:
        return "algebraic multigrid by BoomerAMG"

    def view(self, viewer: PETSc.Viewer) -> None:
        self._cycles[False].view(viewer)

    def destroy(self) -> None:
        while self._cycles:
            self._cycles.popitem()[1].destroy()

    def _set_up(self, matrix: PETSc.Mat, transposed: bool) -> None:
        prefix = self.context.prefix + "amg_"
        ours = {f"pc_hypre_boomeramg_{name}": value for name, value in tuning.BOOMERAMG.items()}
        unset = {name: ours[name] for name in ours.keys() - database.names(prefix)}
        with (
            self.context.clock("multigrid"),
            database.lent(prefix, unset),
            without_subnormals(),
            collective(comm_of(matrix)),
        ):
            self._cycles[transposed] = pc = PETSc.PC().create(matrix.comm)
            pc.setOptionsPrefix(prefix)
            pc.setOperators(matrix)
            pc.setType("hypre")
            pc.setFromOptions()
            pc.setUp()
        # Left alone, PETSc would set it up again whenever the matrix has changed.
        pc.setReusePreconditioner(True)
