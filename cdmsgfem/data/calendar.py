"""The calendar of a dated table: the date of t = 0, and the unit of t."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timezone, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.errors import InputError

UNITS = {
    "s": np.timedelta64(1, "s"),
    "min": np.timedelta64(1, "m"),
    "h": np.timedelta64(1, "h"),
    "d": np.timedelta64(1, "D"),
}


@dataclass(frozen=True)
class Calendar:
    """t counts in a ``unit`` from the date ``start``, which may have a time zone.

    ``zone_name`` is that of a zone whose offset from UTC is unknown.
    """

    start: datetime
    unit: str
    zone_name: str | None = None

    def agrees_with(self, other: Calendar) -> bool:
        """Whether both give each t the same date. One without a zone follows the other's clock."""
        starts = [self.start, other.start]
        zones = {each.zone_name or each.start.tzinfo for each in (self, other)} - {None}
        if len(zones) > 1 and (self.zone_name or other.zone_name):
            return False
        if not all(start.tzinfo for start in starts):
            starts = [start.replace(tzinfo=None) for start in starts]
        return starts[0] == starts[1] and self.unit == other.unit

    def __str__(self) -> str:
        return f"in {self.unit!r} from {self.start}" + (
            f" {self.zone_name}, a zone of unknown offset" if self.zone_name else ""
        )


def elapsed(
    dates: NDArray, zone: tzinfo | str | None, start: datetime | None, unit: str
) -> tuple[NDArray, Calendar]:
    """The time t of each date, and its calendar. The ``zone`` is that of ``Rows``."""
    dates = dates.astype("datetime64[us]")
    first = dates[~np.isnat(dates)][0].item()
    name = zone if isinstance(zone, str) else None
    if name and start and start.tzinfo:
        raise InputError(
            f"A table's dates are in the time zone {name!r}, whose offset from UTC is not certain. "
            "Give a start without a zone, write the file's zone as UTC+01:00, or give Table a "
            "pandas Series with a zone."
        )
    if zone is None or name:
        start = start or first
        origin = start.replace(tzinfo=None)
    else:
        import pandas as pd  # only its dates have zones

        stamp = pd.Timestamp(start) if start else pd.Timestamp(first, tz="UTC").tz_convert(zone)
        if stamp.tz is None:
            stamp = stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        start = stamp.tz_convert(timezone(stamp.utcoffset())).to_pydatetime()
        origin = stamp.tz_convert(None).to_pydatetime()
    return (dates - np.datetime64(origin, "us")) / UNITS[unit], Calendar(start, unit, name)


def checked_start(start: Any) -> datetime | None:
    """The argument ``start`` as a date and time."""
    if start is None:
        return None
    with suppress(ValueError):
        if isinstance(start, np.datetime64):
            return datetime.fromisoformat(str(start.astype("datetime64[us]")))
        if isinstance(start, str | date):
            return datetime.fromisoformat(str(start).strip())
    raise InputError(
        f"start must be a date such as '2024-01-31' or '2024-01-31 14:30', not {start!r:.60}."
    )
