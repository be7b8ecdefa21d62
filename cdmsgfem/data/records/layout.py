"""Where the table lies in a file: its separator, its rows and its header.

Lines are alike if their first date, or else their first number, stands in the same column. The
table runs from the first to the last line of the largest such group. Titles, legends, units and
footers lie outside it.
"""

from __future__ import annotations

import csv
import io
import math
import re
from collections import defaultdict
from itertools import product, takewhile

import pandas as pd

from cdmsgfem.data.records.columns import TIME_HEADING
from cdmsgfem.data.records.dates import CLOCK, DATE, NAMED_DAY
from cdmsgfem.data.records.numbers import NUMBER
from cdmsgfem.data.records.text import USE_PANDAS, Unreadable, refuse, without

SEPARATORS = "\t;|, "  # of two that fit equally, the earlier; a blank stands for any run of them
SAMPLE = 1000  # lines at the top, from which the layout is told
HEADER_WEIGHT = 10  # lines under a header outweigh a legend of up to so many times their size
EMPTY = re.compile(r'[\s;|,"]*$')
# A spreadsheet's #N/A, #DIV/0! or ##### is a gap, and no comment.
COMMENT = re.compile(r'[ "]*(?:[%!]|//|#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t]-?\d))')
# Such a cell tells that its line was cut at the wrong separator.
SEVERAL_NUMBERS = re.compile(r"[-+.:/\dTeE]+[\s;|,][-+.:/\dTeE\s;|,]*")
DAMAGED_TIME = re.compile(r"(?i).*\d.*|\W*|#.*|n/?an?|null|none|missing|[-+]?inf\w*")
DATE_WITH_BLANKS = re.compile(rf"(?i)(?<!\S)(?:{NAMED_DAY}|\d\d?:[\d:.]+ [ap]m)(?!\S)")
# What pandas writes for an index of durations, and as the header of an index and unnamed columns.
DURATION = re.compile(r"(?:\d+[,;\t])?-?\d+ days[ +\d:.]*[,;\t]")
NUMBERED_HEADER = re.compile(r"([,;\t])0(?:\1\d+)*\n\d")


class Layout:
    """The table among the lines of a file.

    ``sample`` has the cells of its first rows, and ``names`` the headings of each column.
    """

    def __init__(self, lines: pd.Series) -> None:
        self._lines = without(lines, f"{EMPTY.pattern}|{COMMENT.pattern}")
        if NUMBERED_HEADER.match("\n".join(lines.iloc[:2])):
            self._lines = self._lines.iloc[1:]
        top = self._lines.iloc[:SAMPLE]
        if (durations := top.str.match(DURATION)).mean() >= 0.5:
            refuse(top, durations, f"{{!r}} has a duration. Write times as numbers. {USE_PANDAS}")
        self.separator, self._kind, self._width, first = _largest_group(top)
        last = next(line for line in self._lines.index[::-1] if self._is_row(line))
        above, below = self._lines.loc[: first - 1].index, self._lines.loc[last + 1 :].index
        first = min([first, *takewhile(self._is_damaged_row, above[::-1])])
        last = max([last, *takewhile(self._is_damaged_row, below)])
        self._rows = self._lines.loc[first:last]
        sample = [self._cells(line) for line in self._rows.index[:SAMPLE] if self._is_row(line)]
        header = self._header(lines.loc[: first - 1].iloc[-SAMPLE:], sample)
        self._width = max(map(_filled, header or sample))
        if self._lines[first][0] == '"' and min(map(_filled, sample)) > self._width:
            raise Unreadable(
                "the row has more cells than the header. In R's write.table, give row.names=FALSE.",
                first,
            )
        if first == 1 and _begins_with_column_numbers(sample):
            raise Unreadable(
                "this may be a row, or pandas' header for columns without names. Begin the file "
                "with a header of names, such as t,c.",
                first,
            )
        self.sample = pd.DataFrame(sample).reindex(columns=range(self._width)).astype(object)
        self.sample = self.sample.where(self.sample.notna(), "")
        self.names = [[row[k] for row in header if row[k:] and row[k]] for k in self.sample]

    def read(self, columns: list[int]) -> pd.DataFrame:
        """Some columns of all rows, as text, indexed by the line."""
        rows, width, blanks = self._rows, self._width, self.separator == " "
        if blanks and self.sample.map(lambda cell: " " in cell).any(axis=None):
            rows = rows.str.replace(DATE_WITH_BLANKS, r'"\g<0>"', regex=True)
        try:
            cells = pd.read_csv(
                io.StringIO(
                    "\n".join([self.separator.join(map(str, range(width + 1))), *rows.tolist()])
                ),
                sep=r"\s+" if blanks else self.separator,
                usecols=sorted({*columns, width - 1, width}),
                index_col=False,
                dtype=object,
                na_filter=False,
                skipinitialspace=True,
            ).set_axis(rows.index)
        except ValueError:  # a quotation has run to the end, or has swallowed rows
            line = (rows.str.count('"') % 2).idxmax()
            raise Unreadable("its quotation marks do not enclose a cell.", line) from None
        stripped = {int(k): list(map(str.strip, cells[k].tolist())) for k in cells}
        cells = pd.DataFrame(stripped, rows.index, dtype=object)
        hint = " With decimal commas, separate the columns by ';'." * (self.separator == ",")
        refuse(rows, cells[width] != "", f"{{!r}} has more cells than the table's {width}.{hint}")
        if blanks and width > 2:  # there is no telling which cell a short row lacks
            refuse(rows, cells[width - 1] == "", "a cell is missing in {!r}. Write NaN for a gap.")
        return cells

    def _cells(self, line: int) -> list[str]:
        return _split(self._lines[line], self.separator)

    def _is_row(self, line: int) -> bool:
        return _kind(self._cells(line)) == self._kind

    def _is_damaged_row(self, line: int) -> bool:
        """Whether a line next to the table has a time, or has values and should have a time."""
        (k, dated), row = self._kind, self._cells(line)
        time, others = "".join(row[k : k + 1]) or row[0], row[:k] + row[k + 1 :]
        if (DATE if dated else NUMBER).fullmatch(time):
            return len(row) <= self._width or any(map(_is_time, others[: k + 1]))
        if not any(map(NUMBER.fullmatch, others)) or any(map(TIME_HEADING.fullmatch, row)):
            return False
        under_header = _is_under_header(self._lines, line, self.separator)
        fits = len(row) == self._width or self.separator != " "
        return fits and (under_header or DAMAGED_TIME.fullmatch(time) is not None)

    def _header(self, above: pd.Series, sample: list[list[str]]) -> list[list[str]]:
        """The nearest run of lines above the rows that have cells for a time and a value."""
        header: list[list[str]] = []
        least, most, blanks = (
            max(map(_filled, sample)),
            max(map(len, sample)),
            self.separator == " ",
        )
        clocks = [k for k, cell in enumerate(sample[0]) if CLOCK.fullmatch(cell)]
        for line in above[::-1]:
            row = _split(text := line.lstrip("#%/! "), self.separator)
            if blanks and clocks and len(row) == least - 1:  # one name for the date and the time
                row.insert(clocks[0], "")
            elif blanks and len(row) != least and '"' not in line:  # names hold single blanks
                row = re.split(r"\s{2,}", text.strip())
            # Prose is taken for a header only if it has a cell for each column.
            prose = line[:1] != '"' and (blanks or (COMMENT.match(line) and any(row[:1])))
            fits = least <= _filled(row) <= most if prose else _filled(row) >= 2 + bool(clocks)
            if header and (not fits or _filled(row) < _filled(header[0]) or _kind(row)):
                break
            if fits:
                header.insert(0, row)
        return header


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = DATE_WITH_BLANKS.sub(r'"\g<0>"', " ".join(line.split()))
    reader = csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=separator != " ")
    return [cell.strip() for cell in next(reader)]


def _largest_group(lines: pd.Series) -> tuple[str, tuple[int, bool], int, int]:
    """The separator, kind, width and first line of the like lines that have the most digits."""
    groups = defaultdict(list)
    for separator, (line, text) in product(SEPARATORS, lines.items()):
        if kind := _kind(row := _split(text, separator)):
            miscut = any(SEVERAL_NUMBERS.fullmatch(cell) and not _is_time(cell) for cell in row)
            digits = sum(map(str.isdecimal, text)) / (2 * HEADER_WEIGHT if miscut else 1)
            groups[separator, kind, separator == " " and len(row)].append((line, len(row), digits))
    if not groups:
        raise Unreadable(
            f"no line among the first {SAMPLE:,} has a time and a number. Save it as CSV, with "
            "times that are numbers, or dates such as 2024-01-31."
        )

    def size(key: tuple) -> tuple[float, float]:
        numbers, _, digits = zip(*groups[key], strict=True)
        weight = HEADER_WEIGHT if _is_under_header(lines, numbers[0], key[0]) else 1
        # A single line, which may be a title, yields to any group and to a later line.
        return math.inf if len(numbers) > 1 else numbers[0], weight * sum(digits)

    best = max(groups, key=size)
    numbers, widths, _ = zip(*groups[best], strict=True)
    return best[0], best[1], max(widths), numbers[0]


def _begins_with_column_numbers(rows: list[list[str]]) -> bool:
    """Whether the first row is 0, 1, 2, ..., or is 0, 1 and written unlike the numbers below."""
    below = [cell for row in rows[1:] for cell in row]
    if not below or rows[0] != [str(k) for k in range(len(rows[0]))]:
        return False
    decimals = all("." in cell for cell in below) or any(cell.endswith(".0") for cell in below)
    return len(rows[0]) > 2 or decimals


def _is_under_header(lines: pd.Series, line: int, separator: str) -> bool:
    """Whether the line before has as many cells, and none is a number or a date."""
    *before, row = (_split(text, separator) for text in lines.loc[:line].iloc[-2:])
    return any(_filled(each) == _filled(row) and not any(map(_is_time, each)) for each in before)


def _kind(row: list[str]) -> tuple[int, bool] | None:
    """Of a line with a time and a number: the column of its first date or number, and which."""
    times = [k for k, cell in enumerate(row) if _is_time(cell)]
    if len(times) < 2 or not any(NUMBER.fullmatch(row[k]) for k in times):
        return None
    return next(((k, True) for k in times if DATE.fullmatch(row[k])), (times[0], False))


def _is_time(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def _filled(row: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)
