"""One rule chooses the method: take the one of the least predicted work, measure its factors and
its rate, and move on when going on with it would cost more than another would from its start.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from cdmsgfem.options import Options
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.base import Effort
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.strategy.candidates import candidates
from cdmsgfem.preconditioner.strategy.costs import Model, Sizes
from cdmsgfem.preconditioner.strategy.preparation import PreparedMatrix


@dataclass
class Record:
    """What a method has shown since it was built.

    It has ``spent`` iterations, of which ``earlier`` in finished solves, at a rate of
    ``iterations_per_digit``. On later matrices it has ``lost`` more. A solve is heading for
    ``whole`` iterations, and so many ``solves`` are expected yet.
    """

    effort: Effort | None = None
    spent: int = 0
    earlier: int = 0
    iterations_per_digit: float = 0.0
    lost: float = 0.0
    whole: float = 0.0
    solves: float = 1.0


class Plan:
    """The ``present`` method for matrices of one pattern, and the ``others`` that are left.

    After its construction its inputs are the same on all ranks, so it needs no communication.
    ``has_moved_on`` says that the first choice has been given up, and ``has_failed`` that a solve
    with the present matrix has. ``why`` gives the reason for the last move.
    """

    def __init__(self, options: Options, prepared: PreparedMatrix, context: Context) -> None:
        sizes = Sizes.of(prepared.operator.rows(), context.geometry)
        statistics, is_large = prepared.statistics, sizes.unknowns > tuning.EXACT_UP_TO
        symmetric = is_large and statistics.asymmetry() < tuning.ASYMMETRY
        self._model = Model.guessed(sizes, statistics.dominance() if is_large else 0.0, symmetric)
        self._guess = self._model
        self._prescribed, self.others = candidates(options, self._model, context, symmetric)
        self.present, self._record, self.why = Settings("direct"), Record(), ""
        if prepared.has_zero_pivots:
            self.others = [s for s in (self._prescribed, *self.others) if s and s != self.present]
            self.why = "the diagonal has zeros"
        else:
            self._take(self._prescribed or self._cheapest())
        self.has_moved_on = self.has_failed = False

    @property
    def renewal_pays(self) -> bool:
        """Whether old factors have cost more iterations than making new ones would."""
        cost = self._model.cost(self.present)
        return self._record.lost * cost.iteration >= cost.setup

    def budgeted(self) -> Settings:
        """The present method, whose factors give up beyond the memory, and beyond their predicted
        work if another kind of method would then be cheaper.
        """
        model, present = self._model, self.present
        if present.smoothing().method != "schur":
            return present
        totals = self._totals(model, self.others).items()
        rivals = [total for s, total in totals if s.smoothing().layout != present.layout]
        work = max(tuning.OVERRUN * model.cost(present).setup, min(rivals, default=math.inf))
        if present == self._prescribed:
            work = math.inf
        dropping, entries = present.factoring.dropping, model.sizes.entries
        fill = model.sizes.free_bytes / entries / (4.5 if dropping.single else 8.5)
        dropping = replace(dropping, fill=fill, work=work / entries / tuning.PRODUCT)
        return replace(present, factoring=replace(present.factoring, dropping=dropping))

    def built(self, effort: Effort | None) -> None:
        """Note that the present method is fresh, and what its factors took."""
        self._record = Record(effort, iterations_per_digit=self._record.iterations_per_digit)
        if effort and effort.tolerance:
            self._model = self._model.having_taken(effort.products, effort.tolerance)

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
        record, model, to_come = self._record, self._model, iterations_per_digit * digits
        own = model.cost(self.present)
        if is_stale:
            return to_come - record.iterations_per_digit * digits > own.setup / own.iteration + 3
        record.spent += 1
        record.whole = min(iterations_per_digit * tuning.DIGITS, tuning.FORESIGHT * record.spent)
        # As many solves may be to come as there have been.
        record.solves = min(to_come / record.whole, 1) + record.earlier / record.whole
        record.solves += tuning.TRIAL_SHARE
        if to_come + record.earlier <= tuning.FEWEST_ITERATIONS:
            return False
        if self._is_unstable:
            model = self._guess
        elif record.effort and record.effort.tolerance:
            measured = model.needing(record.whole, record.effort.tolerance)
            # Without their cycle, the factors would be slower still.
            model = model if self.present.smoother and measured.reach < model.reach else measured
        totals = self._totals(model, self._stronger()).values()
        worth = min(totals, default=math.inf) / own.iteration
        if to_come > tuning.MOST_ITERATIONS:
            worth = min(worth, tuning.MOST_ITERATIONS)
        if record.spent < tuning.PATIENCE * worth or to_come + record.earlier <= worth:
            return False
        self._model = model
        return True

    def move_on(self) -> None:
        """Give up the present method as too slow, and all that are no stronger."""
        repeated = self._record.earlier > self._record.spent / 2
        self.why = "the many solves pay for it" if repeated else "the last converged slowly"
        self.others = self._stronger() or self.others
        self._take(self._cheapest())

    def pass_over(self, why: str, products: float) -> bool:
        """Give up the present method, which could not be built. Returns whether another is left.

        If its factors were heading for too many ``products``, it stays in the running at that
        price. An infinite number stands for a failure that tighter factors would share.
        """
        failed, self.why, self._record = self.present, why, Record()
        dropping = failed.factoring.dropping
        if math.isinf(products):
            self.others = [s for s in self.others if not _fails_alike(s, failed)]
        elif products and dropping.aim == math.inf:
            products = max(products, tuning.OVERRUN * self._model.products(dropping.tolerance))
            self._model = self._model.having_taken(products, dropping.tolerance)
            self.others.insert(0, failed)
        if left := bool(self.others):
            self._take(self._cheapest())
        return left

    def fall_back_on(self, settings: Settings) -> None:
        """Stay with a method that has been given up."""
        self.others, self.why, self.has_failed = [], "nothing stronger could be built", True
        self._take(settings)

    @property
    def _is_unstable(self) -> bool:
        """Whether slowness would now tell nothing of other factors. Loose ones that even a cycle
        cannot mend are unstable, as along closed streamlines, and so are all of their order.
        """
        is_loose = self.present.factoring.dropping.aim < math.inf
        return is_loose and self.present.subspace == "aggregates"

    def _cheapest(self) -> Settings:
        totals = self._totals(self._model, self.others)
        return min(totals, key=totals.__getitem__, default=self.others[0])

    def _totals(self, model: Model, others: list[Settings]) -> dict[Settings, float]:
        """The work to come under each method that fits in memory.

        Those on overlapping subdomains keep their order, and MUMPS waits until none is left.
        """
        present, record, totals = self.present, self._record, {}
        free = [s for s in others if not s.layout.by_vertices and s.method != "direct"]
        for settings in free + [s for s in others if s.layout.by_vertices][:1]:
            setup, iteration, iterations, memory = model.cost(settings)
            if record.effort and settings.smoothing() == present.smoothing():
                setup -= model.cost(present.smoothing()).setup
            if settings.method == present.method == "amg":  # cycles share many weaknesses
                iterations = max(iterations, record.whole / 2)
            elif present.layout.by_vertices and settings.layout == present.layout:
                # Under the same coarse space, tighter factors seldom help.
                same = settings.coarse == present.coarse
                iterations = record.whole if same else max(iterations, record.whole / 4)
            if memory <= model.sizes.free_bytes:
                totals[settings] = setup + iteration * iterations * record.solves
        return totals

    def _stronger(self) -> list[Settings]:
        """The others with tighter factors than the present method, or of another kind."""
        present, effort = self.present, self._record.effort
        if effort is None or present.layout.by_vertices:
            return self.others

        def is_stronger(settings: Settings) -> bool:
            dropping = settings.factoring.dropping
            if self._is_unstable:
                return dropping.aim == math.inf
            if settings.smoothing() == present.smoothing():
                return settings.smoother is not None
            if dropping.aim < math.inf:
                return dropping.aim > 3 * present.factoring.dropping.aim
            return settings.layout.by_vertices or dropping.tolerance <= effort.tolerance / 2

        return list(filter(is_stronger, self.others))

    def _take(self, settings: Settings) -> None:
        self.present, self.has_moved_on, self._record.iterations_per_digit = settings, True, 0.0
        self.others = [s for s in self.others if s != settings]


def _fails_alike(settings: Settings, failed: Settings) -> bool:
    """A tighter τ or a larger coarse space would, and the same aggregates around any factors."""
    if failed.subspace == settings.subspace == "aggregates":
        return True
    ours, theirs = (s.factoring.dropping.tolerance for s in (settings, failed))
    return settings.shares_structure_with(failed) and ours <= theirs
