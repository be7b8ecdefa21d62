"""Columns of numbers, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from cdmsgfem.data.records.text import refuse

SPACERS = " '’\u00a0\u2009\u202f"  # between thousands
WITH_MARK = {
    mark: rf"[-+−–]?(?=[.,]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{other}{SPACERS}]\d{{3}})+)"
    rf"(?:[{mark}]\d*)?(?<!,)(?:[eEdD][-+−]?\d+)?"
    for mark, other in (".,", ",.")
}
NUMBER = re.compile("|".join(WITH_MARK.values()))
EITHER_MARK = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or about one
GAP = re.compile(r"\D*|#.*")  # empty, a word such as NaN or Ice, or a spreadsheet's error
AMBIGUOUS = (
    "{} is ambiguous: its mark may be a decimal one, or part thousands. Leave out marks for "
    "thousands, or add a decimal place."
)


def decimal_mark(columns: list[pd.Series], separator: str) -> str:
    """The mark of the first number that leaves no doubt, or else the separator's usual one."""
    for cells in columns:
        for cell in cells.tolist():
            if ("," in cell or "." in cell) and not EITHER_MARK.fullmatch(cell):
                for mark, pattern in WITH_MARK.items():
                    if re.fullmatch(pattern, cell):
                        return mark
    all_have_points = any(all("." in cell for cell in cells) for cells in columns)
    return "," if separator == ";" and not all_have_points else "."


def read_numbers(cells: pd.Series, mark: str, what: str) -> pd.Series:
    """The numbers in the cells, with NaN for each gap."""
    other, text = ".,".replace(mark, ""), "\n".join(cells.tolist())
    plain = text.translate(str.maketrans("−–dD" + mark, "--ee.", SPACERS + other)).split("\n")
    numbers = pd.Series(plain, index=cells.index, dtype=object)
    # Matching each cell is slow, so it is done only where something is unusual.
    plain_text = not re.search(rf"[^-+0-9eE{mark}\n]", text)
    with suppress(ValueError):
        if plain_text and np.isfinite(floats := numbers.astype(float)).all():
            return floats
    unusual = pd.to_numeric(numbers, errors="coerce").isna()
    if not plain_text:
        unusual |= cells.str.strip(f"-+0123456789{mark}") != ""
    valid = cells[unusual].str.fullmatch(WITH_MARK[mark]).astype(bool)
    rest, grouped = cells[unusual][~valid], cells[unusual][valid]
    mixed = f"other numbers have the decimal mark {mark!r}, but not {{}}."
    refuse(rest, rest.str.fullmatch(NUMBER), mixed)
    refuse(rest, ~rest.str.fullmatch(GAP), f"the {what} {{!r}} is not a number.")
    grouped = grouped[grouped.str.contains(other, regex=False)]
    if (doubtful := grouped.str.fullmatch(EITHER_MARK)).all():
        refuse(grouped, doubtful, AMBIGUOUS)
    numbers.loc[rest.index] = np.nan
    numbers = numbers.astype(float)  # which rounds correctly, unlike to_numeric
    refuse(cells, np.isinf(numbers), f"the {what} {{}} is out of range.")
    return numbers
