"""A user's NumPy function of x, or of x and t, called with care."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.sampling import point_text
from cdmsgfem.data.signature import OF_U
from cdmsgfem.data.table import Table
from cdmsgfem.errors import InputError

FEWEST_POINTS = 10  # more than a tensor has entries, so that the axis of points is unmistakable
NEAR_A_PLANE = (
    "name a plane by a distance well below the size of the cells, as in abs(x[0] - 2.5) < 1e-6"
)


@dataclass(frozen=True)
class Formula:
    """A callable, the shape of its value at one point, and whether it also takes the time."""

    name: str
    function: Callable
    shape: tuple[int, ...]
    timed: bool = False

    @property
    def is_uniform(self) -> bool:
        """Whether it is known to depend on the time alone."""
        return isinstance(self.function, Table)

    def __call__(self, x: NDArray, t: float = 0.0) -> NDArray:
        """The values at the columns of x, with the axis of points last."""
        if x.shape[1] == 0:
            return np.zeros((*self.shape, 0))
        if self.timed:
            values = evaluate(f"{self.name} at t = {t:.12g}", at_time(self.function, t), x)
        else:
            values = evaluate(self.name, self.function, x)
        if math.prod(values.shape[:-1]) != math.prod(self.shape):
            raise InputError(f"{self.name} must return values of one shape at all points.")
        return values.reshape(*self.shape, -1)

    def unchecked(self, x: NDArray, t: float) -> NDArray:
        """Values that may be NaN or infinite, in the shape that the function gives them."""
        function = at_time(self.function, t) if self.timed else self.function
        return evaluate_unchecked(self.name, function, x)

    def is_pointwise(self, first: NDArray, second: NDArray, t: float) -> bool:
        """Whether two sets of points get the same values apart as together, unlike by x.max()."""
        try:
            apart = [self.unchecked(x, t) for x in (first, second) if x.size]
            joined = self.unchecked(np.hstack([first, second]), t)
        except InputError:
            return False
        return len(apart) < 2 or np.allclose(
            np.concatenate(apart, axis=-1), joined, rtol=1e-12, atol=0, equal_nan=True
        )


def at_time(function: Callable, t: float) -> Callable:
    """A function of x and t as a function of x."""
    return lambda x: function(x, np.float64(t))


def evaluate(name: str, function: Callable, x: NDArray) -> NDArray:
    """Finite real values at the columns of x, with the axis of points last."""
    values = evaluate_unchecked(name, function, x)
    if not (finite := np.isfinite(values)).all():
        where = point_text(x[:, finite.reshape(-1, x.shape[1]).all(axis=0).argmin()])
        raise InputError(f"{name} is NaN or infinite at {where}. Give finite values.")
    return values


def evaluate_unchecked(name: str, function: Callable, x: NDArray) -> NDArray:
    """Real values at the columns of x, which may be NaN or infinite."""
    if (count := x.shape[1]) == 0:
        return np.zeros(0)
    # Always a copy, which the function may change.
    padded = (
        x.copy() if count >= FEWEST_POINTS else x[:, np.arange(FEWEST_POINTS).clip(max=count - 1)]
    )
    try:
        with np.errstate(all="ignore"):
            values = _stacked(function(padded), padded.shape[1])
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, IndexError) and "only integers" in str(error):  # as c["name"] gives
            raise InputError(f"{name} gets the points x, and not the species. {OF_U}") from error
        raise InputError(
            f"{name} failed as a function of x ({type(error).__name__}: {error}). It gets many "
            "points at once, as an array of shape (3, n), and must return n values for each "
            "component: use NumPy's functions, and np.where in place of if."
        ) from error
    if values.dtype.kind not in "biuf":
        found = "complex numbers" if values.dtype.kind == "c" else "something else"
        raise InputError(f"{name} must return real numbers, but returns {found}.")
    return np.asarray(values[..., :count], dtype=float)


def locate(name: str, locator: Callable, x: NDArray) -> NDArray:
    """Whether a locator accepts each column of x."""
    marks = evaluate(name, locator, x)
    if marks.ndim != 1 or np.any((marks != 0) & (marks != 1)):
        raise InputError(
            f"{name} must return True or False for each point, as does lambda x: x[0] < 0.5."
        )
    return marks.astype(bool)


def _stacked(result: Any, count: int) -> NDArray:
    """One array from nested components, of which some may be plain numbers."""
    if isinstance(result, list | tuple) and len(result) != count:
        return np.stack([_stacked(component, count) for component in result])
    values = np.asarray(result)
    if values.shape[-1:] == (count,):
        return values
    if values.size >= FEWEST_POINTS:
        raise ValueError(f"it returned the shape {values.shape} for n = {count}")
    return np.broadcast_to(values[..., None], (*values.shape, count))
