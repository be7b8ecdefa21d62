"""Which preconditioner to use now, and which one next if this one converges slowly.

The rungs are ILU(0) for nearly diagonal matrices, ILU(k) in three dimensions, the two-level
method with rough eigenvectors, then with accurate ones, then with ever lower thresholds. Options that the user has set remove
the rungs that would contradict them.
"""

from __future__ import annotations

from dataclasses import replace

from petsc4py import PETSc

from cdmsgfem.options import Options
from cdmsgfem.preconditioner.geometry import estimate_dimension
from cdmsgfem.preconditioner.hybrid import Hybrid
from cdmsgfem.preconditioner.incomplete import Incomplete
from cdmsgfem.preconditioner.probes import Probes
from cdmsgfem.preconditioner.rows import Rows, check_supported
from cdmsgfem.preconditioner.settings import Settings, check_needs, fill_level
from cdmsgfem.preconditioner.surroundings import Surroundings
from cdmsgfem.preconditioner.watch import Patience

# Below this size exact factors cost too little to gamble on incomplete ones.
INCOMPLETE_FROM = 20_000
# A mass matrix or reaction that adds this share to the diagonal makes ILU(0) worth a try.
DOMINANCE = 1e-3
TIGHTENING = 4.0
LOWEST_THRESHOLD = 0.02


class Ladder:
    """``method`` is the current preconditioner. All methods are collective."""

    def __init__(self, options: Options, surroundings: Surroundings, start_cheaply: bool) -> None:
        check_needs(options, surroundings.geometry is not None, surroundings.neumann is not None)
        self.options, self._surroundings = options, surroundings
        self._start_cheaply = start_cheaply and options == Options()
        self.method: Hybrid | Incomplete | None = None
        self._probes: Probes | None = None
        self._rungs: list[str] = []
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
                self._rungs = ["two levels"]
                if self._start_cheaply and matrix.getSize()[0] >= INCOMPLETE_FROM:
                    self._rungs = self._cheap_rungs(probes) + self._rungs
        self._build(keep_factors=False, keep_basis=True)
        return True

    def patience(self, digits: float) -> Patience | None:
        """How many iterations to grant for so many digits; ``None`` on the last rung.

        Each budget is about what the next rung would cost, in iterations of this one.
        """
        if self._rungs[0] == "ILU(0)":
            return Patience(4, 4 + 6 * digits)
        if self._rungs[0] == "ILU(k)":
            return Patience(40, 40 + 40 * digits)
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
        if self.method:
            self.method.destroy()
        self.method = self._probes = self._matrix = None

    @property
    def _hybrid(self) -> Hybrid:
        assert isinstance(self.method, Hybrid)
        return self.method

    def _can_tighten(self) -> bool:
        threshold = self._hybrid.settings.threshold
        free = self.options.threshold is None and self._hybrid.subdomains > 1
        return free and threshold is not None and threshold / TIGHTENING >= LOWEST_THRESHOLD

    def _cheap_rungs(self, probes: Probes) -> list[str]:
        geometry = self._surroundings.geometry
        dimension = geometry.dimension if geometry else estimate_dimension(self._rows())
        return ["ILU(0)"] * (probes.dominance() > DOMINANCE) + ["ILU(k)"] * (dimension == 3)

    def _rows(self) -> Rows:
        geometry = self._surroundings.geometry
        return Rows.of(self._matrix, geometry.block_size if geometry else None)

    def _build(self, keep_factors: bool, keep_basis: bool) -> None:
        try:
            rows = None
            if self._rungs[0] != "ILU(0)":
                with self._surroundings.clock("analysis"):
                    rows = self._rows()
                    self.probes.check_not_singular(rows)
            if rows and self._rungs[0] == "two levels":
                self._build_hybrid(rows, keep_factors, keep_basis)
            elif not self._build_incomplete(rows):
                self.climb()
        except BaseException:
            self.destroy()  # half a preconditioner must not pass for a whole one
            raise

    def _build_incomplete(self, rows: Rows | None) -> bool:
        self._drop_method()
        with self._surroundings.clock("incomplete factors"):
            self.method = Incomplete(self._matrix, rows, fill_level(rows) if rows else 0)
        return not self.method.failed

    def _build_hybrid(self, rows: Rows, keep_factors: bool, keep_basis: bool) -> None:
        fingerprint = rows.fingerprint()
        same_pattern = all(rows.comm.allgather(fingerprint == self._fingerprint))
        if not (isinstance(self.method, Hybrid) and same_pattern):
            self._drop_method()
            with self._surroundings.clock("analysis"):
                settings = Settings.choose(self.options, rows, self._surroundings.geometry)
                settings = replace(settings, rough=self._start_cheaply)
            self.method = Hybrid(self._matrix, rows, settings, self._surroundings)
            self._fingerprint, keep_factors, keep_basis = fingerprint, False, False
        self._hybrid.update(self._matrix, rows, keep_factors, keep_basis)

    def _drop_method(self) -> None:
        if self.method:
            self.method.destroy()
            self.method = None
