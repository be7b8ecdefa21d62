"""The values that Constants and Functions had at one moment."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

Input: TypeAlias = fem.Constant | fem.Function


class Snapshot:
    """Copies of the inputs' values. It shares those that are unchanged with an ``earlier`` one."""

    def __init__(
        self, inputs: Sequence[Input], comm: MPI.Comm, earlier: Snapshot | None = None
    ) -> None:
        inputs = list({id(each): each for each in inputs}.values())
        self._inputs, self._comm = inputs, comm
        changed = np.ones(len(inputs), dtype=bool)
        kept = earlier._values if earlier else []
        if earlier:
            changed[:] = [not np.array_equal(_array(x), kept[k]) for k, x in enumerate(inputs)]
            comm.Allreduce(MPI.IN_PLACE, changed, op=MPI.LOR)
        self._values: list[np.ndarray] = [
            _copy(each) if changed[k] else kept[k] for k, each in enumerate(inputs)
        ]

    def retaken(self) -> Snapshot:
        """The snapshot of the present values. Collective."""
        return Snapshot(self._inputs, self._comm, self)

    def differs(self, other: Snapshot | None, *items: ufl.Form | Input) -> bool:
        """Whether one of the items, or with none any input, has changed. The same on all ranks."""
        if other is None:
            return True
        forms = [item for item in items if isinstance(item, ufl.Form)]
        used = {id(each) for form in forms for each in (*form.coefficients(), *form.constants())}
        used |= set(map(id, items))
        rows = zip(self._inputs, self._values, other._values, strict=True)
        return any(a is not b and (not items or id(each) in used) for each, a, b in rows)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the inputs these values for the length of a block."""
        moved = [
            (array, array.copy(), values)
            for array, values in zip(map(_array, self._inputs), self._values, strict=True)
            if not np.array_equal(array, values)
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


def _copy(each: Input) -> np.ndarray:
    if isinstance(each, fem.Function):
        each.x.scatter_forward()
    return _array(each).copy()
