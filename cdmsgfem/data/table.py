"""A scalar that depends on time, given by rows."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cdmsgfem.data.records.reader import read_record
from cdmsgfem.errors import InputError

STRAIGHT = 4 * np.finfo(float).eps  # how far rounding moves a row off the line of its neighbours
_LOOKUPS: ContextVar[list[tuple[Table, NDArray]] | None] = ContextVar("lookups", default=None)


class Table:
    """A scalar value that depends on time, such as a measured record.

    It is linear between its rows, and constant beyond its ends. It stands wherever a function of
    (x, t) does. The steps of ``evolve`` land on each row at which it bends or jumps, and pass over
    the others.

    Args:
        times: Increasing numbers. NumPy's dates count in days from the first.
        values: A number for each of the times.
        steps: Whether each value is held until the next row.

    Raises:
        InputError: For a gap, a time out of order, or columns of different lengths.

    Example:
        >>> import cdmsgfem as cd
        >>> spill = cd.Table([0, 10, 11], [0, 5, 0], steps=True)
        >>> float(spill.at(10.5))
        5.0
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, steps: bool = False) -> None:
        if not isinstance(steps, bool | np.bool_):
            raise InputError(f"steps must be True or False, not {steps!r:.60}.")
        self._times, self._values = t, v = _column("times", times), _column("values", values)
        if len(t) != len(v):
            raise InputError(f"A Table needs a value for each time, not {len(v)} for {len(t)}.")
        if len(wrong := np.flatnonzero(np.diff(t) <= 0)):
            k = wrong[0] + 1
            raise InputError(
                f"A Table's times must increase, but times[{k}] = {t[k]:.12g} follows "
                f"{t[k - 1]:.12g}. For jumps, give steps=True."
            )
        self._steps = bool(steps)
        self._breaks = t[1:][np.diff(v) != 0] if steps else t[_bends(t, v)]
        self._breaks.flags.writeable = False
        self._calendar: tuple[np.datetime64, str] | None = None

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], column: str | int | None = None, steps: bool = False
    ) -> Table:
        """Read a text file, as a spreadsheet or a logger saves it.

        The first column is the time. The rest is told from the file:

        - It is UTF-8, UTF-16 or Windows-1252, or with a byte-order mark also UTF-32.
        - Cells may be quoted, and are parted by commas, semicolons, tabs, ``|`` or blanks.
        - Titles and headers above the rows are skipped, as are empty rows and lines that begin
          with ``#``, ``%``, ``!`` or ``//``.
        - Numbers have a decimal point or comma, and marks for thousands if those leave no doubt.
        - Dates count in days from the first row: ``2024-01-31``, ``31 Jan 2024``, or
          ``31.01.2024`` and ``1/31/2024`` if only one order of day and month fits all rows. A time
          such as ``14:30``, ``14:30:05+01:00`` or ``2:30 PM`` may follow, also in the next column.

        Args:
            path: The file, of at most 5,000,000 lines and 250 MB. Each rank reads it.
            column: The name of the values' column, or its number, which is 1 for the first after
                the time. It is needed only if there are several.
            steps: Whether each value is held until the next row.

        Returns:
            The table.

        Raises:
            InputError: With the line of a gap, a time out of order, or an ambiguous date or number.

        Example:
            >>> import cdmsgfem as cd
            >>> with open("river.csv", "w") as file:
            ...     print("date;nitrate", "2024-03-01;0", "2024-03-03;12,5", sep="\\n", file=file)
            >>> float(cd.Table.read("river.csv", column="nitrate").at(1))
            6.25
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be a file name, not {path!r:.60}.")
        if isinstance(column, bool) or not isinstance(column, str | Integral | None):
            raise InputError(f"column must be a name or a whole number, not {column!r:.60}.")
        return cls(
            *read_record(path, int(column) if isinstance(column, Integral) else column), steps
        )

    @property
    def times(self) -> NDArray:
        """A copy of the rows' times."""
        return self._times.copy()

    @property
    def values(self) -> NDArray:
        """A copy of the rows' values."""
        return self._values.copy()

    @property
    def steps(self) -> bool:
        """Whether each value is held until the next row."""
        return self._steps

    def at(self, t: ArrayLike) -> Any:
        """The value at a time. Inside a function of (x, t), ``at(t)`` still guides the steps.

        Args:
            t: A time, or an array of times.

        Returns:
            A number for each. At a jump it is the new value.

        Example:
            >>> import cdmsgfem as cd
            >>> cd.Table([0, 2], [0, 1]).at([1, 3]).tolist()
            [0.5, 1.0]
        """
        t = np.asarray(t, dtype=float)
        if (lookups := _LOOKUPS.get()) is not None:
            lookups.append((self, t.copy()))
        if self._steps:
            return self._values[np.maximum(self._times.searchsorted(t, side="right") - 1, 0)]
        return np.interp(t, self._times, self._values)

    def __call__(self, x: NDArray, t: float) -> NDArray:
        """The value at the time t, once for each column of x."""
        return np.full(np.shape(x)[1:], self.at(t))

    def __repr__(self) -> str:
        kind, (first, last) = "held" if self._steps else "linear", self._times[[0, -1]]
        return f"<Table of {len(self._times):,} rows from t = {first:g} to {last:g}, {kind}>"


def breaks(table: Table) -> NDArray:
    """The ascending times at which a table bends or jumps."""
    return table._breaks


@contextmanager
def recording_lookups() -> Iterator[list[tuple[Table, NDArray]]]:
    """List each table and the times at which a block looks it up, also in a user's functions."""
    lookups: list[tuple[Table, NDArray]] = []
    token = _LOOKUPS.set(lookups)
    try:
        yield lookups
    finally:
        _LOOKUPS.reset(token)


def check_calendars(tables: Iterable[Table]) -> None:
    """Raise an InputError if dated tables disagree on the date of t = 0, or on the unit of t."""
    calendars = sorted({table._calendar for table in tables if table._calendar is not None})
    if len(calendars) > 1:
        (start, unit), (other_start, other_unit) = calendars[:2]
        raise InputError(
            f"One table counts t in {unit!r} from {start}, and another in {other_unit!r} from "
            f"{other_start}. Give all dated tables the same start= and unit=."
        )


def _column(name: str, given: Any) -> NDArray:
    try:
        array = np.asarray(list(given) if isinstance(given, Iterator) else given)
    except ValueError:
        array = np.array(None)
    if array.ndim == 1 and array.dtype.kind == "M" and name == "times":
        moments = array.astype("datetime64[us]")
        array = (moments - moments[:1]) / np.timedelta64(1, "D")
    if array.dtype.kind not in "biuf" or array.ndim != 1 or len(array) == 0:
        hint = " For a file, use Table.read." * isinstance(given, str | os.PathLike)
        raise InputError(f"A Table's {name} must be a list of numbers, not {given!r:.60}.{hint}")
    if len(gaps := np.flatnonzero(~np.isfinite(array) | np.ma.getmask(given))):
        raise InputError(
            f"A Table's {name}[{gaps[0]}] is NaN, infinite or masked. Fill the gap, or remove the "
            "row."
        )
    return array.astype(float)


def _bends(t: NDArray, v: NDArray) -> NDArray:
    """Whether each row lies off the line between its neighbours, or ends a slope."""
    bends = np.zeros(len(t), dtype=bool)
    if len(t) > 1:
        slope = (v[2:] - v[:-2]) / (t[2:] - t[:-2])
        off = v[1:-1] - v[:-2] - slope * (t[1:-1] - t[:-2])
        size = np.abs(v[2:]) + np.abs(v[:-2]) + np.abs(slope) * (np.abs(t[2:]) + np.abs(t[:-2]))
        bends[1:-1] = np.abs(off) > STRAIGHT * size
        bends[[0, -1]] = v[0] != v[1], v[-1] != v[-2]
    return bends
