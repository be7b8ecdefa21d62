"""The lines of a text file, and the error that points at one of them."""

from __future__ import annotations

import re
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd

MAX_BYTES = 250_000_000
MAX_LINES = 5_000_000
TOO_LONG = "Cut it to the time of the run, or average it over longer intervals."
USE_PANDAS = "Or read the file with pandas, and give Table a Series whose index is the time."
# A table has too few words to tell the other code pages apart, or to be judged as prose.
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# A quoted cell that goes on in lines which cannot be rows, and the rest of its last line.
WRAPPED_CELL = re.compile(
    r'"(?<![^\n\t;|,]")[^"\n]*(?:\n(?!\d)(?:(?!\d[\t;|,])[^"\n])*)+"(?![^\n\t;|,]).*'
)


class Unreadable(Exception):
    """Why a file is no table, and the line that shows it, counted from 1."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.line = line


def refuse(cells: pd.Series, wrong: pd.Series, reason: str) -> None:
    """Raise for the first wrong cell, if any. The reason is a format string for its text."""
    if wrong.any():
        line = wrong.idxmax()
        raise Unreadable(reason.format(cells[line][:40]), line)


def without(cells: pd.Series, pattern: str) -> pd.Series:
    """The cells that do not match a pattern, which must fit none that begins with a digit."""
    match = re.compile(pattern).match
    return cells[
        np.array([cell[:1].isdecimal() or not match(cell) for cell in cells.tolist()], bool)
    ]


def read_lines(path: Path) -> pd.Series:
    """The lines of a file, indexed by the numbers that an editor gives them."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise Unreadable(f"it cannot be read: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise Unreadable(f"it is larger than the limit of {MAX_BYTES // 10**6} MB. {TOO_LONG}")
    decoded = charset_normalizer.from_bytes(content, cp_isolation=ENCODINGS, threshold=99).best()
    text = str(decoded).rstrip("\x00\x1a")  # with which loggers pad or end a file
    if decoded is None or "\x00" in text:
        raise Unreadable("it holds bytes that are no text, such as NUL. Save it as CSV in UTF-8.")
    text = re.sub("\r\r?\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\n")
    if text.count("\n") >= MAX_LINES:
        raise Unreadable(f"it is longer than the limit of {MAX_LINES:,} lines. {TOO_LONG}")
    text = WRAPPED_CELL.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)
    lines = text.split("\n")
    return pd.Series(lines, index=range(1, len(lines) + 1), dtype=object)
