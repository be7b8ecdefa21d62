"""The values that Constants and Functions had at one moment."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

Input: TypeAlias = fem.Constant | fem.Function
JUMP = 1e-6  # of the change over a step


class Snapshot:
    """Copies of the inputs' values. It shares those that are unchanged with an ``earlier`` one."""

    def __init__(
        self, inputs: Sequence[Input], comm: MPI.Comm, earlier: Snapshot | None = None
    ) -> None:
        self._inputs: Sequence[Input] = (
            inputs if earlier else list({id(x): x for x in inputs}.values())
        )
        self._comm = comm
        changed = np.ones(len(self._inputs), dtype=bool)
        kept = earlier._values if earlier else []
        if earlier:
            changed[:] = [not _equal(_array(x), kept[k]) for k, x in enumerate(inputs)]
            comm.Allreduce(MPI.IN_PLACE, changed, op=MPI.LOR)
        self._values: list[np.ndarray] = [
            _copy(each) if changed[k] else kept[k] for k, each in enumerate(self._inputs)
        ]

    def retaken(self) -> Snapshot:
        """The snapshot of the present values. Collective."""
        return Snapshot(self._inputs, self._comm, self)

    def extended(self, inputs: Sequence[Input]) -> Snapshot:
        """This one, and the present values of some further inputs. Collective."""
        longer = copy.copy(self)
        longer._inputs = [*self._inputs, *inputs]
        longer._values = [*self._values, *map(_copy, inputs)]
        return longer

    def differs(self, other: Snapshot | None, *items: ufl.Form | Input) -> bool:
        """Whether one of the items, or with none any input, has changed. The same on all ranks."""
        if other is None:
            return True
        rows = zip(self._inputs, self._values, other._values, strict=True)
        changed = {id(each) for each, now, then in rows if now is not then}
        if not (changed and items):
            return bool(changed)
        used = (
            (*x.coefficients(), *x.constants()) if isinstance(x, ufl.Form) else (x,) for x in items
        )
        return any(not changed.isdisjoint(map(id, inputs)) for inputs in used)

    def jumps(self, before: Snapshot, earlier: Snapshot) -> bool:
        """Whether an input has changed since ``before`` by more than its pace since ``earlier``
        explains, where only rounding parts this time from that ``before``. Collective.
        """
        rows = zip(self._values, before._values, earlier._values, strict=True)
        changes = [
            [np.abs(change).max(initial=0) for change in (now - then, then - first)]
            for now, then, first in rows
            if now is not then
        ]
        largest = np.array(changes, dtype=float).reshape(-1, 2)
        self._comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        return bool((largest[:, 0] > JUMP * largest[:, 1]).any())

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the inputs these values for the length of a block."""
        moved = [
            (array, array.copy(), values)
            for array, values in zip(map(_array, self._inputs), self._values, strict=True)
            if not _equal(array, values)
        ]
        try:
            for array, _, values in moved:
                array[...] = values
            yield
        finally:
            for array, present, _ in moved:
                array[...] = present


def _array(each: Input) -> np.ndarray:
    return each.value if isinstance(each, fem.Constant) else each.x.array


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    return (
        first.tobytes() == second.tobytes() if first.size < 100 else np.array_equal(first, second)
    )


def _copy(each: Input) -> np.ndarray:
    if isinstance(each, fem.Function):
        each.x.scatter_forward()
    return _array(each).copy()
