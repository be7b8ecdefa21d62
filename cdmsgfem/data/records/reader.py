"""The times and one column of values, from a text file."""

from __future__ import annotations

import csv
import os
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.records import dates
from cdmsgfem.data.records.layout import COMMENT, Layout, reader
from cdmsgfem.data.records.numbers import decimal_mark, numbers
from cdmsgfem.data.records.text import Unreadable, lines_of
from cdmsgfem.errors import InputError


def read_record(path: str | os.PathLike[str], column: str | int | None) -> tuple[NDArray, NDArray]:
    """Increasing times and finite values, or an InputError that names the line."""
    try:
        return _record(lines_of(Path(os.path.expanduser(path))), column)
    except Unreadable as reason:
        line = f", line {reason.line}" if reason.line else ""
        raise InputError(f"The table '{path}'{line}: {reason}") from None


def _record(text: list[str], column: str | int | None) -> tuple[NDArray, NDArray]:
    layout = Layout(text)
    stamps, cells, lines = _two_columns(text, layout, layout.column(column))
    dated = dates.DATE.fullmatch(stamps[0]) or dates.CLOCK.fullmatch(stamps[0])
    mark = decimal_mark([cells] if dated else [cells, stamps], lines, layout.separator)
    dates.refuse_compact(stamps, lines)
    times = dates.days(stamps, lines) if dated else numbers(stamps, lines, mark, "time")
    values = numbers(cells, lines, mark, "value")
    if len(wrong := np.flatnonzero(np.diff(times) <= 0)):
        k = wrong[0]
        raise Unreadable(
            f"the time {stamps[k + 1]} is out of order: it must be later than {stamps[k]} on line "
            f"{lines[k]}. Sort the rows, and give each time once.",
            lines[k + 1],
        )
    return times, values


def _two_columns(
    text: list[str], layout: Layout, column: int
) -> tuple[list[str], list[str], Sequence[int]]:
    """The cells of the time and of the column, and their lines."""
    end, width, time = len(text), layout.width, layout.time
    while not any(map(str.isdecimal, text[end - 1])):  # a logger's last words
        end -= 1
    body = ["" if COMMENT.match(line) else line for line in text[:end]]
    rows: Any = reader(body[layout.start :], layout.separator)
    stamps, cells, lines, line = [], [], array("q"), layout.start
    try:
        for row in rows:
            line = layout.start + rows.line_num
            if not "".join(row).strip():
                continue
            if len(row) != width:
                row = _fitted(row, layout, line)
            stamp = row[time].strip()
            stamps.append(f"{stamp} {row[time + 1].strip()}".strip() if layout.has_clock else stamp)
            cells.append(row[column].strip())
            lines.append(line)
    except csv.Error:
        raise Unreadable("its quotation marks do not enclose a cell.", line + 1) from None
    return stamps, cells, lines


def _fitted(row: list[str], layout: Layout, line: int) -> list[str]:
    """A row of the table's width. Between blanks, there is no telling which cell it lacks."""
    if "".join(row[layout.width :]).strip():
        hint = " With decimal commas, separate the columns by ';'." * (layout.separator == ",")
        raise Unreadable(f"it has {len(row)} cells, but the table {layout.width}.{hint}", line)
    if layout.separator == " ":
        raise Unreadable("a cell is missing. Fill the gap, or remove the row.", line)
    return row + [""] * (layout.width - len(row))
