"""Factorisations of a subdomain's matrices, by PETSc."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.blocks import Blocks
from cdmsgfem.preconditioner.settings import Settings

# PETSc's own test for a zero pivot is absolute, and so would depend on the equation's units.
ZERO_PIVOT = 1e-300
# An exact factorisation with a larger backward error is made again, with pivoting.
BACKWARD_ERROR = 1e-9
# From this many unknowns on, MUMPS factorises a subdomain faster than PETSc's own LU.
FRONTAL_FROM = {2: 60_000, 3: 3_000}


class Factor:
    """The LU factors of a sequential matrix, or its ILU factors of level ``fill``.

    PETSc's block LU is the fastest on small matrices, but does not pivot. MUMPS takes over where
    that goes wrong, and where the fronts are wide enough to gain from BLAS (``frontal``).
    With a ``prefix``, the user's PETSc options have the last word.
    """

    def __init__(
        self,
        blocks: Blocks,
        *,
        fill: int | None = None,
        frontal: bool = False,
        prefix: str | None = None,
    ) -> None:
        matrix = blocks.to_petsc()
        self.size, self.frontal = matrix.getSize()[0], frontal
        attempts = [] if frontal and fill is None else ["petsc"]
        try:
            for package in [*attempts, "mumps"]:
                self.pc = _configured(matrix, package, fill, prefix)
                if _succeeds(self.pc, matrix):
                    self._forget_matrix()
                    return
                self.pc.destroy()
        finally:
            matrix.destroy()
        raise ConvergenceError(
            "A local factorisation failed, even with pivoting: the problem is singular on a "
            "subdomain. Look for a region with neither diffusion nor reaction that the wind "
            "does not cross."
        )

    def solve(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """B⁻¹ or B⁻ᵀ times each column."""
        result = np.empty(columns.shape, order="F")
        given, wanted = _dense(np.asfortranarray(columns)), _dense(result)
        (self.pc.matApplyTranspose if transposed else self.pc.matApply)(given, wanted)
        given.destroy()
        wanted.destroy()
        return result

    def bytes(self) -> float:
        """The memory of the factors."""
        if self.pc.getType() not in ("lu", "ilu"):
            return 0.0
        factors = self.pc.getFactorMatrix()
        entries = factors.getInfo()["nz_used"]
        factors.destroy()
        return 8.0 * entries

    def destroy(self) -> None:
        self.pc.destroy()

    def _forget_matrix(self) -> None:
        if self.pc.getType() in ("lu", "ilu"):
            nothing = PETSc.Mat().createConstantDiagonal(self.size, 1.0, comm=PETSc.COMM_SELF)
            self.pc.setReusePreconditioner(True)
            self.pc.setOperators(nothing)
            nothing.destroy()


def interior_factor(
    local: Blocks, interior: int, settings: Settings, prefix: str | None = None
) -> Factor:
    """The factors of B on a subdomain's first ``interior`` nodes."""
    frontal = local.block_size * interior >= FRONTAL_FROM[settings.dimension]
    return Factor(local[:interior, :interior], fill=settings.fill, frontal=frontal, prefix=prefix)


def _configured(matrix: PETSc.Mat, package: str, fill: int | None, prefix: str | None) -> PETSc.PC:
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(matrix)
    incomplete = fill is not None and package == "petsc"
    pc.setType("ilu" if incomplete else "lu")
    pc.setFactorSolverType(package)
    if package == "petsc":
        pc.setFactorOrdering("rcm" if incomplete else "nd")
        pc.setFactorPivot(ZERO_PIVOT)
        pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
    if incomplete:
        pc.setFactorLevels(fill)
    if prefix is not None:
        pc.setOptionsPrefix(prefix)
        pc.setFromOptions()
    if pc.getType() == "lu" and pc.getFactorSolverType() == "mumps":
        controls = {15: -matrix.getBlockSize()} if matrix.getBlockSize() > 1 else {}
        control_mumps(pc, controls | {7: 5, 14: 60})
    return pc


def control_mumps(pc: PETSc.PC, controls: dict[int, int]) -> None:
    """Set MUMPS's ICNTL values, ahead of the factorisation."""
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    for number, value in controls.items():
        factors.setMumpsIcntl(number, value)
    factors.destroy()


def _succeeds(pc: PETSc.PC, matrix: PETSc.Mat) -> bool:
    """Factorise, and try one solve: PETSc reports many failures only as wrong numbers."""
    try:
        pc.setUp()
    except PETSc.Error as error:
        if error.ierr in (71, 73):  # a zero pivot, or no diagonal entry
            return False
        raise
    if pc.getFailedReason():
        return False
    x, b = matrix.createVecs()
    residual = b.duplicate()
    x.array_w[:] = 1.5 + np.cos(np.arange(x.getSize()))
    matrix.mult(x, b)
    pc.apply(b, x)
    matrix.mult(x, residual)
    error, scale = np.abs(residual.array_r - b.array_r).max(), np.abs(b.array_r).max()
    for vector in (x, b, residual):
        vector.destroy()
    return bool(error <= (BACKWARD_ERROR if pc.getType() == "lu" else 1e3) * scale)


def _dense(columns: np.ndarray) -> PETSc.Mat:
    flat = columns.reshape(-1, order="F")
    return PETSc.Mat().createDense(columns.shape, array=flat, comm=PETSc.COMM_SELF)
