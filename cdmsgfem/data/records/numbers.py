"""Columns of numbers, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.records.text import Unreadable

SPACERS = " '’\u00a0\u2009\u202f"  # between thousands
NUMBER = re.compile(
    rf"[-+−–]?(?:\d+|(?=[.,]\d))(?:[.,]\d+|[{SPACERS}]\d{{3}})*[.,]?(?:[eEdD][-+−]?\d+)?"
)
PLAIN = str.maketrans("−–dD", "--ee", SPACERS)
EITHER = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")  # as 1,234, which two countries read apart
GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}
MISSING = re.compile(r"|-+|\?|na|nan|#?n/a|null|none|missing", re.IGNORECASE)


def decimal_mark(columns: list[list[str]], lines: Sequence[int], separator: str) -> str:
    """The mark that the first telling number has. Without one, that of the separator's custom."""
    doubtful = None
    for cells in columns:
        for line, cell in zip(lines, cells, strict=True):
            if ("," in cell or "." in cell) and NUMBER.fullmatch(cell):
                if not EITHER.fullmatch(cell):
                    last = max(".,", key=cell.rfind)
                    return last if cell.count(last) == 1 else ".,".replace(last, "")
                doubtful = doubtful or (cell, line, cells)
    if doubtful is None:
        return "."
    cell, line, cells = doubtful
    mark = cell[-4]
    fixed_format = mark == "." and all("." in each for each in cells)
    if fixed_format or mark == ("," if separator == ";" else "."):
        return mark
    raise _ambiguous(cell, line)


def numbers(cells: list[str], lines: Sequence[int], mark: str, what: str) -> NDArray:
    """The finite numbers in the cells, which stand on the ``lines``."""
    group, joined = ".,".replace(mark, ""), "\n".join(cells)
    if group not in joined and "_" not in joined:
        with suppress(ValueError):
            values = np.array(joined.replace(",", ".").split("\n"), dtype=float)
            if np.isfinite(values).all():
                return values
    grouped = GROUPED[mark].fullmatch
    has_groups = any(grouped(cell) and not EITHER.fullmatch(cell) for cell in cells)
    values = np.empty(len(cells))
    for row, (line, cell) in enumerate(zip(lines, cells, strict=True)):
        if MISSING.fullmatch(cell):
            raise Unreadable(f"the {what} is missing. Fill the gap, or remove the row.", line)
        plain = cell.translate(PLAIN)
        if not NUMBER.fullmatch(cell) or plain.count(mark) > 1:
            raise Unreadable(f"the {what} {cell!r:.40} is not a number.", line)
        if group in plain and not grouped(plain):
            raise Unreadable(f"other numbers have the decimal mark {mark!r}, but not {cell}.", line)
        if group in plain and not has_groups:
            raise _ambiguous(cell, line)
        values[row] = float(plain.replace(group, "").replace(",", "."))
        if np.isinf(values[row]):
            raise Unreadable(f"the {what} {cell:.40} is out of range.", line)
    return values


def _ambiguous(cell: str, line: int) -> Unreadable:
    whole, part = re.split("[.,]", cell, maxsplit=1)
    return Unreadable(
        f"{cell} is ambiguous. Write {whole}{part} without a mark for thousands, or "
        f"{whole}.{part}0 with another decimal place.",
        line,
    )
