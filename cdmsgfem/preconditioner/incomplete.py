"""One level of incomplete factors, with one subdomain per rank: the cheapest thing to try."""

from __future__ import annotations

from petsc4py import PETSc

from cdmsgfem.parallel import anywhere
from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.petsc_lu import ZERO_PIVOT
from cdmsgfem.preconditioner.rows import Rows

PREFIX = "cdmsgfem_incomplete_"


class Incomplete:
    """PETSc's restricted additive Schwarz method with block ILU(fill), or block Jacobi for 0."""

    coarse_dimension = 0

    def __init__(self, matrix: PETSc.Mat, rows: Rows | None, fill: int) -> None:
        comm = matrix.comm.tompi4py()
        self.subdomains, self._fill = comm.size, fill
        blocked = _blocked(rows) if rows and rows.blocks.block_size > 1 else None
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(PREFIX)
        self._pc.setOperators(blocked or matrix)
        self._pc.setType("asm" if fill and comm.size > 1 else "bjacobi")
        self._pc.setASMOverlap(max(fill // 2, 1))
        inner = {
            "sub_pc_type": "ilu",
            "sub_pc_factor_levels": fill,
            "sub_pc_factor_mat_ordering_type": "rcm" if fill else "natural",
            "sub_pc_factor_zeropivot": ZERO_PIVOT,
        }
        with database.lent(PREFIX, inner):
            self._pc.setFromOptions()
            self._pc.setUp()
            self._pc.setUpOnBlocks()
        self.failed = anywhere(comm, self._pc.getFailedReason())
        if blocked:
            blocked.destroy()

    def __str__(self) -> str:
        return f"one level, ILU({self._fill})"

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.apply(r, x)

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.applyTranspose(r, x)

    def view_details(self, viewer: PETSc.Viewer) -> None:
        self._pc.view(viewer)

    def destroy(self) -> None:
        self._pc.destroy()


def _blocked(rows: Rows) -> PETSc.Mat:
    index, size = rows.blocks.index, rows.blocks.block_size
    csr = (
        index.indptr.astype(PETSc.IntType),
        index.indices.astype(PETSc.IntType),
        rows.blocks.entries().ravel(),
    )
    shape = (size * rows.owned, PETSc.DETERMINE)
    return PETSc.Mat().createBAIJ((shape, shape), size, csr=csr, comm=rows.comm)
