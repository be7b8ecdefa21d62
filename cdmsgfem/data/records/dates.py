"""Columns of dates, with or without a time of day."""

from __future__ import annotations

import re
from datetime import timedelta, timezone

import pandas as pd

from cdmsgfem.data.records.text import refuse

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
NAMED_DAY = rf"\d\d?[-. ]+{MONTH}[-., ]+\d{{2,4}}|{MONTH}[. ]+\d\d?,? \d{{4}}"
DAY = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|{NAMED_DAY}"
COMPACT_DAY = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
CLOCK_PARTS = re.compile(
    r"(?i)^(?:(?P<h>\d\d?)(?::?(?P<min>[0-5]\d)(?::?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?)?\s*"
    r"(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt|(?P<zone_h>[-+][01]\d):?(?P<zone_min>[0-5]\d)?)?$"
)
CLOCK = re.compile(r"(?i)\d\d?:\d\d[\d:.,]*\s*(?:[ap]m)?\s*(?:z|utc|gmt|[-+][\d:]+)?")
DATE = re.compile(rf"(?i)(?:{DAY}|{COMPACT_DAY}(?:\d\d){{0,3}})(?:(?:T|\s+)\d\d?(?::.*|\d\d\w*)?)?")
DAY_AND_CLOCK = re.compile(rf"(?im)^({DAY}|\d{{8}}|)[T ]*(.*)")
FORMATS = ("%Y-%m-%d", "%Y%m%d", "%Y-%m", "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y")
FORMATS_BY_ORDER = {
    "dmy": ("%d-%m-%Y", "%d-%m-%y"),
    "mdy": ("%m-%d-%Y", "%m-%d-%y"),
    "ymd": ("%y-%m-%d",),
}
NO_DATE = "{!r} is no date. Write dates as 2024-01-31, or 2024-01-31 14:30."


def read_dates(cells: pd.Series, order: str | None) -> tuple[pd.Series, timezone | None]:
    """The dates, and the first one's time zone. If they have zones, they are returned in UTC."""
    parts = pd.DataFrame(
        DAY_AND_CLOCK.findall("\n".join(cells.tolist())), cells.index, dtype=object
    )
    refuse(cells, parts[0] == "", NO_DATE)
    # A long record has few distinct days and times of day, so each is parsed once.
    days, clocks = parts[0].drop_duplicates(), parts[1].drop_duplicates()
    midnights, (seconds, offsets) = _midnights(days, order), _seconds(clocks, cells)
    dates = parts[0].map(midnights.set_axis(days))
    seconds = parts[1].map((seconds - offsets.fillna(0)).set_axis(clocks))
    zone = timezone(timedelta(seconds=offsets.iloc[0])) if offsets.notna().any() else None
    return dates + pd.to_timedelta((1e6 * seconds).round().astype("int64"), unit="us"), zone


def _midnights(days: pd.Series, order: str | None) -> pd.Series:
    """The days in the given order of day, month and year, or in the only one that fits all."""
    plain = days.str.replace(r"(?i)(?<=[a-z]{3})[a-z]+", "", regex=True)
    plain = plain.str.replace(r"\W+", "-", regex=True)
    readings = {}
    for name in [order] if order else FORMATS_BY_ORDER:
        found = pd.Series(pd.NaT, index=days.index, dtype="datetime64[us]")
        for form in FORMATS + FORMATS_BY_ORDER[name]:
            found = found.fillna(pd.to_datetime(plain, format=form, errors="coerce"))
        readings[name] = found
    best = max(readings.values(), key=pd.Series.count)
    refuse(days, best.isna(), NO_DATE)
    fitting = {name: found for name, found in readings.items() if found.notna().all()}
    choices = " or ".join(f'date_order="{name}"' for name in fitting)
    for found in fitting.values():
        refuse(days, found != best, f"the date {{}} is ambiguous. Give {choices}.")
    return best


def _seconds(clocks: pd.Series, cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The seconds since midnight, up to a logger's 24:00, and those by which a zone leads UTC."""
    parts = clocks.str.replace(",", ".").str.extract(CLOCK_PARTS)
    number = parts.drop(columns=["half", "zone"]).astype(float).fillna(0)
    afternoon = clocks.str.lower().str.contains("pm")
    hours = number["h"].where(parts["half"].isna(), number["h"] % 12 + 12 * afternoon)
    seconds = 3600 * hours + 60 * number["min"] + number["s"]
    refuse(cells, (parts["h"].isna() & (clocks != "")) | (seconds > 86400), NO_DATE)
    zoned = parts["zone"].notna()
    refuse(cells, zoned != zoned.iloc[0], "some dates have a time zone, and others none: {}.")
    sign = 1 - 2 * clocks.str.contains("-")
    return seconds, (3600 * number["zone_h"] + 60 * sign * number["zone_min"]).where(zoned)
