"""The time zone that a file states in a column of its own, or in the heading of its dates."""

from __future__ import annotations

import re
from datetime import timedelta, timezone

import pandas as pd

from cdmsgfem.data.records.text import USE_PANDAS, Unreadable

# The hours by which a zone leads UTC. Names with several meanings, as IST and BST, are left out.
OFFSETS = (
    {"UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
    | {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
    | {"AKST": -9, "AKDT": -8, "HST": -10, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
)
USGS_OFFSETS = OFFSETS | {"CST": -6, "AST": -4}  # elsewhere they may be China's and Arabia's
OFFSET = r"(?i:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?"
NAME = "|".join([*USGS_OFFSETS, "A[CW][SD]T|[BIJKN]ST|[AN]DT|SAST"])
ZONE = rf"(?:(?i:UTC|GMT)|{NAME})(?: ?[-+−–] ?\d[\w:.]*)?|[-+]\d\d:\d\d"
ZONE_HEADING = r"(?i)tz(?:[ _].*)?|.*(?:time.?zone|zeitzone|(?:utc|gmt).?offset).*"


def zones_in(headings: list[str]) -> str:
    """The zones that headings such as ``Date Time, GMT-05:00`` name, joined by slashes."""
    found = re.finditer(rf"(?<![^\W_])(?!Z)(?:{ZONE})(?![^\W_])", " ".join(headings))
    return "/".join(dict.fromkeys(match[0] for match in found))


def in_utc(
    dates: pd.Series, zones: pd.Series, usgs: bool
) -> tuple[pd.Series, timezone | str | None]:
    """Dates in UTC, and the first one's zone. At an unknown offset they stay, with its name."""
    known = USGS_OFFSETS if usgs else OFFSETS
    offsets = {zone: _offset(zone, known) for zone in zones.unique()}
    if None not in offsets.values():
        shifts = zones.map(offsets).astype("timedelta64[us]")
        return dates - shifts, timezone(shifts.iloc[0].to_pytimedelta())
    if len(offsets) == 1 and not re.fullmatch(rf"(?:{ZONE})/.*", zones.iloc[0]):
        return dates, zones.iloc[0] or None
    raise Unreadable(
        f"its clock changes between the time zones {'/'.join(offsets)!r:.60}, by offsets that are "
        f"not certain. Write each row's zone as +01:00. {USE_PANDAS}"
    )


def _offset(zone: str, known: dict[str, int]) -> timedelta | None:
    if (match := re.fullmatch(OFFSET, zone)) and int(match[2]) < 24:
        sign, hours, minutes = match.groups("0")
        return timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
    return timedelta(hours=known[zone.upper()]) if zone.upper() in known else None
