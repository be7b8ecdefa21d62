"""The present time, and the sampled data that follow it."""

from __future__ import annotations

import math
from collections.abc import Callable
from weakref import WeakSet

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cdmsgfem.data.snapshot import Input
from cdmsgfem.data.table import Table, breaks, recording_lookups

Fill = Callable[[float], None]


class Timeline:
    """Keeps a user's ``clock``, and Functions that hold samples of data, at one ``time``.

    ``varies`` tells whether any data depend on it, and ``samples`` lists the Functions that do.
    The methods are collective.
    """

    def __init__(self, time: float = 0.0, clock: fem.Constant | None = None) -> None:
        self.clock, self.varies = clock, clock is not None
        self._fills: list[Fill] = []
        self.samples: list[Input] = []
        self._tables: WeakSet[Table] = WeakSet()  # which the fills have looked up on this rank
        self.set(time)

    def sample(self, function: fem.Function, fill: Fill, timed: bool) -> None:
        """Fill a function by ``fill(t)`` now and, if its data are ``timed``, at every new time."""
        if timed:
            self.varies = True
            self.samples.append(function)
            self.follow(fill)
        else:
            fill(self.time)

    def track(self, holders: list[Input], fill: Fill, timed: bool) -> None:
        """Fill some holders whenever the time is set, since their data may also change by hand."""
        self.varies |= timed
        self.samples += holders
        self.follow(fill)

    def follow(self, fill: Fill) -> None:
        """Call ``fill(t)`` now, and whenever the time is set."""
        self._fill([fill])
        self._fills.append(fill)

    def set(self, time: float) -> None:
        """Bring the data to a time."""
        self.time = time
        if self.clock is not None:
            self.clock.value = time
        self._fill(self._fills)

    def _fill(self, fills: list[Fill]) -> None:
        with recording_lookups() as lookups:
            for fill in fills:
                fill(self.time)
        self._tables.update(table for table, t in lookups if np.any(t == self.time))

    def next_break(self, time: float, comm: MPI.Comm) -> float:
        """The first later time at which a Table in the data bends or jumps, or infinity."""
        if not self.varies:
            return math.inf
        later = (b[b.searchsorted(time, side="right") :] for b in map(breaks, self._tables))
        first = min((float(b[0]) for b in later if len(b)), default=math.inf)
        return comm.allreduce(first, op=MPI.MIN)
