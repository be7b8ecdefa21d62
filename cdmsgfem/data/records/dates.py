"""A column of dates, as days from its first row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.records.text import Unreadable

MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august"]
MONTHS += ["september", "october", "november", "december"]
MONTH = "|".join(f"{name}|{name[:3]}" for name in MONTHS)
CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
DATE = re.compile(
    r"(?P<date>\d{4}-\d\d|\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}"
    rf"|\d\d?[-. ]+(?:{MONTH})[-. ]+\d{{2,4}}|(?:{MONTH})[. ]+\d\d?,? \d{{4}})"
    rf"(?:(?:T|\s+)(?P<clock>{CLOCK.pattern}))?",
    re.IGNORECASE,
)
COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
DAY = timedelta(days=1)
ADVICE = "Write dates as 2024-01-31, or 2024-01-31 14:30."


def days(cells: list[str], lines: Sequence[int]) -> NDArray:
    """ISO dates, or others if only one order of day and month fits all rows."""
    moments = None
    if re.match(r"\d{4}-", cells[0]):
        with suppress(ValueError):
            moments = list(map(datetime.fromisoformat, cells))
    moments = moments or _in_the_one_order(cells, lines)
    first = moments[0]
    for line, moment in zip(lines, moments, strict=True):
        if (moment.tzinfo is None) != (first.tzinfo is None):
            raise Unreadable("some dates have a time zone, and others none. Give all one.", line)
    return np.array([(moment - first) / DAY for moment in moments])


def refuse_compact(cells: list[str], lines: Sequence[int]) -> None:
    """As numbers, 20240131 and 20240201 would lie 70 days apart."""
    if all(map(COMPACT.fullmatch, cells)):
        raise Unreadable(
            f"the time {cells[0]} is ambiguous: a date or a number. {ADVICE}", lines[0]
        )


def _in_the_one_order(cells: list[str], lines: Sequence[int]) -> list[datetime]:
    readings: list[list[datetime]] = [[], []]
    for day_first, moments in enumerate(readings):
        midnights: dict[str, datetime] = {}
        clocks: dict[str | None, tuple] = {None: (timedelta(), None)}
        with suppress(ValueError, OverflowError):
            for cell in cells:
                if not (match := DATE.fullmatch(cell)):
                    break
                date, clock = match["date"], match["clock"]
                if date not in midnights:
                    midnights[date] = _midnight(date, bool(day_first))
                if clock not in clocks:
                    clocks[clock] = _clock(clock)
                since, zone = clocks[clock]
                moment = midnights[date] + since
                moments.append(moment.replace(tzinfo=zone) if zone else moment)
    worse, better = sorted(readings, key=len)
    if (row := len(better)) < len(cells):
        reason = f"{cells[row]!r:.40} is ambiguous or no date" if cells[row] else "it has no date"
        raise Unreadable(f"{reason}. {ADVICE}", lines[row])
    if len(worse) == len(cells) and worse != better:
        row = next(row for row, moment in enumerate(worse) if moment != better[row])
        reason = f"the date {cells[row]} is ambiguous: the day or the month may come first."
        raise Unreadable(f"{reason} {ADVICE}", lines[row])
    return better


def _midnight(date: str, day_first: bool) -> datetime:
    first, second, last = [*re.findall(r"\w+", date.lower()), "1"][:3]
    if len(first) == 4 and first.isdecimal():
        year, month, day = first, second, last
    elif second.isalpha() or (day_first and first.isdecimal()):
        day, month, year = first, second, last
    else:
        month, day, year = first, second, last
    if len(year) != 4:
        raise ValueError("any of the three may be the year")
    number = int(month) if month.isdecimal() else 1 + [m[:3] for m in MONTHS].index(month[:3])
    return datetime(int(year), number, int(day))


def _clock(text: str) -> tuple:
    """The time since midnight, up to a logger's 24:00, and the zone."""
    match = CLOCK.fullmatch(text)
    assert match is not None
    hours, minutes = int(match[1]), int(match[2])
    seconds = float((match[3] or "0").replace(",", "."))
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "pm")
    since = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if since > DAY or minutes > 59 or seconds >= 60:
        raise ValueError("no clock shows this")
    offset = "Z" if (match[5] or "").isalpha() else match[5] or ""
    return since, datetime.fromisoformat(f"2000-01-01T00:00{offset}").tzinfo
