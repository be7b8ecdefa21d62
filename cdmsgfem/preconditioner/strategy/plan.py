"""The way up the ladder: move on when going on would cost more than the next rung from its start.

Work is counted, never timed, so that a run repeats itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from cdmsgfem.options import Options
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.strategy.ladder import ladder
from cdmsgfem.preconditioner.strategy.preparation import PreparedMatrix
from cdmsgfem.preconditioner.strategy.traits import Traits


class Price(NamedTuple):
    """The time of a rung's ``setup`` and of an ``iteration``, and a solve's ``iterations``."""

    setup: float
    iteration: float
    iterations: float


@dataclass
class Record:
    """What a method has shown since it was built.

    It has ``spent`` iterations, of which ``earlier`` in finished solves, at a rate of
    ``iterations_per_digit``. On later matrices it has ``lost`` more.
    """

    spent: int = 0
    earlier: int = 0
    iterations_per_digit: float = 0.0
    lost: float = 0.0


class Plan:
    """The ``present`` method for matrices of one pattern, and the ``others`` that are left.

    After its construction its inputs are the same on all ranks, so it needs no communication.
    ``has_moved_on`` says that the first choice has been given up, and ``has_failed`` that a solve
    with the present matrix has. ``why`` gives the reason for the last move.
    """

    def __init__(self, options: Options, prepared: PreparedMatrix, context: Context) -> None:
        self._traits = Traits.of(prepared.operator.rows(), context.geometry)
        rungs, self._record, self.why = ladder(options, self._traits, context), Record(), ""
        if prepared.has_zero_pivots:
            rungs, self.why = [Settings("direct"), *rungs], "the diagonal has zeros"
        self.present, *self.others = dict.fromkeys(rungs)
        self.has_moved_on = self.has_failed = False
        self._loose_tolerance = tuning.LOOSE_TOLERANCE

    @property
    def renewal_pays(self) -> bool:
        """Whether old factors have cost more iterations than making new ones would."""
        price = self._price(self.present)
        return self._record.lost * price.iteration >= price.setup

    def budgeted(self) -> Settings:
        """The present method, whose factors give up beyond the memory, and beyond the work at
        which a later rung would be cheaper.
        """
        present, traits = self.present, self._traits
        if present.smoothing().method != "schur":
            return present
        dropping = present.factoring.dropping
        fill = traits.free_bytes / traits.entries / (4.5 if dropping.single else 8.5)
        has_rival = traits.unknowns > tuning.EXACT_UP_TO and any(s.coarse for s in self.others)
        work = min(tuning.MOST_WORK, tuning.OVERRUN * dropping.aim) if has_rival else math.inf
        dropping = replace(dropping, fill=fill, work=work)
        return replace(present, factoring=replace(present.factoring, dropping=dropping))

    def built(self, tolerance: float) -> None:
        """Note that the present method is fresh, and the τ that its factors came to."""
        if tolerance and self.present.factoring.dropping.aim < math.inf:
            self._loose_tolerance = tolerance
        self._record = Record(iterations_per_digit=self._record.iterations_per_digit)

    def solved(self, iterations: int, digits: float, is_stale: bool) -> None:
        """Note a solve, perhaps with what has been kept from an earlier matrix."""
        record = self._record
        if is_stale:
            record.lost += max(iterations - 1 - record.iterations_per_digit * digits, 0)
            return
        record.earlier += iterations
        if digits > 2:
            record.iterations_per_digit = iterations / digits

    def gives_up(self, iterations_per_digit: float, digits: float, is_stale: bool) -> bool:
        """Count an iteration, and say whether to stop at these ``iterations_per_digit``,
        with so many ``digits`` to come. What has been spent counts only as evidence.
        """
        record, own, to_come = (
            self._record,
            self._price(self.present),
            iterations_per_digit * digits,
        )
        if is_stale:
            return to_come - record.iterations_per_digit * digits > own.setup / own.iteration + 3
        record.spent += 1
        setup, iteration, iterations = self._price(following := self.others[0])
        if following.smoothing() == self.present:
            setup -= own.setup
        whole = iterations_per_digit * tuning.DIGITS
        if _kind(following) == _kind(self.present):  # the same method, only stronger
            iteration = max(iteration, tuning.STRONGER_ITERATION * own.iteration)
            iterations = min(iterations, max(whole / 2, tuning.FEWEST_ITERATIONS))
        # As many solves may be to come as there have been, and they need no trial.
        solves = 1 + (1 - tuning.TRIAL_SHARE) * record.earlier / whole
        worth = (setup + iteration * iterations * solves) / own.iteration
        if to_come > tuning.MOST_ITERATIONS:
            worth = min(worth, tuning.MOST_ITERATIONS)
        patience = worth * max(tuning.PATIENCE * min(2 * worth / to_come, 1), tuning.LEAST_PATIENCE)
        return (
            record.spent >= max(patience, tuning.FEWEST_SPENT) and to_come + record.earlier > worth
        )

    def move_on(self) -> None:
        """Give up the present method as too slow."""
        repeated = self._record.earlier > self._record.spent / 2
        self.why = "the many solves pay for it" if repeated else "the last converged slowly"
        self._take(self.others[0])

    def pass_over(self, why: str, is_too_large: bool) -> bool:
        """Give up the present method, which could not be built. Returns whether another is left."""
        failed, self.why = self.present, why
        if is_too_large:
            self.others = [s for s in self.others if not _is_no_smaller(s, failed)]
        if left := bool(self.others):
            self._take(self.others[0])
        return left

    def fall_back_on(self, settings: Settings) -> None:
        """Stay with a method that has been given up."""
        self.others, self.why, self.has_failed = [], "nothing stronger could be built", True
        self._take(settings)

    def _price(self, settings: Settings) -> Price:
        prices, dimension, dropping = (
            tuning.PRICES,
            self._traits.dimension,
            settings.factoring.dropping,
        )
        price = Price(*prices[_kind(settings)][dimension])
        if dimension == 2 or _kind(settings) != "tight":
            return price
        # Loose factors that came to a small τ for their work show that the fill decays quickly.
        dearer = self._loose_tolerance / tuning.LOOSE_TOLERANCE
        dearer *= tuning.TIGHT_TOLERANCES[3] / max(dropping.tolerance, tuning.SINGLE_FROM)
        setup, iteration = (dearer**power for power in tuning.FILL_POWERS)
        cycle = prices["multigrid"][3][0] - prices["loose"][3][0] if settings.smoother else 0.0
        return Price(price.setup * setup + cycle, price.iteration * iteration, price.iterations)

    def _take(self, settings: Settings) -> None:
        self.present, self.has_moved_on, self._record = settings, True, Record()
        self.others = [s for s in self.others if s != settings]


def _kind(settings: Settings) -> str:
    if settings.method in ("direct", "msgfem"):
        return "two levels" if settings.coarse else "direct"
    if settings.factoring.dropping.aim == math.inf:
        return "tight"
    return "multigrid" if settings.smoother else "loose"


def _is_no_smaller(settings: Settings, failed: Settings) -> bool:
    """A tighter τ or a larger coarse space is none, and nor are the same aggregates."""
    if failed.subspace == settings.subspace == "aggregates":
        return True
    ours, theirs = (s.factoring.dropping.tolerance for s in (settings, failed))
    return settings.shares_structure_with(failed) and ours <= theirs
