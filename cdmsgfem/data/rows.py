"""The rows of a table as a user gives them, and the checks for gaps and for their order."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.errors import InputError

GAP_RULES = ("refuse", "skip", "keep")
# The numbers that loggers and agencies write in place of a missing value.
SURE_CODES = (-999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768)
# These may also be measured, as a pumping rate of −999 among others near −1000 is.
LIKELY_CODES = (
    *(-99, -99.9, -99.99, -999, -6999, -7999, -8888, 999.9, 9999, 9999.9, 99999, 999999),
    *(32767, 1e30, -1e30, 9.96921e36, 3.402823e38, -3.402823e38),
)
NEAR = 0.2  # a likely code is a measurement if another value differs from it by less than this


@dataclass(frozen=True)
class Rows:
    """Times, durations or dates, and a value for each. Either may be NaN or NaT.

    Dates that have a ``zone`` are in UTC, unless it is only a name, whose offset is unknown. Rows
    from the file ``path`` know their ``lines``.
    """

    times: NDArray
    values: NDArray
    zone: tzinfo | str | None = None
    path: str | os.PathLike[str] | None = None
    lines: NDArray | None = None

    @classmethod
    def of(cls, times: Any, values: Any) -> Rows:
        """The rows in two sequences, or in one pandas Series."""
        zone = None
        of_pandas = any(
            kind.__module__.partition(".")[0] == "pandas" for kind in type(times).__mro__
        )
        if of_pandas or _are_dates(times):
            times, values, zone = _from_pandas(times, values)
        t, v = _array("times", times, "biufmM"), _array("values", values, "biuf")
        if len(t) != len(v):
            raise InputError(f"A Table needs a value for each time, not {len(v)} for {len(t)}.")
        return cls(t, v, zone)

    def kept(self, gaps: str) -> NDArray:
        """The indices of the rows that count, by one of the GAP_RULES. Their times increase."""
        t, v = self.times, self.values
        missing = ~np.isfinite(v) | (gaps != "keep" and _is_gap_code(v))
        kept = np.flatnonzero(~missing) if gaps == "skip" else np.arange(len(v))
        if not len(kept):
            raise self._error(0, "this and all other values are missing.")
        for k in kept[~np.isfinite(t[kept])][:1]:
            raise self._error(k, "the time is missing, or is not a number. Mend or remove the row.")
        for k in kept[missing[kept]][:1]:
            advice = 'Fill the gap, or pass over it with gaps="skip".'
            if not np.isfinite(v[k]):
                raise self._error(k, f"the value is missing, or is not a finite number. {advice}")
            reason = (
                f'{v[k]:g} is a usual code for a gap. {advice} If it is meant, give gaps="keep".'
            )
            raise self._error(k, reason)
        for j in np.flatnonzero(t[kept][1:] <= t[kept][:-1])[:1]:
            utc = " UTC" * isinstance(self.zone, tzinfo)
            earlier, later = (_shown(t[k]) + utc for k in kept[j : j + 2])
            raise self._error(
                kept[j + 1],
                f"the time {later} is out of order: it must be later than {earlier}. Sort the "
                "rows, and give each time once. For jumps, give steps=True.",
            )
        return kept

    def _error(self, row: int, reason: str) -> InputError:
        if self.lines is None:
            return InputError(f"A Table's row {row}, counted from 0: {reason}")
        return InputError(f"The table '{self.path}', line {self.lines[row]}: {reason}")


def _is_gap_code(values: NDArray) -> NDArray:
    """Whether each value is a usual code for a gap."""
    found = np.zeros(len(values), dtype=bool)
    for code in SURE_CODES + LIKELY_CODES:
        distance = np.abs(values / code - 1)
        equal = distance < 3e-7  # also after a passage through single precision
        if code in SURE_CODES or not np.any(~equal & (distance < NEAR)):
            found |= equal
    return found


def _are_dates(times: Any) -> bool:
    """Whether this is a sequence of Python's dates or datetimes."""
    listed = isinstance(times, list | tuple) or np.ndim(times) == 1
    return listed and len(times) > 0 and all(isinstance(time, date) for time in times)


def _from_pandas(times: Any, values: Any) -> tuple[Any, Any, tzinfo | None]:
    import pandas as pd

    if np.ndim(times) != 1:
        raise InputError("A Table takes one column of a DataFrame: frame.set_index('date')['c'].")
    if values is None and isinstance(times, pd.Series):
        times, values = times.index, times
        if times.name is None and isinstance(times, pd.RangeIndex) and times.step == 1:
            raise InputError(
                "The index of this Series only counts its rows. Make the time its index, or give "
                "both: Table(times, values)."
            )
    index = pd.Index(times)
    if index.dtype == object and _are_dates(index):
        zones = [getattr(time, "tzinfo", None) for time in index]
        if any(zones) and not all(zones):
            raise InputError("Some of a Table's dates have a time zone, and others none.")
        index = pd.to_datetime(index, utc=True).tz_convert(zones[0])
    eight_digits = index.dtype.kind in "iu" and ((index > 19e6) & (index < 21e6)).all()
    if eight_digits and pd.to_datetime(index, format="%Y%m%d", errors="coerce").notna().all():
        raise InputError("A Table's times look like dates. Convert them by pandas.to_datetime.")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    zone = getattr(index, "tz", None)
    return index.tz_convert(None) if zone else index, values, zone


def _array(name: str, given: Any, kinds: str) -> NDArray:
    """A copy as floats, durations or dates, in which masked entries are NaN or NaT."""
    try:
        array = np.array(list(given) if isinstance(given, Iterator) else given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in kinds or array.ndim != 1 or len(array) == 0:
        hint = " For a file, use Table.read." * isinstance(given, str | os.PathLike)
        if "M" in kinds and array.ndim == 1 and any(isinstance(each, str) for each in array[:1]):
            hint = " Convert text by pandas.to_datetime."
        what = "numbers or dates" if "M" in kinds else "numbers"
        raise InputError(f"A Table's {name} must be a list of {what}, not {given!r:.60}.{hint}")
    if array.dtype.kind not in "mM":
        array = array.astype(float)
    if np.ma.is_masked(given):
        array[given.mask] = np.nan if array.dtype == float else "NaT"
    return array


def _shown(time: Any) -> str:
    return f"{time:.12g}" if isinstance(time, float) else str(time).removesuffix(".000000")
