"""The times and one column of values, from a text file."""

from __future__ import annotations

import os
from datetime import tzinfo
from pathlib import Path

import pandas as pd

from cdmsgfem.data.records.columns import DATE_HEADING, Columns
from cdmsgfem.data.records.dates import read_dates
from cdmsgfem.data.records.layout import SAMPLE, Layout
from cdmsgfem.data.records.numbers import GAP, decimal_mark, read_numbers
from cdmsgfem.data.records.text import Unreadable, read_lines, refuse, without
from cdmsgfem.data.records.zones import in_utc
from cdmsgfem.data.rows import Rows
from cdmsgfem.errors import InputError

LIKE_A_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3})?([.,]0*)?"
CODED_DATE = (
    "the date {} is a plain number, perhaps a spreadsheet's count of days. Write dates as "
    "2024-01-31, or name the column by time= to take its numbers for t."
)


def read_record(
    path: str | os.PathLike[str],
    column: str | int | None,
    time: str | int | None,
    order: str | None,
) -> Rows:
    """The rows of a file, or an InputError that names the line."""
    try:
        layout = Layout(read_lines(Path(os.path.expanduser(path))))
        columns = Columns(layout.sample, layout.names, time)
        chosen = columns.values(column)
        parts = [columns.time, columns.clock, columns.milliseconds, columns.zone, chosen]
        cells = layout.read([k for k in parts if k is not None])
        stamps, values = cells[columns.time], cells[chosen]
        mark = decimal_mark([values] if columns.dated else [values, stamps], layout.separator)
        if columns.dated:
            columns.check_time_of_day(chosen, time is not None)
            times, zone = _dates(cells, columns, order)
        else:
            times, zone = read_numbers(stamps, mark, "time"), None
            coded = stamps.iloc[:SAMPLE].str.fullmatch(LIKE_A_DATE).all()
            if time is None and (coded or columns.headed(columns.time, DATE_HEADING)):
                refuse(stamps, (times > 10_000).cummin(), CODED_DATE)
        numbers = read_numbers(values, mark, "value").to_numpy()
        return Rows(times.reindex(cells.index).to_numpy(), numbers, zone, path, cells.index)
    except Unreadable as reason:
        line = f", line {reason.line}" if reason.line else ""
        raise InputError(f"The table '{path}'{line}: {reason}") from None


def _dates(
    cells: pd.DataFrame, columns: Columns, order: str | None
) -> tuple[pd.Series, tzinfo | str | None]:
    """The dates of the rows whose date and time of day are no gaps, and their time zone."""
    stamps = without(cells[columns.time], f"(?:{GAP.pattern})$")
    if columns.clock is not None:
        stamps = (stamps + " " + cells[columns.clock][cells[columns.clock] != ""]).dropna()
    dates, zone = read_dates(stamps, order)
    if columns.milliseconds is not None:
        milliseconds = read_numbers(cells[columns.milliseconds], ".", "time")
        dates += pd.to_timedelta(milliseconds, unit="ms")
    if zone is None and columns.zone is not None:
        return in_utc(
            dates, cells[columns.zone][stamps.index], columns.headed(columns.zone, "tz_cd")
        )
    if zone is None and columns.headed_zone:
        return in_utc(dates, pd.Series(columns.headed_zone, stamps.index), usgs=False)
    return dates, zone
