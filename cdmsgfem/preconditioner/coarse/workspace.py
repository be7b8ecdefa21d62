"""Memory that one subdomain's eigensolve hands on to the next."""

from __future__ import annotations

import math

import numpy as np

CACHE_LINE = 8


class Workspace:
    """Arrays that all end at the next ``clear``. Fresh ones would cost more in page faults than in
    arithmetic. ``peak`` is the most entries that have been in use at once.
    """

    def __init__(self) -> None:
        self._store, self._used, self.peak = np.empty(0), 0, 0

    def empty(self, *shape: int) -> np.ndarray:
        """An array of this shape."""
        size, start = math.prod(shape), self._used
        self._used += size + -size % CACHE_LINE
        self.peak = max(self.peak, self._used)
        if self._used > len(self._store):
            return np.empty(shape)
        return self._store[start : start + size].reshape(shape)

    def clear(self) -> None:
        """Take back all arrays."""
        if self.peak > len(self._store):
            self._store = np.empty(0)  # so that the old and the new never exist together
            # Memory that is never touched costs nothing.
            store = np.empty(self.peak + self.peak // 2)
            self._store = store[-store.ctypes.data // 8 % CACHE_LINE :]
        self._used = 0
