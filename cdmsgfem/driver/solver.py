"""A KSP with our preconditioner, which either solves to the tolerance or raises."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from cdmsgfem.assembly.vectors import largest
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.linalg import paper
from cdmsgfem.linalg.attempt import Attempt, Fluxes
from cdmsgfem.linalg.gmres import RESTART
from cdmsgfem.linalg.ksp_cycle import KspCycle
from cdmsgfem.linalg.solve import solve
from cdmsgfem.linalg.standalone import NEEDS_SYMMETRY, NO_ITERATION
from cdmsgfem.linalg.system import LinearSystem, Systems
from cdmsgfem.options import Options, checked_count, checked_positive
from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.pc import StrategyPC
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.strategy.ladder import check_needs
from cdmsgfem.report import Report
from cdmsgfem.runtime.compiler import Build, side_by_side
from cdmsgfem.runtime.parallel import warn

RIGHT_PRECONDITIONED = ("gmres", "fgmres", "lgmres", "dgmres", "bcgs", "bcgsl", "gcr", "tfqmr")
# The KSP's options that our own GMRES follows too.
PLAIN_OPTIONS = (
    *("ksp_rtol", "ksp_atol", "ksp_max_it"),
    *("ksp_initial_guess_nonzero", "ksp_error_if_not_converged"),
)


def check_controls(options: Any, rtol: Any, max_iterations: Any) -> None:
    """Refuse bad controls of the iteration."""
    if not isinstance(options, Options | None):
        raise InputError(f"options must be a cdmsgfem.Options, not {type(options).__name__}.")
    if checked_positive("rtol", rtol) >= 1:
        raise InputError(f"rtol must lie between 0 and 1, not {rtol!r}.")
    checked_count("max_iterations", max_iterations, 1)


def compiling_ahead(V: fem.FunctionSpace) -> AbstractContextManager:
    """Compile, while a block runs, the kernels that a first solve on a space usually takes."""
    block = V.dofmap.bs * (V.dofmap.list.shape[1] if V.ufl_element().discontinuous else 1)
    single = V.dofmap.index_map.size_global * V.dofmap.bs > tuning.EXACT_UP_TO
    ranks = V.mesh.comm.size  # a small problem on one rank may well need none
    return side_by_side(V.mesh.comm, usual_kernels(block, single, ranks) * (single or ranks > 1))


def usual_kernels(block: int, single: bool, ranks: int) -> list[Build]:
    """Those of threshold factors in one precision, for nodes of so many unknowns."""
    tile = max(tuning.TILE_UNKNOWNS // block, 1)
    # The interface between ranks has the tiles for its blocks.
    shapes = dict.fromkeys([(block, tile), (block * tile, 1)][:ranks])
    builds = [
        kernels.build(name, single, B=width, TILE=count)
        for name in ("factors", "solves")
        for width, count in shapes
    ]
    builds += [kernels.build(name, B=block) for name in ("blocks", "products")]
    return [*builds, *map(kernels.build, ("orderings", "graphs"))]


class Solver:
    """Solves with a matrix, as often as asked. It sets up again only when the matrix changed."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        context: Context,
        options: Options | None = None,
        rtol: float = 1e-8,
        max_iterations: int = 1000,
        petsc_options: Mapping[str, Any] | None = None,
        prefix: str = "cdmsgfem_",
        preconditioning_matrix: PETSc.Mat | None = None,
    ) -> None:
        self._clock, self._comm = context.clock, matrix.comm.tompi4py()
        if not isinstance(petsc_options, Mapping | None):
            raise InputError("petsc_options must be a dictionary, such as {'ksp_type': 'bcgs'}.")
        self._entries = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
        self.rtol = rtol  # that of the last solve, in which an absolute one may have taken part
        self.ksp = PETSc.KSP().create(matrix.comm)
        try:
            self.ksp.setOptionsPrefix(prefix)
            self._operators = matrix, preconditioning_matrix or matrix
            self.ksp.setOperators(*self._operators)
            self.ksp.setTolerances(rtol=rtol, atol=0.0, divtol=1e10, max_it=max_iterations)
            with database.lent(prefix, self._entries):
                self._configure(StrategyPC(options, context), context)
            self._cycle, self._systems = KspCycle(self.ksp), Systems()
        except BaseException:
            self.ksp.destroy()
            raise

    def solve(
        self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False, fluxes: Fluxes | None = None
    ) -> Report:
        """Solve Bx = b or Bᵀx = b, and keep the ``residual``; or raise, with x the last iterate."""
        ksp = self.ksp
        rtol, atol, _, max_iterations = ksp.getTolerances()
        if rtol == atol == 0:
            raise InputError("ksp_rtol and ksp_atol are both zero: give one a positive value.")
        attempt = Attempt(rtol, max_iterations, fluxes)
        try:
            with self._solving():
                guess = x.array_r if ksp.getInitialGuessNonzero() else None
                attempt.begin(self._set_up(transposed), b.array_r, guess)
                attempt.rtol = self.rtol = min(max(rtol, atol / (attempt.reference or 1.0)), 0.5)
                if self._ours and self._ours.options.stop == "preconditioned":
                    reason = paper.reduce_preconditioned_residual(attempt, self._cycle)
                else:
                    reason = solve(attempt, self._cycle if self._is_customised() else None)
        except ConvergenceError as error:
            x.array_w[:] = attempt.x if attempt.methods else 0.0
            error.report = self._report(attempt, False, str(error))
            raise
        x.array_w[:], self.residual = attempt.x, attempt.r
        self._last_system = attempt.system
        return self._report(attempt, True, reason)

    def condition(self) -> float:
        """Skeel's condition number, as the last solve has estimated it. Collective."""
        known = self._last_system.sensitivity
        return largest(self._comm, known.condition) if known else 1.0

    def apply_once(self, b: PETSc.Vec, x: PETSc.Vec) -> Report:
        """x = Mb, the multiscale approximation. The report does not call that converged."""
        attempt = Attempt(0.0, 1)
        with self._solving():
            attempt.begin(self._set_up(transposed=False), b.array_r)
            paper.step_once(attempt)
        x.array_w[:] = attempt.x
        return self._report(attempt, False, "a one-shot approximation, with no iteration")

    def destroy(self) -> None:
        self._systems.destroy()
        if self.ksp:  # some ranks alone may still hold the PC, which would then outlive the KSP
            self.ksp.reset()
        self.ksp.destroy()

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """Whatever breaks into a solve, such as Ctrl-C, arrives as it is, and leaves no trace."""
        # PETSc's preconditioners make their inner solvers, and read their options, only now.
        late = {} if self._ours else self._entries
        try:
            with self._clock("iteration"), database.lent(self.ksp.getOptionsPrefix(), late):
                yield
        except (ConvergenceError, InputError):
            raise
        except BaseException as error:
            self._systems.destroy()
            self.ksp.reset()  # its work vectors may be locked
            self.ksp.setOperators(*self._operators)
            if isinstance(error, PETSc.Error) and error.__cause__:
                raise error.__cause__ from None
            raise

    def _is_customised(self) -> bool:
        """Whether the user has asked for anything that only PETSc's own iteration can do."""
        ksp = self.ksp
        plain = ksp.getType() == "gmres" and ksp.getPCSide() == PETSc.PC.Side.RIGHT
        return self._has_ksp_options or not plain or bool(ksp.getMonitor()) or not self._ours

    @property
    def _ours(self) -> StrategyPC | None:
        pc = self.ksp.getPC()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return context if isinstance(context, StrategyPC) else None

    def _set_up(self, transposed: bool) -> LinearSystem:
        ksp, ours = self.ksp, self._ours
        if ksp.getOperators() != self._operators:  # as an explicit transpose leaves them
            ksp.setOperators(*self._operators)
        if ours:
            return self._systems.of(self._operators[0], ours.prepared(ksp.getPC()), transposed)
        with self._clock("preconditioner"):
            ksp.setUp()
        return self._systems.of(self._operators[0], ksp.getPC(), transposed)

    def _configure(self, ours: StrategyPC, context: Context) -> None:
        ksp, pc = self.ksp, self.ksp.getPC()
        prefix = ksp.getOptionsPrefix()
        entries = database.under(prefix)
        self._has_ksp_options = any(
            name.startswith("ksp_") and name not in PLAIN_OPTIONS for name in entries
        )
        ours.setFromOptions(pc)
        self.options = options = ours.options
        check_needs(options, context)

        ksp.setType(options.iteration)
        ksp.setGMRESRestart(RESTART)
        pc.setType("python")
        pc.setPythonContext(ours)
        if entries.get("pc_python_type") == "cdmsgfem.MSGFEM":
            PETSc.Options(prefix).delValue("pc_python_type")  # it would replace ours by a bare one
        # Without refinement, classical Gram-Schmidt stalls under a strong contrast.
        refined = {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
        is_gmres = entries.get("ksp_type", options.iteration) in ("gmres", "fgmres", "lgmres")
        changes: dict[str, Any] = refined if is_gmres and not refined.keys() & entries else {}
        if "ksp_use_explicittranspose" in entries:  # it would swap the matrix under our factors
            changes["ksp_use_explicittranspose"] = False
        try:
            with database.lent(prefix, changes):
                ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refused petsc_options: {error}") from error

        if self._ours and ksp.getType() in (*NO_ITERATION, *NEEDS_SYMMETRY):
            if ksp.getType() in NEEDS_SYMMETRY:
                warn(
                    self._comm,
                    f"ksp_type {ksp.getType()} needs a symmetric preconditioner, which ours is "
                    "not, so GMRES takes its place. Leave out ksp_type.",
                )
            ksp.setType("gmres")
            ksp.setGMRESRestart(RESTART)
        if entries.get("ksp_norm_type") == "none" and self._ours:
            raise InputError(
                "ksp_norm_type none leaves nothing to judge the rate of convergence by: leave it "
                "out. For a fixed number of sweeps, use cdmsgfem.MSGFEM in a KSP of your own."
            )
        if options.stop == "residual" and not {"ksp_pc_side", "ksp_norm_type"} & entries.keys():
            if ksp.getType() in RIGHT_PRECONDITIONED:
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
            elif ksp.getType() == "richardson":
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        if self._ours is None:
            warn(
                self._comm,
                f"petsc_options replace the MS-GFEM preconditioner by {pc.getType()!r}. "
                "Leave out pc_type and ksp_type to use it.",
            )

    def _report(self, attempt: Attempt, converged: bool, reason: str) -> Report:
        reasons = PETSc.KSP.ConvergedReason
        self.ksp.setIterationNumber(attempt.count)
        self.ksp.setConvergedReason(reasons.CONVERGED_RTOL if converged else reasons.DIVERGED_NULL)
        self.ksp.setResidualNorm(attempt.reached * attempt.reference)
        timings = self._clock.collect(self._comm)
        solving = timings["iteration"] = timings.pop("iteration", 0.0)
        ours = self._ours
        return Report(
            converged=converged,
            iterations=attempt.count,
            residual=float(attempt.reached),
            history=tuple(map(float, attempt.history)),
            unknowns=self._operators[0].getSize()[0],
            subdomains=ours.subdomains if ours else 0,
            coarse_dimension=ours.coarse_dimension if ours else 0,
            setup_seconds=sum(t for k, t in timings.items() if k not in ("iteration", "assembly")),
            solve_seconds=solving,
            timings=timings,
            method="; then ".join(attempt.methods),
            reason=reason,
            ranks=self._comm.size,
            error=attempt.error,
        )
