"""Which columns of a table hold the time, and which the values."""

from __future__ import annotations

import re
import unicodedata

import pandas as pd

from cdmsgfem.data.records.dates import CLOCK, DATE, DAY_AND_CLOCK
from cdmsgfem.data.records.text import USE_PANDAS, Unreadable
from cdmsgfem.data.records.zones import ZONE, ZONE_HEADING, zones_in

DATE_HEADING = r"(?i)(?:date(?:.?time.*)?|timestamp|yy+-?mm.*)(?:\s*[(\[].*)?"
UNIT = r"(?:sec|second|minute|hour|day|year)s?"
TIME_HEADING = re.compile(  # a capital T is as often a temperature
    rf"{DATE_HEADING}|(?:(?-i:t)|(?:\w+[ _])?time|elapsed|{UNIT})"
    rf"(?:\s*[(\[].*|[ _](?:in )?(?:[shdy]|min|{UNIT}))?"
)
LABEL_HEADING = re.compile(
    r"(?i)#|unnamed: 0|(?:index|row|record|station|stn|site|id|no|nr)[ _.]*(?:id|no|nr|number)?\.?"
)
YEAR = r"(?:19|20)\d\d"
REMARK = r"(?i)(?!(?:n/?an?|null|none|missing)$)[^\W\d]\D*"  # or a flag, but no gap
HOUR = r"[01]?\d|2[0-4]"
NUMERIC_CLOCKS = {"(?i)hh?|hour": HOUR, "(?i)time|hhmm": r"(?:[01]\d|2[0-4])[0-5]\d"}
PART_HEADING = rf"(?i){UNIT}|month|doy|yr|hr"
CLOCK_HEADING = (
    r"(?i)(?:(?:\w+[ _])?time|(?:uhr)?zeit|heure|h?ora|tijd|tid|hours?|hr|hh(?:.?mm.*)?|stunde"
    r"|minutes?|seconds?)(?:\s*[(\[].*|[ _]utc)?"
)
MINUTE_HEADING, SECOND_HEADING = r"(?i)minutes?|min?|m[mn]", r"(?i)sec(?:ond)?s?|sekunden?|ss"


class Columns:
    """The parts that the columns play, told from their first cells and their headings.

    ``time`` is the time's column. ``clock``, ``milliseconds`` and ``zone`` are the columns that
    complete a date, or None. ``headed_zone`` is the time zone that their headings name, if any.
    """

    def __init__(self, sample: pd.DataFrame, names: list[list[str]], time: str | int | None):
        self._sample, self._names = sample, names
        self._all = [k for k in sample if names[k] or (sample[k] != "").any()]
        self._varying = [k for k in self._all if len(sample) == 1 or sample[k].nunique() > 1]
        self.time = k = self._find_time() if time is None else self._find(time, self._all, "time")
        self.dated = any(self._holds(k, pattern) for pattern in (DATE, CLOCK))
        self.clock = self.milliseconds = self.zone = None
        if self.dated and not sample[k].str.contains(":").any():
            places = k + 1, k - 1, *(j for j in self._all if self.headed(j, "(?i)time"))
            self.clock = next((j for j in places if self._holds(j, CLOCK)), None)
            for heading, cells in NUMERIC_CLOCKS.items():
                if self.headed(k + 1, heading) and self._holds(k + 1, cells, share=1):
                    # Alone, or as an h beside dates that all differ, it may be the values.
                    doubtful = k + 1 == self._all[-1] or self.headed(k + 1, "[hH]")
                    self.clock = None if doubtful and sample[k].is_unique else k + 1
        after = max(k, self.clock or 0) + 1
        if self.clock is not None and self.headed(after, "ms"):
            self.milliseconds = after
        zones = [j for j in self._all if j not in (k, self.clock) and self.headed(j, ZONE_HEADING)]
        if self.dated and (zones or self._holds(after, ZONE)):
            self.zone = zones[0] if zones else after
        self.headed_zone = zones_in(names[k] + ([] if self.clock is None else names[self.clock]))

    def values(self, wanted: str | int | None) -> int:
        """The column with a name, or with a number, which is 1 for the first after the time."""
        others = [k for k in self._all if k not in (self.time, self.clock)]
        possible = [
            k
            for k in others
            if not (k < self.time and self._is_label(k))
            and not self._holds(k, REMARK, share=1)
            and k != self.zone
        ]
        if wanted is None and len(possible) == 1:
            return possible[0]
        numbered = sorted(others, key=lambda k: k < self.time)  # those before the time come last
        if (found := self._find(wanted, numbered, "column")) not in others:
            raise Unreadable(f"the column {wanted!r} is the time, and holds no values.")
        return found

    def check_time_of_day(self, values: int, time_is_named: bool) -> None:
        """Refuse dates if a column that is not read seems to hold a part of their time of day."""
        if self.clock is None:
            clocks = self._sample[self.time].str.extract(DAY_AND_CLOCK)[1]
        else:
            clocks = self._sample[self.clock]
        days_only = self.clock is None and clocks.nunique() == 1
        finer = SECOND_HEADING if clocks.str.contains(r":|\d{3}").any() else MINUTE_HEADING
        for k in sorted({*self._all} - {self.time, self.clock, self.zone, values}):
            name = repr(self._names[k][-1]) if self._names[k] else k + 1
            reason = (
                f"the column {name} seems to hold a part of the time of day. Write the time as "
            )
            reason += f"14:30:05 in the column after the date. {USE_PANDAS}"
            if self._holds(k, "(?i)[ap]m") or (
                not days_only and self.headed(k, finer) and self._holds(k, r"[0-5]?\d", share=1)
            ):
                raise Unreadable(reason)
            # 06.00 and 0600 are no ordinary numbers, under a heading in any language.
            padded = self._holds(k, r"[0-2]\d[.h]?[0-5]\d(?:\.?[0-5]\d)?", share=1)
            padded = padded and k in self._varying and self._sample[k].str.match("0").any()
            headed = self.headed(k, CLOCK_HEADING) and self._holds(k, r"\d.*")
            headed |= self.headed(k, "[hH]") and self._holds(k, HOUR, share=1)
            if days_only and not time_is_named and (padded or headed or self._holds(k, CLOCK)):
                raise Unreadable(f"{reason} To take the dates alone, name their column by time=.")

    def headed(self, k: int, pattern: str | re.Pattern) -> bool:
        """Whether a heading of column k matches the pattern."""
        return k in self._all and any(re.fullmatch(pattern, name) for name in self._names[k])

    def _holds(self, k: int, pattern: str | re.Pattern, share: float = 0.5) -> bool:
        return k in self._all and self._sample[k].str.fullmatch(pattern).mean() >= share

    def _increments(self, k: int) -> pd.Series:
        cells = self._sample[k].str.replace(",", ".")
        return pd.to_numeric(cells, errors="coerce").diff().iloc[1:]

    def _counts(self, k: int) -> bool:
        return len(self._sample) > 1 and (self._increments(k) == 1).all()

    def _is_label(self, k: int) -> bool:
        """Whether a column counts the rows, or names the station."""
        constant, counts = k not in self._varying, self._counts(k)
        if names := self._names[k]:  # the upper ones may belong to a title
            return any(map(LABEL_HEADING.fullmatch, names if constant else names[-1:]))
        return constant or (counts and (any(self._names) or self._holds(k + 1, DATE)))

    def _find_time(self) -> int:
        """The column of dates; else the one headed as a time; else the first that is no label."""
        for k in self._all:
            if self._holds(k, DATE) and (k in self._varying or self._holds(k + 1, CLOCK)):
                return k
        first, *later = [k for k in self._varying if not self._is_label(k)] or [0]
        headed = [k for k in self._all if self.headed(k, TIME_HEADING)]
        # Neither column is the time if it is split, as into day and hour, or year and month.
        parts = [k for k in self._all if self.headed(k, PART_HEADING)]
        split = len(parts) > 1 and all(k in parts for k in headed[:2])
        if not split and (len(headed) == 1 or (headed and headed[0] <= first)):
            return headed[0]
        split |= any(
            self._holds(k, YEAR) and not self.headed(k, LABEL_HEADING)
            for k in range(first + (not self._sample[first].is_unique))
        )
        # Whole numbers may be row numbers: those that a filter has left, or a count before a time.
        doubtful = any(self._names) and len(later) > 1 and self._holds(first, r"\d+", share=1)
        if doubtful and self._names[first]:
            doubtful = self._counts(first) and (self._increments(later[0]) > 0).all()
        if headed or split or doubtful or first == self._all[-1]:
            return self._find(None, self._all, "time")
        return first

    def _find(self, wanted: str | int | None, numbered: list[int], keyword: str) -> int:
        """The column that a user asks for, or an error that lists the choices."""
        choices = [
            f"{number} ({', '.join(map(repr, self._names[k]))})".removesuffix(" ()")
            for number, k in enumerate(numbered[:30], start=1)
        ]
        advice = f"Give {keyword}= as a name or a number: {', '.join(choices) or 'there is none'}."
        if isinstance(wanted, str):
            for spelling in str, _folded:
                found = [k for k in self._all if spelling(wanted) in map(spelling, self._names[k])]
                if len(found) > 1:
                    raise Unreadable(f"several columns are named {wanted!r}. {advice}")
                if found:
                    return found[0]
            wanted = int(wanted) if wanted.isdecimal() else wanted
        if isinstance(wanted, int) and 1 <= wanted <= len(numbered):
            return numbered[wanted - 1]
        if wanted is not None:
            raise Unreadable(f"it has no column {wanted!r}. {advice}")
        if keyword == "time":
            raise Unreadable(
                f"no column is clearly the time. {advice} If the time is split, as into year and "
                "month, join its parts in pandas, and give Table a Series."
            )
        raise Unreadable(f"it has several columns of values, or none. {advice}")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
