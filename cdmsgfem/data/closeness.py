"""Notice when np.isclose, in a user's function of x, reaches beyond the plane that it names.

Its default tolerance is 10⁻⁸ + 10⁻⁵|b|: 56 m at a northing of 5.6·10⁶ m, and 10 nm on a chip. The
faces alone cannot tell that from a wish for a corner, so the function is tried with that
tolerance held below the size of the cells, and again as it is if that made a difference.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.formula import NEAR_A_PLANE
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.compat import cell_nodes
from cdmsgfem.runtime.parallel import together, warn

RTOL, ATOL = 1e-5, 1e-8  # NumPy's
REACH = 0.1  # of a cell's shortest edge: beyond rounding, and short of the next vertex or centre


def watched(
    name: str, function: Callable, x: NDArray, cells: NDArray, sampler: Sampler, evaluate: Callable
) -> NDArray:
    """``evaluate(name, function, x)``, and a warning if the width of np.isclose decides it.

    Each of the ``cells`` has as many of the columns of x, and its least value counts. Collective.
    """
    narrowed: list[bool] = []
    place, values = "", None
    with together(sampler.comm):
        with suppress(InputError):  # a function may insist on plain arrays
            isclose = _narrow_isclose(x.shape[1], cells, sampler, narrowed)
            values = evaluate(name, lambda x: function(_Watched.of(x, isclose)), x)
        if values is None or any(narrowed):
            strict, values = values, evaluate(name, function, x)
            if strict is not None:
                both = np.reshape([strict, values], (2, -1, len(cells), x.shape[1] // len(cells)))
                wrong = cells[(np.ptp(both.astype(float).min(axis=3), axis=0) > 0).any(axis=0)]
                place = sampler.near(wrong[0]) if len(wrong) else ""
    if place := max(sampler.comm.allgather(place)):
        warn(
            sampler.comm,
            f"{name} uses np.isclose, whose tolerance of {ATOL:g} + {RTOL:g} times the coordinate "
            f"is too wide for the cells here: it also takes points {place}, which are off the "
            f"plane. Instead, {NEAR_A_PLANE}.",
        )
    return values


class _Watched(np.ndarray):
    """An array on which, and on whose offspring, np.isclose is another function."""

    isclose: Callable | None

    @classmethod
    def of(cls, x: NDArray, isclose: Callable) -> _Watched:
        watched = x.view(cls)
        watched.isclose = isclose
        return watched

    def __array_finalize__(self, parent: Any) -> None:
        self.isclose = getattr(parent, "isclose", None)

    def __array_function__(self, called: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if called is np.isclose and self.isclose:
            return self.isclose(*args, **kwargs)
        return super().__array_function__(called, types, args, kwargs)


def _narrow_isclose(count: int, cells: NDArray, sampler: Sampler, narrowed: list[bool]) -> Callable:
    """np.isclose on so many points, which notes whether the cells have ``narrowed`` it."""

    @cache
    def reach() -> NDArray:
        x, nodes = sampler.mesh.geometry.x, cell_nodes(sampler.mesh)[cells]
        edges = basix.topology(sampler.mesh.basix_cell())[1]
        lengths = [np.linalg.norm(x[nodes[:, i]] - x[nodes[:, j]], axis=1) for i, j in edges]
        return REACH * np.repeat(np.min(lengths, axis=0), count // len(cells))

    def narrow(a: Any, b: Any, rtol: Any = None, atol: Any = None, **others: Any) -> NDArray:
        """A tolerance that the user has chosen stays."""
        a, b = np.asarray(a), np.asarray(b)
        close = np.isclose(a, b, RTOL if rtol is None else rtol, ATOL if atol is None else atol)
        chosen = (atol or 0) + (rtol or 0) * np.abs(b)
        if close.ndim == 0 or close.shape[-1] < count:
            return close
        limit = np.pad(reach(), (0, close.shape[-1] - count), mode="edge")
        beyond = close & (np.abs(a - b) > chosen + limit)
        narrowed.append(beyond.any())
        return close & ~beyond

    return narrow
