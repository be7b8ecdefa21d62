"""The state of one solve, and what it has done so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.linalg import remedies
from cdmsgfem.linalg.monitor import RateMonitor
from cdmsgfem.linalg.residual import Residual
from cdmsgfem.linalg.system import LinearSystem
from cdmsgfem.preconditioner.strategy.statistics import EPSILON
from cdmsgfem.runtime.parallel import collective, together
from cdmsgfem.runtime.progress import progress_bar


class Fluxes(NamedTuple):
    """Amounts ``weights @ x + offsets``, summed over the ranks, that must each be right in itself.

    ``rounding`` is what they are uncertain by, whatever x, and ``tolerance`` the share of itself
    by which each may err.
    """

    weights: sp.csr_array
    offsets: np.ndarray
    rounding: np.ndarray
    tolerance: float


class Attempt:
    """The iterate ``x``, its residual ``r`` of the relative norm ``reached``, and their history.

    It may take ``max_iterations``, and has taken ``count`` in so many ``cycles``. All methods are
    collective.
    """

    def __init__(self, rtol: float, max_iterations: int, fluxes: Fluxes | None = None) -> None:
        self.rtol, self.max_iterations, self.fluxes = rtol, max_iterations, fluxes
        self.count = self.cycles = 0
        self.history, self.reached, self.reference = [1.0], 1.0, 1.0
        self.x: np.ndarray = np.empty(0)
        self.error: float | None = None
        self.methods: list[str] = []

    def begin(self, system: LinearSystem, b: np.ndarray, guess: np.ndarray | None = None) -> None:
        """Take on a system and its right-hand side."""
        self.system = system
        self.methods.append(system.describe_preconditioner())
        with together(system.comm):
            self.residual = Residual(system, b)
            self._start_from(None if guess is None else guess.copy())
        self.history[0], self.reference = self.reached, self.residual.reference

    def move_to(self, x: np.ndarray, r: np.ndarray | None = None) -> None:
        """Take an iterate, and its residual if that is known."""
        self.x, self.r = x, self.residual.of(x) if r is None else r
        self.reached = self.residual.relative(self.r)

    @contextmanager
    def watching(self) -> Iterator[RateMonitor]:
        """The monitor of one cycle, which also keeps the history and shows the progress."""
        start, strategy = self.history[-1], self.system.strategy
        bar = progress_bar(self.system.comm, "iterations")

        def each_iteration(reduced: float) -> None:
            self.history.append(start * reduced)
            bar.set_postfix_str(f"residual {start * reduced:.1e}", refresh=False)
            bar.update()

        with bar:
            yield RateMonitor(strategy.gives_up if strategy else None, each_iteration)

    def record(self, iterations: int, succeeded: bool, reduction: float) -> None:
        """Count a cycle."""
        self.count, self.cycles = self.count + iterations, self.cycles + 1
        self.history += self.history[-1:] * (self.count + 1 - len(self.history))
        if self.system.strategy and succeeded:
            self.system.strategy.record(iterations, -math.log10(max(reduction, EPSILON)))

    def check_count(self) -> None:
        """Raise if no iteration is left."""
        if self.count >= self.max_iterations:
            self._give_up(remedies.out_of_iterations, self.count)

    def strengthen(self, needed: bool = True, uncounted: int = 0) -> None:
        """Go on with a stronger preconditioner. If there is none but it is ``needed``, raise."""
        with collective(self.system.comm):
            stronger = self.system.strategy and self.system.strategy.strengthen()
        if not stronger and not needed:
            return
        self._start_from(self.x)
        if not stronger:
            self._give_up(remedies.stalled, self.count + uncounted)
        self.methods.append(self.system.describe_preconditioner())

    def _start_from(self, x: np.ndarray | None) -> None:
        """Take x, unless its residual is no less than that at rest."""
        residual = self.residual
        if x is not None and residual.reference:
            residual.impose(x)
            self.move_to(x)
            if self.reached < 1:
                return
        self.x, self.r = residual.rest.copy(), residual.at_rest
        self.reached = float(residual.reference > 0)

    def _give_up(self, message: Callable[..., str], count: int) -> NoReturn:
        if strategy := self.system.strategy:
            strategy.record_failure()
        state = f"the true residual is {self.reached:.2e}, and rtol is {self.rtol:g}"
        if self.reached <= self.rtol:
            state = f"the true residual is only {self.reached:.2e}, but the error may be large"
        raise ConvergenceError(message(strategy, count, state))
