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
from cdmsgfem.preconditioner.hybrid import Hybrid
from cdmsgfem.preconditioner.probes import Probes
from cdmsgfem.preconditioner.rows import Rows, check_supported
from cdmsgfem.preconditioner.settings import Settings, check_needs
from cdmsgfem.preconditioner.stock import Stock, block_jacobi, direct
from cdmsgfem.preconditioner.surroundings import Surroundings
from cdmsgfem.preconditioner.watch import Patience

# Below this size exact factors cost too little to gamble on incomplete ones.
INCOMPLETE_FROM = 20_000
# Up to this size a direct solve in 3D costs less than the factors of the overlapping subdomains.
DIRECT_UP_TO = 1_000_000
# A mass matrix or reaction that adds this share to the diagonal makes ILU(0) worth a try.
DOMINANCE = 1e-3
TIGHTENING = 4.0
LOWEST_THRESHOLD = 0.02


class Rung(Enum):
    JACOBI = auto()
    INCOMPLETE = auto()
    DIRECT = auto()
    TWO_LEVELS = auto()


class Ladder:
    """``method`` is the current preconditioner. All methods are collective."""

    def __init__(self, options: Options, surroundings: Surroundings, start_cheaply: bool) -> None:
        check_needs(options, surroundings.geometry is not None, surroundings.neumann is not None)
        self.options, self._surroundings = options, surroundings
        self._start_cheaply = start_cheaply and options == Options()
        self.method: Hybrid | Stock | None = None
        self._probes: Probes | None = None
        self._rungs: list[Rung] = []
        self._fingerprint: tuple[int, ...] = ()
        self._pace = 0.0

    @property
    def probes(self) -> Probes:
        assert self._probes is not None
        return self._probes

    def set_matrix(self, matrix: PETSc.Mat) -> bool:
        """Follow the matrix to its present values. Returns whether they were new."""
        check_supported(matrix)
        with self._surroundings.clock("analysis"):
            probes = Probes(matrix)
            before, self._probes, self._matrix = self._probes, probes, matrix
            if self.method and before and probes.same_matrix(before):
                if isinstance(self.method, Hybrid):
                    self.method.matrix = matrix
                return False
            if self.method is None:
                self._rungs = [*self._cheap_rungs(), Rung.TWO_LEVELS]
        self._build(keep_factors=False, keep_basis=True)
        return True

    def patience(self, digits: float) -> Patience | None:
        """How many iterations to grant for so many digits; ``None`` on the last rung.

        Each budget is about what the next rung would cost, in iterations of this one.
        """
        if self._rungs[0] is Rung.JACOBI:
            return Patience(4, 4 + 6 * digits)
        if self._rungs[0] is Rung.INCOMPLETE:
            if self._rungs[1] is Rung.DIRECT:
                return Patience(60, 60 + 40 * digits)
            return Patience(150, 100 + 60 * digits)
        if self._rungs[0] is Rung.DIRECT:
            return Patience(5, 10)
        if self._hybrid.basis_is_stale:
            return Patience(3 + self._pace * digits / 2, 4 + 1.5 * self._pace * digits)
        return Patience(15, 8 + 4 * digits) if self._can_tighten() else None

    def record(self, iterations: int, digits: float) -> None:
        """Remember how well a fresh basis did, to judge it by when the matrix has changed."""
        if isinstance(self.method, Hybrid) and not self.method.basis_is_stale and digits > 2:
            self._pace = iterations / digits

    def climb(self) -> bool:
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
        self._probes = self._matrix = None

    @property
    def _hybrid(self) -> Hybrid:
        assert isinstance(self.method, Hybrid)
        return self.method

    def _can_tighten(self) -> bool:
        threshold = self._hybrid.settings.threshold
        free = self.options.threshold is None and self._hybrid.subdomains > 1
        return free and threshold is not None and threshold / TIGHTENING >= LOWEST_THRESHOLD

    def _cheap_rungs(self) -> list[Rung]:
        geometry, size = self._surroundings.geometry, self._matrix.getSize()[0]
        if not (self._start_cheaply and geometry) or size < INCOMPLETE_FROM:
            return []
        rungs = [Rung.JACOBI] if self.probes.dominance() > DOMINANCE else []
        if geometry.dimension == 3:
            rungs += [Rung.INCOMPLETE, Rung.DIRECT] if size <= DIRECT_UP_TO else [Rung.INCOMPLETE]
        return rungs

    def _build(self, keep_factors: bool, keep_basis: bool) -> None:
        try:
            if self._rungs[0] in (Rung.JACOBI, Rung.DIRECT):
                built = self._build_stock()
            else:
                built = self._build_schwarz(keep_factors, keep_basis)
            if not built:
                self.climb()
        except BaseException:
            self.destroy()  # half a preconditioner must not pass for a whole one
            raise

    def _build_stock(self) -> bool:
        self._drop_method()
        given = self._surroundings
        assert given.geometry is not None
        with given.clock("local factors"):
            if self._rungs[0] is Rung.JACOBI:
                self.method = block_jacobi(self._matrix)
            else:
                self.method = direct(self._matrix, given.geometry.block_size)
        return not self.method.failed

    def _build_schwarz(self, keep_factors: bool, keep_basis: bool) -> bool:
        given, incomplete = self._surroundings, self._rungs[0] is Rung.INCOMPLETE
        with given.clock("analysis"):
            rows = Rows.of(self._matrix, given.geometry.block_size if given.geometry else None)
            self.probes.check_not_singular(rows)
            fingerprint = rows.fingerprint()
            if not all(rows.comm.allgather(bool(self.method) and fingerprint == self._fingerprint)):
                self._drop_method()
                if incomplete:
                    settings, given = Settings.incomplete(rows), replace(given, geometry=None)
                else:
                    settings = Settings.choose(self.options, rows, given.geometry)
                    settings = replace(settings, rough=self._start_cheaply)
                self.method = Hybrid(self._matrix, rows, settings, given)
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
