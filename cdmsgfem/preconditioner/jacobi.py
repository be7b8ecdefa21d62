"""Block Jacobi with ILU(0) on the matrix as it is stored: the cheapest thing to try."""

from __future__ import annotations

from petsc4py import PETSc

from cdmsgfem.parallel import anywhere
from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.petsc_lu import ZERO_PIVOT

PREFIX = "cdmsgfem_jacobi_"


class BlockJacobi:
    """One block per rank. It stands in for ``Hybrid``."""

    coarse_dimension = 0

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.subdomains = matrix.comm.size
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(PREFIX)
        self._pc.setOperators(matrix)
        self._pc.setType("bjacobi")
        with database.lent(PREFIX, {"sub_pc_type": "ilu", "sub_pc_factor_zeropivot": ZERO_PIVOT}):
            self._pc.setFromOptions()
            self._pc.setUp()
            self._pc.setUpOnBlocks()
        self.failed = anywhere(matrix.comm.tompi4py(), self._pc.getFailedReason())

    def __str__(self) -> str:
        return "one level, ILU(0)"

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.apply(r, x)

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.applyTranspose(r, x)

    def view_details(self, viewer: PETSc.Viewer) -> None:
        self._pc.view(viewer)

    def destroy(self) -> None:
        self._pc.destroy()
