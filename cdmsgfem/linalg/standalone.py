"""The PC for a solver that is not ours, and that may expect any of several things of it."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.linalg.attempt import Attempt
from cdmsgfem.linalg.rounding import warn_of_rounding
from cdmsgfem.linalg.solve import solve, try_out
from cdmsgfem.linalg.system import Systems
from cdmsgfem.options import Options
from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.pc import StrategyPC, prefix_of
from cdmsgfem.preconditioner.strategy.strategy import Strategy
from cdmsgfem.runtime.parallel import destroying, warn

NO_ITERATION = ("preonly", "none")
NEEDS_SYMMETRY = (
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2"),
    *("minres", "symmlq", "cr", "pipecr", "nash", "stcg", "gltr", "qcg"),
)
# Whoever asked for a direct solve expects more than PETSc's default of five digits.
DIRECT_RTOL, PETSC_RTOL = 1e-10, 1e-5
SOLVE_ITERATIONS = 1000
# A claim of convergence is refused if the residual, row by row, exceeds this share of the solution.
WORST_BACKWARD_ERROR = 1e-2


class MSGFEM(StrategyPC):
    """Our preconditioner for any KSP: ``-pc_type python -pc_python_type cdmsgfem.MSGFEM``.

    It needs only the matrix. Under a Krylov method it is a fixed linear operator, which a short
    trial solve has chosen beforehand. Under ``preonly`` it solves to a small residual and error.

    Args:
        options: The fields that PETSc's options under ``pc_msgfem_`` do not set.
        apply_once: Be that one linear operator under ``preonly`` too, as inside another PC.

    Raises:
        InputError: If ``options`` is no Options.

    Note:
        - Its methods are for PETSc to call. Use it through a KSP.
        - It follows a changed operator unless ``setReusePreconditioner`` is on. Under ``preonly``
          it renews even frozen factors once they cannot solve the system. It has a transpose.
        - The KSP is yours, so ``iteration`` and ``stop`` draw a warning. ``partition boxes`` and
          ``energy form`` are refused, since a matrix has no mesh.
        - It raises if a left-preconditioned KSP claims convergence while the true residual is 1%
          of the solution or more.
        - Where the constant function is not the vector of ones, attach it as the near-null space.
          Several near-null vectors all enter the coarse space.
        - Inside PETSc's calls, our errors arrive as the ``__cause__`` of a ``PETSc.Error``.

    Example:
        >>> import cdmsgfem as cd
        >>> from dolfinx.fem.petsc import LinearProblem
        >>> pde = cd.ConvectionDiffusion(cd.meshes.interval(8), diffusion=1.0, dirichlet=3.0)
        >>> forms = cd.discretize(pde)
        >>> pc = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "cdmsgfem.MSGFEM"}
        >>> problem = LinearProblem(forms.a, forms.L, petsc_options=pc, petsc_options_prefix="rod_")
        >>> float(problem.solve().x.array.mean().round(6))
        3.0
    """

    def __init__(self, options: Options | None = None, *, apply_once: bool = False) -> None:
        super().__init__(options)
        self.apply_once = bool(apply_once)
        self._rtol: float | None = None
        self._max_iterations = SOLVE_ITERATIONS
        self._is_tried = self._has_warned = False
        self._systems = Systems()

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = prefix_of(pc)
        entries = database.under(prefix)
        if "apply_once" in entries:
            self.apply_once = PETSc.Options(prefix).getBool("apply_once")
            del entries["apply_once"]
        self.take_entries(pc, entries)
        for name in sorted(entries.keys() & {"iteration", "stop"}):
            advice = "ksp_type" if name == "iteration" else "ksp_norm_type and ksp_pc_side"
            warn(pc.comm.tompi4py(), f"-{prefix}{name} cannot change your KSP: set {advice}.")

    def setUp(self, pc: PETSc.PC) -> None:
        # Nothing would correct a single application of factors that belong to another matrix.
        if self.follow_matrix(pc, may_keep=not self.apply_once):
            self._is_tried = False

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        kind, (rtol, _, _, max_iterations) = ksp.getType(), ksp.getTolerances()
        self._rtol, self._max_iterations = None, max(max_iterations, SOLVE_ITERATIONS)
        # DOLFINx marks where each block of its vectors starts, but tells the matrix nothing.
        blocks = b.getAttr("_blocks") or x.getAttr("_blocks")
        self.context.blocks = tuple(map(int, blocks[0])) if blocks else ()
        self.ready_to_solve(pc)
        if kind in NO_ITERATION and not self.apply_once:
            self._rtol = DIRECT_RTOL if rtol == PETSC_RTOL else rtol or DIRECT_RTOL
        elif kind in NEEDS_SYMMETRY:
            if not self._has_warned:
                warn(
                    pc.comm.tompi4py(),
                    f"ksp_type {kind} needs a symmetric preconditioner, which cdmsgfem.MSGFEM is "
                    "not, so each application is a whole solve. Use ksp_type gmres, or preonly.",
                )
            self._rtol, self._has_warned = DIRECT_RTOL, True

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        solved_here, self._rtol = self._rtol is not None, None
        claimed = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if claimed and not solved_here and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED:
            self._check_claim(pc, ksp, b, x)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, r, x, False, self._rtol)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._apply(pc, r, x, True, self._rtol)

    def matApply(self, pc: PETSc.PC, loads: PETSc.Mat, solutions: PETSc.Mat) -> None:
        self._apply_to_columns(pc, loads, solutions, False)

    def matApplyTranspose(self, pc: PETSc.PC, loads: PETSc.Mat, solutions: PETSc.Mat) -> None:
        self._apply_to_columns(pc, loads, solutions, True)

    def reset(self, pc: PETSc.PC) -> None:
        self._systems.destroy()
        super().reset(pc)

    def _apply(
        self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec, transposed: bool, rtol: float | None
    ) -> None:
        strategy = self.ready(pc)
        if rtol is not None:
            # As with a direct solver, what is solved is the preconditioning matrix.
            system, matrix = pc.getOperators()
            matrix = system if system.getNullSpace() else matrix
            attempt = Attempt(rtol, self._max_iterations)
            attempt.begin(self._systems.of(matrix, strategy, transposed), r.array_r)
            solve(attempt)
            x.array_w[:] = attempt.x
            warn_of_rounding(pc.comm.tompi4py(), attempt.error, rtol)
            return
        if not self._is_tried:
            self._strengthen_by_trial(strategy, r)
            self._is_tried = True
        strategy.apply(r.array_r, x.array_w, transposed)

    def _strengthen_by_trial(self, strategy: Strategy, r: PETSc.Vec) -> None:
        """A foreign Krylov method cannot change its preconditioner, so that is done beforehand."""
        if strategy.is_frozen or not (strategy.is_adaptive or strategy.has_zero_pivots):
            return
        attempt = Attempt(0.0, 1)
        attempt.begin(
            self._systems.of(strategy.statistics.matrix, strategy), np.nan_to_num(r.array_r)
        )
        try:
            try_out(attempt)
        except ConvergenceError:
            if strategy.method is None:
                raise
            if strategy.has_zero_pivots:
                raise InputError(
                    "The matrix has zeros on its diagonal, as a saddle point has, and MUMPS could "
                    "not solve it. Use pc_type fieldsplit, with this PC on a definite block."
                ) from None

    def _apply_to_columns(
        self, pc: PETSc.PC, loads: PETSc.Mat, solutions: PETSc.Mat, transposed: bool
    ) -> None:
        """KSPMatSolve under preonly comes here without saying so, and must get solutions."""
        self.ready_to_solve(pc)
        x, r = pc.getOperators()[1].createVecs()
        with destroying(x), destroying(r):
            for k in range(loads.getSize()[1]):
                loads.getColumnVector(k, r)
                self._apply(pc, r, x, transposed, None if self.apply_once else DIRECT_RTOL)
                solutions.getDenseArray()[:, k] = x.array_r
        solutions.assemble()

    def _check_claim(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """A preconditioner that is huge in one direction makes its norm meaningless."""
        system, matrix = pc.getOperators()
        if system != matrix or system.getTransposeNullSpace() or not x.norm():
            return
        allowed, errors = max(WORST_BACKWARD_ERROR, 100 * ksp.getTolerances()[0]), []
        # PETSc does not say which system it solved, and BiCG applies the PC both ways.
        for multiply in (system.mult, system.multTranspose):
            with destroying(b.duplicate()) as residual:
                multiply(x, residual)
                residual.axpy(-1.0, b)
                with residual as values:
                    values /= self.ready(pc).statistics.scale
                errors.append(residual.norm() / x.norm())
            if errors[-1] <= allowed:
                return
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        raise ConvergenceError(
            f"The preconditioned residual is small, but the true one is {min(errors):.1e} of the "
            "solution: the matrix is indefinite or singular. Use ksp_pc_side right, or preonly."
        )
