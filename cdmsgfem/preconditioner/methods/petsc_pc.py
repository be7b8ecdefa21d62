"""The rungs of the strategy that are PETSc's own preconditioners, on the matrix as it is stored."""

from __future__ import annotations

from petsc4py import PETSc

from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.preconditioner.sparse.petsc_lu import ZERO_PIVOT, control_mumps
from cdmsgfem.runtime.limits import spare_memory
from cdmsgfem.runtime.parallel import anywhere

PREFIX = "cdmsgfem_stock_"
DIRECT_SHARE_OF_MEMORY = 0.6


class PetscPC:
    """A PETSc PC that stands in for ``TwoLevelSchwarz``. Takes over the PC, which has been set up."""

    coarse_dimension = 0

    def __init__(self, pc: PETSc.PC, name: str, subdomains: int) -> None:
        self._pc, self._name, self.subdomains = pc, name, subdomains
        self.failed = anywhere(pc.comm.tompi4py(), pc.getFailedReason())

    def __str__(self) -> str:
        return self._name

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.apply(r, x)

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.applyTranspose(r, x)

    def view_details(self, viewer: PETSc.Viewer) -> None:
        self._pc.view(viewer)

    def destroy(self) -> None:
        self._pc.destroy()


def block_jacobi(matrix: PETSc.Mat) -> PetscPC:
    """ILU(0) on one block per rank: the cheapest thing to try."""
    pc = _created(matrix, "bjacobi")
    with database.lent(PREFIX, {"sub_pc_type": "ilu", "sub_pc_factor_zeropivot": ZERO_PIVOT}):
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
    return PetscPC(pc, "one level, ILU(0)", matrix.comm.size)


def direct(matrix: PETSc.Mat, block_size: int) -> PetscPC:
    """MUMPS on the whole matrix. It fails, rather than exceed its share of the memory."""
    pc = _created(matrix, "lu")
    pc.setFactorSolverType("mumps")
    megabytes = DIRECT_SHARE_OF_MEMORY * spare_memory(matrix.comm.tompi4py()) / 1e6
    control_mumps(pc, block_size, {23: max(int(megabytes), 1)})
    with without_subnormals():
        pc.setUp()
    return PetscPC(pc, "direct solve by MUMPS", 1)


def _created(matrix: PETSc.Mat, kind: str) -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(matrix)
    pc.setType(kind)
    return pc
