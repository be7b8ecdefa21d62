"""The one owner of the preconditioner: it follows the matrix, and moves through the plan."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.options import Options
from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods import METHODS
from cdmsgfem.preconditioner.methods.base import Method
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.block_lu import OverBudget, TinyPivot
from cdmsgfem.preconditioner.strategy.plan import Stage, check_needs, plan
from cdmsgfem.preconditioner.strategy.preparation import PreparedMatrix, check_supported
from cdmsgfem.preconditioner.strategy.singularity import attached_spaces
from cdmsgfem.preconditioner.strategy.statistics import EPSILON, MatrixStatistics
from cdmsgfem.runtime.parallel import anywhere, comm_of, together, warn
from cdmsgfem.runtime.threads import single_threaded


class Strategy:
    """``method`` is the current preconditioner, and ``builds`` counts them. All is collective.

    ``inner`` holds the PETSc options of the inner solvers, which DOLFINx clears from the database
    long before those exist.
    """

    def __init__(self, options: Options, context: Context, inner: Mapping[str, str | None]) -> None:
        check_needs(options, context)
        self.options, self._context, self._inner = options, context, inner
        self._unchecked = list(inner)
        self.method: Method | None = None
        self.builds = 0
        self._prepared: PreparedMatrix | None = None
        self._stages: list[Stage] = []
        self._built: Settings | None = None
        self._why = ""
        self._keeps_factors = self._has_moved_on = self._has_failed = False
        self._spaces: set[str] = set()
        self._unseen: tuple[PETSc.Mat, PETSc.Mat] | None = None
        self._pace = self._lost_iterations = 0.0

    def __str__(self) -> str:
        reused, why = ", factors reused" * self._keeps_factors, f" ({self._why})" * bool(self._why)
        return f"{self.method}{reused}{why}"

    @property
    def has_zero_pivots(self) -> bool:
        return self._prepared is not None and self._prepared.has_zero_pivots

    @property
    def is_singular(self) -> bool:
        return self._prepared is not None and self._prepared.is_singular

    @property
    def species(self) -> list[np.ndarray]:
        return self._prepared.fields(self._context.blocks) if self._prepared else []

    @property
    def is_frozen(self) -> bool:
        """Whether the matrix has changed without a set-up."""
        return self._unseen is not None

    @property
    def is_adaptive(self) -> bool:
        """Whether ``strengthen`` has anything to offer."""
        return self._is_stale or len(self._stages) > 1 or self.is_frozen

    def set_matrix(self, matrix: PETSc.Mat, system: PETSc.Mat, may_keep: bool = True) -> bool:
        """Follow the matrix, which preconditions ``system``. Returns whether its values were new.

        With ``may_keep``, a small change leaves the factors as they are.
        """
        check_supported(matrix)
        with self._context.clock("analysis"), together(comm_of(matrix)):
            statistics = MatrixStatistics(matrix)
            before, self._system = self._prepared, system
            self._state, self._unseen = matrix.stateGet(), None
            if self.method and before and attached_spaces(matrix, system) <= self._spaces:
                unchanged = statistics.distance(self.statistics) <= 100 * EPSILON
                self.statistics: MatrixStatistics = statistics
                before.follow(matrix)
                if unchanged:
                    return False
                if may_keep and self._factors_may_serve(statistics.distance(before.statistics)):
                    self._keeps_factors, self._why = True, ""
                    return True
        self.statistics = statistics
        with self._building():
            self._why = ""
            self._renew()
        return True

    def look_again(self, matrix: PETSc.Mat, system: PETSc.Mat) -> None:
        """Before a solve, notice what PETSc calls no set-up for.

        A null space that came late is taken in. A matrix that came while the preconditioner is
        frozen is kept for ``strengthen``, since the present order and parts may not fit it.
        """
        if not attached_spaces(matrix, system) <= self._spaces:
            self.set_matrix(matrix, system)
        changed = matrix != self.statistics.matrix or matrix.stateGet() != self._state
        self._unseen = (matrix, system) if anywhere(comm_of(matrix), changed) else None

    def apply(self, r: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """x = Mr, or Mᵀr."""
        assert self.method is not None and self._prepared is not None
        with single_threaded():
            self._prepared.apply(self.method, r, x, transposed)

    def allowance(self) -> tuning.Allowance | None:
        """How long to wait for the current method; ``None`` if there is no other."""
        if self._unseen:
            return tuning.LAST_RESORT
        if self._keeps_factors:
            spare = tuning.REFACTORING_ITERATIONS
            return tuning.Allowance(3 + self._pace, spare + 1, self._pace)
        if self._is_stale:
            return tuning.Allowance(3 + 4 * self._pace, 4, 1.5 * self._pace, plateau=25)
        return self._stages[0].allowance if self.is_adaptive else None

    def record(self, iterations: int, digits: float) -> None:
        """Note how a solve went, to judge by what has been kept from an earlier matrix."""
        if self._keeps_factors:
            self._lost_iterations += max(iterations - 1 - self._pace * digits, 0)
        elif not self._is_stale and digits > 2:
            self._pace = iterations / digits

    def record_failure(self) -> None:
        """Note that a solve failed, which says nothing about what the next matrix needs."""
        self._has_failed = True

    def strengthen(self) -> bool:
        """Renew what was kept, or else move to the next stage. Returns whether either could be."""
        if not self.is_adaptive:
            return False
        if self._unseen:
            self.set_matrix(*self._unseen, may_keep=False)
            self._why = "the frozen preconditioner no longer served"
            return True
        with self._building():
            if self._is_stale:
                self._why = "the matrix has changed too much"
                (self._renew if self._keeps_factors else self._build)()
                return True
            self._why, slow = "the last converged slowly", self._stages.pop(0)
            self._has_moved_on = True
            try:
                self._build()
            except (ConvergenceError, InputError):
                self._stages, self._why = [slow], "nothing stronger could be built"
                self.record_failure()
                self._build()
        return True

    def destroy(self) -> None:
        self._drop_method()
        if self._prepared:
            self._prepared.destroy()
        self._prepared = self._unseen = None

    @property
    def _is_stale(self) -> bool:
        return self._keeps_factors or bool(self.method and self.method.is_stale)

    @contextmanager
    def _building(self) -> Iterator[None]:
        try:
            context = self._context
            with (
                context.clock("analysis"),
                database.lent(context.prefix, self._inner),
                single_threaded(),
                together(comm_of(self._system)),
            ):
                yield
                self._warn_of_unused_options()
        except BaseException:
            self.destroy()  # half a preconditioner must not pass for a whole one
            raise

    def _factors_may_serve(self, change: float) -> bool:
        # Two levels keep their basis instead, which is what costs the most there.
        return (
            self._stages[0].settings.coarse is None
            and change < tuning.KEEP_FACTORS_WITHIN
            and self._lost_iterations < tuning.REFACTORING_ITERATIONS
        )

    def _renew(self) -> None:
        """Take in the matrix's present values. A new pattern gets a new plan, and so does a matrix
        that may not need what the last one drove the plan to.
        """
        options, context, before = self.options, self._context, self._prepared
        comm = comm_of(self._system)
        prepared = PreparedMatrix(self.statistics, self._system, context.geometry, options)
        self._prepared = prepared
        self._spaces = attached_spaces(self.statistics.matrix, self._system)
        starts_over = False
        if before:
            before.destroy()
            starts_over = self._has_moved_on and (
                self._has_failed
                or self.statistics.distance(before.statistics) > tuning.START_OVER_BEYOND
            )
        traits = [p and (p.fingerprint, p.has_zero_pivots) for p in (before, prepared)]
        if anywhere(comm, traits[0] != traits[1]) or starts_over:
            self._drop_method()
            self._has_moved_on = False
            self._given = replace(context, geometry=None) if prepared.is_permuted else context
            self._stages = plan(options, prepared, self._given)
        self._keeps_factors, self._has_failed, self._lost_iterations = False, False, 0.0
        self._build()

    def _build(self) -> None:
        """Set up the first stage that can be, and drop those before it."""
        assert self._prepared is not None
        operator = self._prepared.operator
        while True:
            settings, _, why = self._stages[0]
            self._why = why or self._why
            if not (self.method and self._built and settings.shares_structure_with(self._built)):
                self._drop_method()
                self.method, self._built = METHODS[settings.method](self._given), settings
            try:
                self.builds += 1
                self.method.update(operator, settings)
                operator.release_rows()
                return
            except (TinyPivot, OverBudget, ConvergenceError) as failure:
                self._pass_over(failure)
                if not self._stages:
                    raise

    def _pass_over(self, failure: Exception) -> None:
        failed, self._has_moved_on = self._stages.pop(0).settings, True
        if isinstance(failure, TinyPivot):
            self._why = "looser factors met a tiny pivot"
        else:  # a tighter τ, or a larger coarse space, would fail in the same way
            self._stages = [s for s in self._stages if not s.settings.shares_structure_with(failed)]
            too_large = isinstance(failure, OverBudget)
            self._why = "threshold factors would be too large" if too_large else "the last failed"
        if not isinstance(failure, TinyPivot) or not self._stages:
            self._drop_method()
        if self._stages:
            return
        if isinstance(failure, OverBudget):
            raise InputError(
                "The factors do not fit in memory. Raise drop_tolerance, or use method='auto' or "
                "method='msgfem', or more machines."
            ) from None
        if isinstance(failure, TinyPivot):
            raise ConvergenceError(
                "The factors met a zero pivot: the matrix is singular, or it needs the pivoting "
                "that method='auto' falls back on."
            ) from None

    def _warn_of_unused_options(self) -> None:
        prefix, comm = self._context.prefix, comm_of(self._system)
        names, self._unchecked = sorted(self._unchecked), []
        used = PETSc.Options().used  # it would ignore a prefix
        if unused := [f"-{prefix}{n}" for n in names if not anywhere(comm, used(prefix + n))]:
            warn(comm, f"No inner solver took {', '.join(unused)}. The method is: {self}.")

    def _drop_method(self) -> None:
        if self.method:
            self.method.destroy()
        self.method = None
