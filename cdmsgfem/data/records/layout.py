"""Where in a file the table lies: its separator, its first row, its columns and their names."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress

from cdmsgfem.data.records.dates import CLOCK, DATE
from cdmsgfem.data.records.numbers import MISSING, NUMBER
from cdmsgfem.data.records.text import Unreadable
from cdmsgfem.data.signature import TIME

SEPARATORS = "\t;|, "  # of two that fit equally, the earlier
# A spreadsheet's #N/A, #DIV/0! or ##### is a gap, and no comment.
COMMENT = re.compile(r'[ "]*(?:[%!]|//|#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t]-?\d))')
SLIP = re.compile(r".*\d.*|#.*|[-+]?inf(inity)?|[^t]", re.IGNORECASE)  # in place of a time
SAMPLE = 1000  # lines at the top, from which the layout is told


class Layout:
    """``start`` is the index of the first row's line, and ``time`` that of the time's column.

    ``others`` lists the columns of values. A time of day after a date belongs to the time.
    """

    def __init__(self, lines: list[str]) -> None:
        self.separator = max(SEPARATORS, key=lambda each: _fit(lines[:SAMPLE], each))
        rows = [split(line, self.separator) for line in lines[:SAMPLE]]
        self.start = _first_row(_without_titles(rows) if self.separator == " " else rows)
        body = [row for row in rows[self.start :] if _is_row(row)]
        self.time = min(next(k for k, cell in enumerate(row) if cell) for row in body)
        self.has_clock = any(_has_clock(row[self.time :]) for row in body)
        self.width = max(map(_width, body))
        self._headers = self._find_headers(lines, rows)
        if self._headers:  # a wider row is a mistake, as by a decimal comma between commas
            self.width = max(map(_width, self._headers))
        self.others = [
            k
            for k in range(self.time + 1 + self.has_clock, self.width)
            if any(row[k : k + 1] not in ([], [""]) for row in (*self._headers, *body))
        ]

    def column(self, wanted: str | int | None) -> int:
        """The index of the column with a name, or with a number, which is 1 after the time."""
        if isinstance(wanted, str):
            for spelling in str, _folded:
                found = [
                    k for k in self.others if spelling(wanted) in map(spelling, self._names(k))
                ]
                if len(found) > 1:
                    raise Unreadable(f"several columns are named {wanted!r}. {self._choices()}")
                if found:
                    return found[0]
            wanted = int(wanted) if wanted.isdecimal() else wanted
        if wanted is None and len(self.others) == 1:
            return self.others[0]
        if isinstance(wanted, int) and 1 <= wanted <= len(self.others):
            return self.others[wanted - 1]
        lack = "several columns of values" if wanted is None else f"no column {wanted!r} of values"
        raise Unreadable(f"it has {lack}. {self._choices()}")

    def _names(self, column: int) -> list[str]:
        return [row[column] for row in self._headers if column < len(row) and row[column]]

    def _choices(self) -> str:
        named = [
            f"{number} ({', '.join(map(repr, names))})"
            if (names := self._names(k))
            else str(number)
            for number, k in enumerate(self.others[:30], start=1)
        ]
        return f"Choose the column by its name or number: {', '.join(named)}."

    def _find_headers(self, lines: list[str], rows: list[list[str]]) -> list[list[str]]:
        """The run of lines, nearest above the rows, that have a cell for the time and a value."""
        headers: list[list[str]] = []
        for index in reversed(range(self.start)):
            line, row = lines[index].strip(), rows[index]
            if is_comment := COMMENT.match(line):
                row = split(line.lstrip("#%/! "), self.separator)
            if self.separator == " " and len(row) != self.width:  # names may hold single spaces
                row = re.split(r"\s{2,}", line.lstrip("#%/! "))
            if self.has_clock and self.separator == " " and len(row) == self.width - 1:
                row.insert(1, "")
            loose = is_comment or self.separator == " "
            least = self.width if loose else self.time + 2 + self.has_clock
            fits = _width(row) == least if loose else _width(row) >= least
            if headers and (not fits or _width(row) < _width(headers[0])):
                break
            if fits:
                headers.insert(0, row)
        return headers


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, or none if it cannot be split."""
    with suppress(csv.Error):
        return [cell.strip() for cell in next(reader([line], separator, strict=False))]
    return []


def reader(lines: list[str], separator: str, strict: bool = True) -> Iterator[list[str]]:
    """Python's CSV reader. A space stands for any run of blanks."""
    tidy = (" ".join(line.split()) for line in lines) if separator == " " else lines
    return csv.reader(tidy, delimiter=separator, skipinitialspace=separator != " ", strict=strict)


def _is_time(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def _is_row(row: list[str]) -> bool:
    """Whether a time comes first, and a number later."""
    cells = [cell for cell in row if cell]
    return len(cells) > 1 and _is_time(cells[0]) and any(map(NUMBER.fullmatch, cells[1:]))


def _has_clock(row: list[str]) -> bool:
    date = DATE.fullmatch(row[0])
    return bool(date and not date["clock"] and CLOCK.fullmatch(row[1]))


def _width(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _fit(lines: list[str], separator: str) -> int:
    return sum(_is_row(split(line, separator)) for line in lines if separator in line)


def _without_titles(rows: list[list[str]]) -> list[list[str]]:
    """Between blanks, "2024 survey of well 7" is cut like a row, but into other cells."""
    last = next((row for row in reversed(rows) if _is_row(row)), [])

    def is_title(row: list[str]) -> bool:
        return len(row) > 1 and len(row) != len(last) and not _is_time(row[1])

    return [["title"] if last and _is_time(last[1]) and is_title(row) else row for row in rows]


def _first_row(rows: list[list[str]]) -> int:
    """Rows with a gap or a slip, just above the first sound one, must not pass for a header."""
    start = next((k for k, row in enumerate(rows) if _is_row(row)), None)
    if start is None:
        raise Unreadable(
            f"no line among the first {SAMPLE:,} has a time and then a number. Put the time, as a "
            "number or a date such as 2024-01-31, in the first column."
        )
    time = next(k for k, cell in enumerate(rows[start]) if cell)
    for index in reversed(range(start)):
        if not any(rows[index]) or COMMENT.match(rows[index][0]):
            continue
        first, *rest = rows[index][time:] or [""]
        has_number = any(map(NUMBER.fullmatch, rest)) and not TIME.fullmatch(first.lower())
        above = rows[index - 1] if index else []
        under_header = _width(above) == _width(rows[index]) and not any(map(_is_time, above))
        slipped = MISSING.fullmatch(first) or SLIP.fullmatch(first) or under_header
        is_title = index == 0 and len(rest) > _width(rows[start])
        if is_title or not (_is_time(first) or (has_number and slipped)):
            break
        start = index
    return start


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
