"""The solvers that a user could pick instead, from the assembled matrix to a true residual."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

RTOL = 1e-8
MAX_ITERATIONS = 10_000

# "asm:k:o" is GMRES(100) with restricted additive Schwarz of overlap o and block ILU(k).
TUNING = (
    *("mumps", "mumps:auto"),
    *(
        f"asm:{k}:{o}"
        for k, o in [(0, 0), (1, 1), (2, 1), (4, 2), (6, 3), (8, 4), (12, 6), (16, 6), (24, 16)]
    ),
    *("gamg", "gamg:ilu", "gamg:plain", "hypre", "hypre:air"),
)


def is_available(peer: str) -> bool:
    return not peer.startswith("hypre") or PETSc.Sys.hasExternalPackage("hypre")


def solve(peer: str, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> int:
    """Solve, and return the number of iterations. A has its block size set."""
    if peer == "air":
        return _air(A, b, x)
    family, *variant = peer.split(":")
    ksp = PETSc.KSP().create(A.comm)
    gmres = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_pc_side": "right"}
    options = {} if family == "mumps" else gmres
    database = PETSc.Options()
    for name, value in (options | _options(family, variant, A.getBlockSize())).items():
        database[name] = value
    # Block storage pays for its conversion wherever there is fill.
    blocked = family == "asm" and variant[0] != "0"
    ksp.setOperators(A.convert("baij", PETSc.Mat()) if blocked else A)
    ksp.setTolerances(rtol=RTOL, atol=0.0, max_it=MAX_ITERATIONS)
    ksp.setFromOptions()
    ksp.solve(b, x)
    iterations = ksp.getIterationNumber()
    if ksp.getConvergedReason() > 0 and true_residual(A, b, x) > RTOL:
        ksp.setType("gmres")  # the estimate was off, or a direct solve needs refinement
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(rtol=RTOL / 2, max_it=max(iterations // 2, 5))
        ksp.solve(b, x)
        iterations += ksp.getIterationNumber()
    ksp.destroy()
    return iterations


def true_residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> float:
    r = b.duplicate()
    A.mult(x, r)
    r.axpy(-1.0, b)
    norm = r.norm() / b.norm()
    r.destroy()
    return norm


def _options(family: str, variant: list[str], block_size: int) -> dict[str, object]:
    if family == "mumps":
        return {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 7 if variant else 5,
            "mat_mumps_icntl_15": -block_size,
        }
    if family == "asm":
        fill, overlap = map(int, variant)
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
    air = {"pc_hypre_boomeramg_restriction_type": 1, "pc_hypre_boomeramg_interp_type": "one-point"}
    return {"pc_type": "hypre", **(air if variant else {})}


def _air(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> int:
    """PyAMG's approximate ideal restriction, after scaling by the inverse block diagonal."""
    import pyamg

    size = A.getBlockSize()
    matrix = sp.csr_array(A.getValuesCSR()[::-1], shape=A.getSize())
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
