"""The preconditioner as a PETSc Python PC."""

from __future__ import annotations

from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.options import Options
from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.strategy.strategy import Strategy


class StrategyPC:
    """The strategy's current method, for a caller that watches the solve and strengthens it."""

    def __init__(self, options: Options | None = None, context: Context | None = None) -> None:
        if not isinstance(options, Options | None):
            raise InputError(f"options must be a cdmsgfem.Options, not {type(options).__name__}.")
        self.options, self.context = options or Options(), context or Context()
        self.strategy: Strategy | None = None
        self._inner: dict[str, str | None] = {}
        self._caught: list[BaseException] | None = None

    @property
    def subdomains(self) -> int:
        """The number of subdomains; 0 before the set-up."""
        method = self.strategy and self.strategy.method
        return method.subdomains if method else 0

    @property
    def coarse_dimension(self) -> int:
        """The number of coarse vectors; 0 before the set-up."""
        method = self.strategy and self.strategy.method
        return method.coarse_dimension if method else 0

    def __str__(self) -> str:
        return str(self.strategy) if self.strategy and self.strategy.method else "not set up"

    def prepared(self, pc: PETSc.PC) -> Strategy:
        """Set up if PETSc's rules call for it, and raise our errors as they are."""
        self._caught = []
        try:
            pc.setUp()
            if self._caught:
                raise self._caught.pop()
        finally:
            self._caught = None
        return self.ready_to_solve(pc)

    def ready_to_solve(self, pc: PETSc.PC) -> Strategy:
        """The strategy, aware of the PC's matrices as they are now."""
        strategy, (system, matrix) = self.ready(pc), pc.getOperators()
        strategy.look_again(matrix, system)
        return strategy

    def ready(self, pc: PETSc.PC) -> Strategy:
        """The strategy, set up again if new options or a failure have undone that."""
        if not (self.strategy and self.strategy.method):
            self.setUp(pc)
        assert self.strategy is not None
        return self.strategy

    def take_entries(self, pc: PETSc.PC, entries: dict[str, str | None]) -> None:
        """Follow the entries of the database under ``pc_msgfem_``."""
        inner = self._inner | database.for_inner_solvers(entries)
        options = database.overridden(self.options, entries)
        if options != self.options or inner != self._inner:
            self.reset(pc)
        self.options, self._inner = options, inner

    def follow_matrix(self, pc: PETSc.PC, may_keep: bool = True) -> bool:
        """Set up for the PC's matrix. Returns whether its values were new."""
        self.context.prefix = prefix_of(pc)
        self.strategy = self.strategy or Strategy(self.options, self.context, self._inner)
        system, matrix = pc.getOperators()
        return self.strategy.set_matrix(matrix, system, may_keep)

    # What follows is called by PETSc.

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self.take_entries(pc, database.under(prefix_of(pc)))

    def setUp(self, pc: PETSc.PC) -> None:
        try:
            self.follow_matrix(pc)
        except BaseException as error:
            if self._caught is None:
                raise
            self._caught.append(error)  # PETSc would print it, and wrap it in its own

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self.ready(pc).apply(r.array_r, x.array_w)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self.ready(pc).apply(r.array_r, x.array_w, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII(f"MS-GFEM: {self}\n")
        viewer.printfASCII(
            f"subdomains {self.subdomains}, coarse dimension {self.coarse_dimension}\n"
        )
        if self.strategy and self.strategy.method:
            self.strategy.method.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        if self.strategy:
            self.strategy.destroy()
        self.strategy = None

    def destroy(self, pc: PETSc.PC) -> None:
        self.reset(pc)


def prefix_of(pc: PETSc.PC) -> str:
    """Where a PC's options of ours lie in the database."""
    return (pc.getOptionsPrefix() or "") + "pc_msgfem_"
