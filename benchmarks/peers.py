"""The solvers that a user could pick instead, from the assembled matrix to a true residual.

Each runs in FGMRES(100), with subnormal numbers flushed to zero as they are for us.

amf, amf:double   MUMPS in AMF order, in single precision or in double
blr:e             MUMPS in METIS order and single precision, with block low-rank compression to e
mumps[:auto]      MUMPS in double precision, in METIS order or in the one that it picks
asm:k:o[:n]       restricted additive Schwarz of overlap o with block ILU(k) in RCM order, on one
                  block per rank or on our own n blocks
boomer, hypre     BoomerAMG with HMIS and ext+i, or with PETSc's defaults
boomer:aggressive the same as boomer, with one level of aggressive coarsening
hypre:air, air    approximate ideal restriction on block-scaled rows, by hypre or by PyAMG
p-multigrid       block ILU(0) before and after BoomerAMG on the continuous linear elements
gamg[:ilu|plain]  PETSc's aggregation multigrid
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner.decomposition.partition import graph_labels
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.preconditioner.sparse.rows import BlockRows

RTOL = 1e-8
# At a high contrast rounding alone leaves about RTOL, which must not count against a solver.
ACCEPTED = 3e-8
MAX_ITERATIONS = 10_000

TUNING = (
    *("amf", "amf:double", "blr:1e-4", "blr:1e-5", "mumps"),
    *(
        f"asm:{k}:{o}"
        for k, o in [(0, 0), (1, 1), (2, 2), (3, 3), (6, 3), (6, 6), (12, 6), (16, 6), (24, 16)]
    ),
    *("boomer", "boomer:aggressive", "p-multigrid", "hypre", "hypre:air"),
    *("gamg", "gamg:ilu", "gamg:plain"),
)
BY_HYPRE = ("hypre", "boomer", "p-multigrid")
BOOMER = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.5}
AIR = BOOMER | {
    "restriction_type": 1,
    "strong_threshold": 0.25,
    "strongthresholdR": 0.02,
    "P_max": 2,
    "Adroptol": 1e-4,
    "grid_sweeps_down": 0,
    "grid_sweeps_up": 3,
    "postrelax": "F,F,C",
}


def is_available(peer: str) -> bool:
    return not peer.startswith(BY_HYPRE) or PETSc.Sys.hasExternalPackage("hypre")


def solve(
    peer: str, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, block_size: int, P: PETSc.Mat | None
) -> int:
    """Solve, and return the number of iterations. P interpolates from the linear elements."""
    if peer == "air":
        return _air(A, b, x)
    family, *variant = peer.split(":")
    database = PETSc.Options()
    for name, value in _options(family, variant, block_size).items():
        database[name] = value
    ksp = PETSc.KSP().create(A.comm)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(100)
    ksp.setTolerances(rtol=RTOL, atol=0.0, max_it=MAX_ITERATIONS)
    with without_subnormals():
        # Block storage pays for its conversion wherever there is fill.
        blocked = family == "asm" and variant[0] != "0" and block_size > 1
        ksp.setOperators(A.convert("baij", PETSc.Mat()) if blocked else A)
        if peer == "hypre:air":
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_OnScaledRows(A, block_size))
        elif peer == "p-multigrid":
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_OnLinearElements(A, P))
        else:
            ksp.getPC().setFromOptions()
        if family == "asm" and variant[2:]:
            _give_our_blocks(ksp.getPC(), A, int(variant[2]), block_size)
        ksp.solve(b, x)
        iterations = ksp.getIterationNumber()
        if ksp.getConvergedReason() > 0 and true_residual(A, b, x) > ACCEPTED:
            ksp.setInitialGuessNonzero(True)  # the estimate was off
            ksp.setTolerances(rtol=RTOL, max_it=max(iterations // 2, 5))
            ksp.solve(b, x)
            iterations += ksp.getIterationNumber()
    ksp.destroy()
    return iterations


def wants_block_size(peer: str) -> bool:
    """hypre, and we, would take a DG cell's unknowns for so many species, to no good."""
    return not peer.startswith((*BY_HYPRE, "cdmsgfem"))


def true_residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> float:
    r = b.duplicate()
    A.mult(x, r)
    r.axpy(-1.0, b)
    norm = r.norm() / b.norm()
    r.destroy()
    return norm


class _OnScaledRows:
    """hypre's cycle for D⁻¹A, applied to D⁻¹r."""

    def __init__(self, A: PETSc.Mat, size: int) -> None:
        owned = A.getDiagonalBlock().duplicate(copy=True)
        owned.setBlockSize(size)
        blocks, (first, last) = (
            owned.invertBlockDiagonal().reshape(-1, size, size),
            A.getOwnershipRange(),
        )
        count = np.arange(len(blocks) + 1, dtype=PETSc.IntType)
        shape = (last - first, A.getSize()[1])
        rows = sp.bsr_array((blocks, first // size + count[:-1], count), shape).tocsr()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        self._scaling = PETSc.Mat().createAIJ(A.getSizes(), csr=csr, comm=A.comm)
        self._pc, self._load = PETSc.PC().create(A.comm), A.createVecLeft()
        self._pc.setOperators(self._scaling.matMult(A))
        self._pc.setFromOptions()

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._scaling.mult(r, self._load)
        self._pc.apply(self._load, x)


class _OnLinearElements:
    """ILU(0) on each rank, a cycle for PᵀAP, and ILU(0) again. With no P, the cycle is for A."""

    def __init__(self, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        coarse, self._A, self._P = A if P is None else _without_rounding(A.ptap(P)), A, P
        self._smoother, self._cycle = (PETSc.PC().create(A.comm) for _ in range(2))
        self._smoother.setOperators(A)
        self._smoother.setType("bjacobi")
        self._cycle.setOperators(coarse)
        self._cycle.setFromOptions()
        self._fine, self._coarse = A.createVecs(), coarse.createVecs()

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        left, step = self._fine
        self._smoother.apply(r, x)
        for operator in (self._correct if self._P else self._cycle.apply, self._smoother.apply):
            self._A.mult(x, left)
            left.aypx(-1.0, r)
            operator(left, step)
            x.axpy(1.0, step)

    def _correct(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        load, solution = self._coarse
        self._P.multTranspose(r, load)
        self._cycle.apply(load, solution)
        self._P.mult(solution, x)


def _without_rounding(A: PETSc.Mat) -> PETSc.Mat:
    """Less the face terms that have cancelled, which we drop too."""
    starts, columns, values = A.getValuesCSR()
    diagonal = np.repeat(np.abs(A.getDiagonal().array_r), np.diff(starts))
    kept = np.flatnonzero(np.abs(values) >= 1e-13 * diagonal)
    csr = np.searchsorted(kept, starts).astype(starts.dtype), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(A.getSizes(), csr=csr, comm=A.comm)


def _give_our_blocks(pc: PETSc.PC, A: PETSc.Mat, count: int, size: int) -> None:
    rows = BlockRows.of(A, size)
    labels = graph_labels(rows, count)
    nodes = (rows.first + np.argsort(labels, kind="stable")).astype(PETSc.IntType)
    parts = np.split(nodes, np.flatnonzero(np.diff(np.sort(labels))) + 1)
    grown, cores = (
        [PETSc.IS().createBlock(size, part, PETSc.COMM_SELF) for part in parts] for _ in range(2)
    )
    pc.setASMLocalSubdomains(len(parts), grown, cores)


def _options(family: str, variant: list[str], block_size: int) -> dict[str, object]:
    if family in ("mumps", "amf", "blr"):
        order = 2 if family == "amf" else 7 if variant == ["auto"] else 5
        options: dict[str, object] = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options["mat_mumps_icntl_7"] = order
        if block_size > 1:
            options["mat_mumps_icntl_15"] = -block_size
        if family != "mumps" and variant != ["double"]:
            options["pc_precision"] = "single"
        if family == "blr":
            options |= {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": variant[0]}
        return options
    if family == "asm":
        fill, overlap = map(int, variant[:2])
        return {
            **(
                {"pc_type": "asm", "pc_asm_overlap": overlap} if overlap else {"pc_type": "bjacobi"}
            ),
            "sub_pc_type": "ilu",
            "sub_pc_factor_levels": fill,
            "sub_pc_factor_mat_ordering_type": "rcm" if fill else "natural",
        }
    if family == "gamg":
        smoother = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"}
        smoother |= {"mg_levels_ksp_max_it": "1"}
        plain = {"pc_gamg_agg_nsmooths": 0} if variant == ["plain"] else {}
        return {"pc_type": "gamg", **(smoother if variant else {}), **plain}
    tuned = BOOMER if family in ("boomer", "p-multigrid") else AIR if variant else {}
    tuned = tuned | {"agg_nl": 1} if variant == ["aggressive"] else tuned
    return {"pc_type": "hypre", **{f"pc_hypre_boomeramg_{k}": v for k, v in tuned.items()}}


def _air(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> int:
    """PyAMG's approximate ideal restriction, after scaling by the inverse block diagonal."""
    import pyamg

    size = A.getBlockSize()
    starts, columns, values = A.getValuesCSR()  # PyAMG takes only 32-bit indices
    matrix = sp.csr_array((values, columns.astype(np.int32), starts.astype(np.int32)), A.getSize())
    blocks = pyamg.util.utils.get_block_diag(matrix, size, inv_flag=True)
    count = np.arange(len(blocks) + 1, dtype=np.int32)
    scaling = sp.bsr_array((blocks, count[:-1], count)).tocsr()
    cycle = pyamg.air_solver(scaling @ matrix).aspreconditioner()
    norms: list[float] = []
    x.array_w[:], _ = pyamg.krylov.fgmres(
        matrix,
        b.array_r,
        tol=RTOL,
        restart=100,
        maxiter=MAX_ITERATIONS // 100,
        M=sp.linalg.LinearOperator(matrix.shape, lambda r: cycle @ (scaling @ r), dtype=float),
        residuals=norms,
    )
    return len(norms) - 1
