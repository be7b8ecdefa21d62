"""Which preconditioner to use now, and which one next if this one converges slowly.

The rungs are ILU(0) for nearly diagonal matrices; in three dimensions ILU(k), and a direct solve
of a small problem; the two-level method with rough eigenvectors, then with accurate ones, then
with ever lower thresholds. Only plain ``Options()`` start below the accurate eigenvectors, and
only an open threshold tightens.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto

from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.msgfem import TwoLevelSchwarz
from cdmsgfem.preconditioner.methods.petsc_pc import PetscPC, block_jacobi, direct
from cdmsgfem.preconditioner.settings import Settings, check_needs
from cdmsgfem.preconditioner.sparse.rows import BlockRows, check_supported
from cdmsgfem.preconditioner.strategy.monitor import IterationBudget
from cdmsgfem.preconditioner.strategy.statistics import MatrixStatistics

# Below this size exact factors cost too little to gamble on incomplete ones.
INCOMPLETE_FROM = 20_000
# Up to this size a direct solve in 3D costs less than the factors of the overlapping subdomains.
DIRECT_UP_TO = 1_000_000
# A mass matrix or reaction that adds this share to the diagonal makes ILU(0) worth a try.
DOMINANCE = 1e-3
TIGHTENING = 4.0
LOWEST_THRESHOLD = 0.02


class Stage(Enum):
    JACOBI = auto()
    INCOMPLETE = auto()
    DIRECT = auto()
    TWO_LEVELS = auto()


class Strategy:
    """``method`` is the current preconditioner. All methods are collective."""

    def __init__(self, options: Options, context: Context, start_cheaply: bool) -> None:
        check_needs(options, context.geometry is not None, context.neumann is not None)
        self.options, self._context = options, context
        self._start_cheaply = start_cheaply and options == Options()
        self.method: TwoLevelSchwarz | PetscPC | None = None
        self._statistics: MatrixStatistics | None = None
        self._rungs: list[Stage] = []
        self._fingerprint: tuple[int, ...] = ()
        self._pace = 0.0

    @property
    def statistics(self) -> MatrixStatistics:
        assert self._statistics is not None
        return self._statistics

    def set_matrix(self, matrix: PETSc.Mat) -> bool:
        """Follow the matrix to its present values. Returns whether they were new."""
        check_supported(matrix)
        with self._context.clock("analysis"):
            statistics = MatrixStatistics(matrix)
            before, self._statistics, self._matrix = self._statistics, statistics, matrix
            if self.method and before and statistics.same_matrix(before):
                if isinstance(self.method, TwoLevelSchwarz):
                    self.method.matrix = matrix
                return False
            if self.method is None:
                self._rungs = [*self._cheap_rungs(), Stage.TWO_LEVELS]
        self._build(keep_factors=False, keep_basis=True)
        return True

    def budget(self, digits: float) -> IterationBudget | None:
        """How many iterations to grant for so many digits; ``None`` on the last rung.

        Each budget is about what the next rung would cost, in iterations of this one.
        """
        if self._rungs[0] is Stage.JACOBI:
            return IterationBudget(4, 4 + 6 * digits)
        if self._rungs[0] is Stage.INCOMPLETE:
            if self._rungs[1] is Stage.DIRECT:
                return IterationBudget(60, 60 + 40 * digits)
            return IterationBudget(150, 100 + 60 * digits)
        if self._rungs[0] is Stage.DIRECT:
            return IterationBudget(5, 10)
        if self._hybrid.basis_is_stale:
            return IterationBudget(3 + self._pace * digits / 2, 4 + 1.5 * self._pace * digits)
        return IterationBudget(15, 8 + 4 * digits) if self._can_tighten() else None

    def record(self, iterations: int, digits: float) -> None:
        """Remember how well a fresh basis did, to judge it by when the matrix has changed."""
        if (
            isinstance(self.method, TwoLevelSchwarz)
            and not self.method.basis_is_stale
            and digits > 2
        ):
            self._pace = iterations / digits

    def strengthen(self) -> bool:
        """Move to the next rung. Returns whether there was one."""
        if len(self._rungs) > 1:
            del self._rungs[0]
            self._drop_method()
        elif not self._hybrid.basis_is_stale:
            if not self._can_tighten():
                return False
            settings = self._hybrid.settings
            assert settings.threshold is not None
            threshold = settings.threshold / (1 if settings.rough else TIGHTENING)
            self._hybrid.settings = replace(settings, threshold=threshold, rough=False)
        self._build(keep_factors=True, keep_basis=False)
        return True

    def destroy(self) -> None:
        self._drop_method()
        self._statistics = self._matrix = None

    @property
    def _hybrid(self) -> TwoLevelSchwarz:
        assert isinstance(self.method, TwoLevelSchwarz)
        return self.method

    def _can_tighten(self) -> bool:
        threshold = self._hybrid.settings.threshold
        free = self.options.threshold is None and self._hybrid.subdomains > 1
        return free and threshold is not None and threshold / TIGHTENING >= LOWEST_THRESHOLD

    def _cheap_rungs(self) -> list[Stage]:
        geometry, size = self._context.geometry, self._matrix.getSize()[0]
        if not (self._start_cheaply and geometry) or size < INCOMPLETE_FROM:
            return []
        rungs = [Stage.JACOBI] if self.statistics.dominance() > DOMINANCE else []
        if geometry.dimension == 3:
            rungs += (
                [Stage.INCOMPLETE, Stage.DIRECT] if size <= DIRECT_UP_TO else [Stage.INCOMPLETE]
            )
        return rungs

    def _build(self, keep_factors: bool, keep_basis: bool) -> None:
        try:
            if self._rungs[0] in (Stage.JACOBI, Stage.DIRECT):
                built = self._build_stock()
            else:
                built = self._build_schwarz(keep_factors, keep_basis)
            if not built:
                self.strengthen()
        except BaseException:
            self.destroy()  # half a preconditioner must not pass for a whole one
            raise

    def _build_stock(self) -> bool:
        self._drop_method()
        given = self._context
        assert given.geometry is not None
        with given.clock("local factors"):
            if self._rungs[0] is Stage.JACOBI:
                self.method = block_jacobi(self._matrix)
            else:
                self.method = direct(self._matrix, given.geometry.block_size)
        return not self.method.failed

    def _build_schwarz(self, keep_factors: bool, keep_basis: bool) -> bool:
        given, incomplete = self._context, self._rungs[0] is Stage.INCOMPLETE
        with given.clock("analysis"):
            rows = BlockRows.of(self._matrix, given.geometry.block_size if given.geometry else None)
            self.statistics.check_not_singular(rows)
            fingerprint = rows.fingerprint()
            if not all(rows.comm.allgather(bool(self.method) and fingerprint == self._fingerprint)):
                self._drop_method()
                if incomplete:
                    settings, given = Settings.incomplete(rows), replace(given, geometry=None)
                else:
                    settings = Settings.choose(self.options, rows, given.geometry)
                    settings = replace(settings, rough=self._start_cheaply)
                self.method = TwoLevelSchwarz(self._matrix, rows, settings, given)
                self._fingerprint, keep_factors, keep_basis = fingerprint, False, False
        try:
            self._hybrid.update(self._matrix, rows, keep_factors, keep_basis)
        except ConvergenceError:
            if not incomplete:
                raise
            return False
        return True

    def _drop_method(self) -> None:
        if self.method:
            self.method.destroy()
            self.method = None
