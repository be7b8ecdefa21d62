"""A scalar that depends on time, given by rows."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date
from itertools import combinations
from numbers import Integral
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cdmsgfem.data.calendar import UNITS, Calendar, checked_start, elapsed
from cdmsgfem.data.rows import GAP_RULES, Rows
from cdmsgfem.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
STRAIGHT = 4 * np.finfo(float).eps  # how far rounding moves a row off the line of its neighbours
_LOOKUPS: ContextVar[list[tuple[Table, NDArray]] | None] = ContextVar("lookups", default=None)


class Table:
    """A scalar value that depends on time, such as a measured record.

    It is linear between its rows, and constant beyond its ends. It stands wherever a function of
    (x, t) does. The steps of ``evolve`` land on each row at which it bends or jumps, and pass over
    the others.

    Args:
        times: Increasing numbers, dates, or the durations of NumPy or pandas. Or a pandas
            Series, whose index holds the times.
        values: A number for each of the times, unless ``times`` is such a Series.
        steps: Whether each value is held until the next row.
        start: The date of t = 0, such as ``"2024-01-31"``; by default that of the first row.
        unit: The unit in which dates and durations count: "s", "min", "h" or "d". Times that are
            numbers are t as they stand.
        gaps: What to do at NaN, or at a usual code for a gap such as −9999: "refuse" it, or "skip"
            the row. With "keep", codes are numbers like any other.

    Raises:
        InputError: For a gap, a time out of order, or columns of different lengths.

    Example:
        >>> import cdmsgfem as cd
        >>> spill = cd.Table([0, 10, 11], [0, 5, 0], steps=True)
        >>> float(spill.at(10.5))
        5.0
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike | None = None,
        steps: bool = False,
        *,
        start: str | date | np.datetime64 | None = None,
        unit: str = "d",
        gaps: str = "refuse",
    ) -> None:
        if not isinstance(steps, bool | np.bool_):
            raise InputError(f"steps must be True or False, not {steps!r:.60}.")
        _check_choice("unit", unit, UNITS)
        _check_choice("gaps", gaps, GAP_RULES)
        origin = checked_start(start)
        rows = times if isinstance(times, Rows) else Rows.of(times, values)
        kept, t = rows.kept(gaps), rows.times
        self._calendar: Calendar | None = None
        if t.dtype.kind == "M":
            t, self._calendar = elapsed(t, rows.zone, origin, unit)
        elif t.dtype.kind == "m":
            t = t / UNITS[unit]
        self._times, self._values = t, v = t[kept], rows.values[kept]
        self._steps = bool(steps)
        self._breaks = t[1:][np.diff(v) != 0] if steps else t[_bends(t, v)]
        self._breaks.flags.writeable = False

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        column: str | int | None = None,
        steps: bool = False,
        *,
        time: str | int | None = None,
        start: str | date | np.datetime64 | None = None,
        unit: str = "d",
        gaps: str = "refuse",
        date_order: str | None = None,
    ) -> Table:
        """Read a text file, as a spreadsheet, a logger or an agency saves it.

        The time is the column that holds dates; else the one headed as a time; else the first that
        is no row counter or station. The rest is told from the file too:

        - It is UTF-8, UTF-16 or Windows-1252, or with a byte-order mark also UTF-32.
        - Cells may be quoted, and are parted by commas, semicolons, tabs, ``|`` or blanks.
        - Titles, legends, units and footers round the rows are skipped, as are empty rows and
          lines that begin with ``#``, ``%``, ``!`` or ``//``.
        - Numbers have a decimal point or comma, and marks for thousands if those leave no doubt.
        - Dates are as ``2024-01-31``, ``20240131`` or ``31 Jan 2024``, or as ``31.01.2024`` and
          ``1/31/24`` if only one order fits all rows. A time such as ``14:30``, ``14:30:05+01:00``
          or ``2:30 PM`` may follow, also in the next column.
        - A time zone may stand in a column of its own, or in the heading of the dates.

        Args:
            path: The file, of at most 5,000,000 lines and 250 MB. Each rank reads it.
            column: The name of the values' column, or its number, which is 1 for the first after
                the time. It is needed only if there are several.
            steps: Whether each value is held until the next row.
            time: The name of the time's column, or its number, which is 1 for the file's first.
            start: The date of t = 0; by default that of the first row.
            unit: The unit in which dates count: "s", "min", "h" or "d".
            gaps: What to do at an empty cell, a word, or a usual code for a gap such as −9999:
                "refuse" it, or "skip" the row. With "keep", codes are numbers like any other.
            date_order: "dmy", "mdy" or "ymd", for dates such as ``01/02/24``.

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
        from cdmsgfem.data.records.reader import read_record  # which loads pandas

        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be a file name, not {path!r:.60}.")
        if date_order is not None:
            _check_choice("date_order", date_order, DATE_ORDERS)
        rows = read_record(path, _column("column", column), _column("time", time), date_order)
        return cls(cast(ArrayLike, rows), None, steps, start=start, unit=unit, gaps=gaps)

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
    calendars = {str(table._calendar): table._calendar for table in tables if table._calendar}
    for first, second in combinations(sorted(calendars), 2):
        if not calendars[first].agrees_with(calendars[second]):
            raise InputError(
                f"One table counts t {first}, and another {second}. Give all dated tables the same "
                "start= and unit=. If their time zones differ, each must be known, as UTC+01:00 "
                "is, and start needs one too, as in '2024-01-31T00:00Z'."
            )


def _check_choice(name: str, given: Any, choices: Collection[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {given!r:.60}.")


def _column(name: str, given: Any) -> str | int | None:
    if isinstance(given, bool) or not isinstance(given, str | Integral | None):
        raise InputError(f"{name} must be a name or a whole number, not {given!r:.60}.")
    return int(given) if isinstance(given, Integral) else given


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
