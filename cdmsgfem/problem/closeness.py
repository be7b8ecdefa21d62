"""Notice when np.isclose, in a user's function of x, reaches beyond the plane that it names.

Its default tolerance is 10⁻⁸ + 10⁻⁵|b|: 56 m at a northing of 5.6·10⁶ m, and 10 nm on a chip. The
faces alone cannot tell that from a wish for a corner, so the function is asked a second time, with
that tolerance held below the size of the cells.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from cdmsgfem.errors import InputError
from cdmsgfem.problem.formula import NEAR_A_PLANE, evaluate_unchecked
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.runtime.compat import cell_nodes
from cdmsgfem.runtime.parallel import together, warn

RTOL, ATOL = 1e-5, 1e-8  # NumPy's
REACH = 0.1  # of a cell's shortest edge: beyond rounding, and short of the next vertex or centre


def warn_of_isclose(
    name: str, function: Callable, points: NDArray, cells: NDArray, sampler: Sampler
) -> None:
    """Warn if the width of np.isclose decides a result. Collective.

    ``points`` has some points in each of the ``cells``, and the least value at them counts.
    """
    place = ""
    with together(sampler.comm), suppress(InputError):  # a function may insist on plain arrays
        if len(cells) and len(wrong := _decided_by_width(function, points, cells, sampler)):
            place = sampler.near(wrong[0])
    if place := max(sampler.comm.allgather(place)):
        warn(
            sampler.comm,
            f"{name} uses np.isclose, whose tolerance of {ATOL:g} + {RTOL:g} times the coordinate "
            f"is too wide for the cells here: it also takes points {place}, which are off the "
            f"plane. Instead, {NEAR_A_PLANE}.",
        )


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


def _decided_by_width(
    function: Callable, points: NDArray, cells: NDArray, sampler: Sampler
) -> NDArray:
    count, each, _ = points.shape
    x, narrowed = points.reshape(-1, 3).T, []

    @cache
    def reach() -> NDArray:
        return REACH * np.repeat(_shortest_edges(sampler, cells), each)

    def narrow(a: Any, b: Any, rtol: Any = None, atol: Any = None, **others: Any) -> NDArray:
        """A tolerance that the user has chosen stays."""
        a, b = np.asarray(a), np.asarray(b)
        close = np.isclose(a, b, RTOL if rtol is None else rtol, ATOL if atol is None else atol)
        chosen = (atol or 0) + (rtol or 0) * np.abs(b)
        if close.ndim == 0 or close.shape[-1] < x.shape[1]:
            return close
        limit = np.pad(reach(), (0, close.shape[-1] - x.shape[1]), mode="edge")
        beyond = close & (np.abs(a - b) > chosen + limit)
        narrowed.append(beyond.any())
        return close & ~beyond

    def least(version: Callable) -> NDArray:
        return evaluate_unchecked("", version, x).reshape(-1, count, each).min(axis=2)

    strict = least(lambda x: function(_Watched.of(x, narrow)))
    if not any(narrowed):
        return cells[:0]
    return cells[(np.abs(strict - least(function)) > 0).any(axis=0)]


def _shortest_edges(sampler: Sampler, cells: NDArray) -> NDArray:
    x, nodes = sampler.mesh.geometry.x, cell_nodes(sampler.mesh)[cells]
    edges = basix.topology(sampler.mesh.basix_cell())[1]
    return np.min([np.linalg.norm(x[nodes[:, i]] - x[nodes[:, j]], axis=1) for i, j in edges], 0)
