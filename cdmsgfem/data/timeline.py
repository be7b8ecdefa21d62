"""The present time, and the sampled data that follow it."""

from __future__ import annotations

from collections.abc import Callable

from dolfinx import fem

from cdmsgfem.data.snapshot import Input

Fill = Callable[[float], None]


class Timeline:
    """Keeps a user's ``clock``, and Functions that hold samples of data, at one ``time``.

    ``varies`` tells whether any data depend on it, and ``samples`` lists the Functions that do.
    The methods are collective.
    """

    def __init__(self, time: float = 0.0, clock: fem.Constant | None = None) -> None:
        self.clock, self.varies = clock, clock is not None
        self._fills: list[tuple[Fill, list[Input]]] = []
        self.samples: list[Input] = []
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
        self.follow(fill, holders)

    def follow(self, fill: Fill, holders: list[Input] | None = None) -> None:
        """Call ``fill(t)`` now, and whenever the time is set."""
        fill(self.time)
        self._fills.append((fill, holders or []))

    def refill(self, but: type | tuple[type, ...] = ()) -> None:
        """Take the present data again, ``but`` for the holders of some class."""
        for fill, holders in self._fills:
            if not any(isinstance(each, but) for each in holders):
                fill(self.time)

    def set(self, time: float) -> None:
        """Bring the data to a time."""
        self.time = time
        if self.clock is not None:
            self.clock.value = time
        for fill, _ in self._fills:
            fill(time)
