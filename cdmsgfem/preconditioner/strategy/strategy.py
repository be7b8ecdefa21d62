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
from cdmsgfem.preconditioner.methods.amg import Multigrid
from cdmsgfem.preconditioner.methods.base import Method
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.block_lu import OverBudget, TinyPivot
from cdmsgfem.preconditioner.sparse.rows import find_block_size
from cdmsgfem.preconditioner.strategy.ladder import check_needs
from cdmsgfem.preconditioner.strategy.plan import Plan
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
        self._plan: Plan
        self._keeps_factors = False
        self._spaces: set[str] = set()
        self._unseen: tuple[PETSc.Mat, PETSc.Mat] | None = None

    def __str__(self) -> str:
        why = self._plan.why if self.method else ""
        return f"{self.method}{', factors reused' * self._keeps_factors}{f' ({why})' * bool(why)}"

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
        return bool(self.method) and (self._is_stale or bool(self._plan.others) or self.is_frozen)

    def set_matrix(self, matrix: PETSc.Mat, system: PETSc.Mat, may_keep: bool = True) -> bool:
        """Follow the matrix, which preconditions ``system``. Returns whether its values were new.

        With ``may_keep``, a small change leaves the factors as they are.
        """
        check_supported(matrix)
        with self._context.clock("analysis"), together(comm_of(matrix)):
            geometry = self._context.geometry
            size = geometry.block_size if geometry else find_block_size(matrix)
            statistics = MatrixStatistics(matrix, size)
            before, self._system = self._prepared, system
            self._state, self._unseen = matrix.stateGet(), None
            if self.method and before and attached_spaces(matrix, system) <= self._spaces:
                unchanged = statistics.distance(self.statistics) <= 100 * EPSILON
                self.statistics: MatrixStatistics = statistics
                before.follow(statistics)
                if unchanged:
                    return False
                if may_keep and self._factors_may_serve(statistics.distance(before.statistics)):
                    self._keeps_factors, self._plan.why = True, ""
                    return True
        self.statistics = statistics
        with self._building():
            self._renew("")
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

    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """x = Mr, or Mᵀr."""
        assert self.method is not None and self._prepared is not None
        with single_threaded():
            self._prepared.apply(self.method, r, x, transposed)

    def gives_up(self, iterations_per_digit: float, digits: float) -> bool:
        """Whether to strengthen, with so many digits to come at this pace of iterations each."""
        if self._unseen:
            return iterations_per_digit * digits > tuning.MOST_ITERATIONS
        return self.is_adaptive and self._plan.gives_up(
            iterations_per_digit, digits, self._is_stale
        )

    def record(self, iterations: int, digits: float) -> None:
        """Note how a solve went."""
        self._plan.solved(iterations, digits, self._is_stale)

    def record_failure(self) -> None:
        """Note that a solve failed, which says nothing about what the next matrix needs."""
        self._plan.has_failed = True

    def strengthen(self) -> bool:
        """Renew what was kept, or else move to another method. Returns whether either could be."""
        if not self.is_adaptive:
            return False
        if self._unseen:
            self.set_matrix(*self._unseen, may_keep=False)
            self._plan.why = "the frozen preconditioner no longer served"
            return True
        plan, slow = self._plan, self._plan.present
        with self._building():
            if self._keeps_factors:
                self._renew("the matrix has changed too much")
            elif self._is_stale:
                plan.why = "the matrix has changed too much"
                self._build(slow)
            else:
                plan.move_on()
                try:
                    self._build(slow, same_values=True)
                except (ConvergenceError, InputError):
                    plan.fall_back_on(slow)
                    self._build(None)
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
        plan = self._plan
        return (
            not (plan.present.coarse or plan.renewal_pays) and change < tuning.KEEP_FACTORS_WITHIN
        )

    def _renew(self, why: str) -> None:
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
            starts_over = self._plan.has_moved_on and (
                self._plan.has_failed
                or self.statistics.distance(before.statistics) > tuning.START_OVER_BEYOND
            )
        traits = [p and (p.fingerprint, p.has_zero_pivots) for p in (before, prepared)]
        if anywhere(comm, traits[0] != traits[1]) or starts_over:
            self._drop_method()
            self._given = replace(context, geometry=None) if prepared.is_permuted else context
            self._plan = Plan(options, prepared, self._given)
        self._plan.why = why or self._plan.why * prepared.has_zero_pivots
        self._keeps_factors = self._plan.has_failed = False
        self._build(self._plan.present)

    def _build(self, before: Settings | None, same_values: bool = False) -> None:
        """Set up the plan's present method, or the next that can be. What the method that is there
        has made for the settings ``before`` is used again where it fits.
        """
        assert self._prepared is not None
        operator, plan = self._prepared.operator, self._plan
        while True:
            settings = plan.present
            if same_values and before and settings.smoothing() == before.smoothing():
                self.method = Multigrid(self._given, self._take_smoother())
            elif not (self.method and before and settings.shares_structure_with(before)):
                self._drop_method()
                self.method = METHODS[settings.method](self._given)
            try:
                self.builds += 1
                self._prepared.forget_method()
                self.method.update(operator, plan.budgeted())
                operator.release_rows()
                plan.built(self.method.tolerance)
                return
            except (TinyPivot, OverBudget, ConvergenceError) as failure:
                if not isinstance(failure, TinyPivot) or isinstance(self.method, Multigrid):
                    self._drop_method()
                before, same_values = settings, False
                if not self._pass_over(failure):
                    raise

    def _take_smoother(self) -> Method | None:
        if not isinstance(self.method, Multigrid):
            return self.method
        smoother, self.method.smoother = self.method.smoother, None
        self._drop_method()
        return smoother

    def _pass_over(self, failure: Exception) -> bool:
        """Returns whether the plan has another method, or raises what the user can mend."""
        why = "the last failed"
        if isinstance(failure, TinyPivot):
            why = "looser factors met a tiny pivot"
        elif isinstance(failure, OverBudget):
            why = "threshold factors would be too large"
        if self._plan.pass_over(why, is_too_large=not isinstance(failure, TinyPivot)):
            return True
        self._drop_method()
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
        return False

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
