"""The lines of a text file, in whichever encoding it was saved."""

from __future__ import annotations

import codecs
from pathlib import Path

MOST_BYTES = 250_000_000
MOST_LINES = 5_000_000
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # .xlsx or .ods, .xls, .gz
TOO_LONG = "Cut it to the time of the run, or average it over longer intervals."


class Unreadable(Exception):
    """Why a file is no table, and the line that shows it, counted from 1."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.line = line


def lines_of(path: Path) -> list[str]:
    """The lines, numbered as an editor does."""
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise Unreadable(f"it cannot be read: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise Unreadable(f"it is larger than the limit of {MOST_BYTES // 10**6} MB. {TOO_LONG}")
    text = _decoded(content).rstrip("\x00\x1a")  # with which loggers pad or end a file
    if content.startswith(PACKED) or "\x00" in text:
        raise Unreadable("it is not a text file. Save it as CSV.")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n").rstrip("\n")
    if text.count("\n") >= MOST_LINES:
        raise Unreadable(f"it is longer than the limit of {MOST_LINES:,} lines. {TOO_LONG}")
    return text.split("\n")


def _decoded(content: bytes) -> str:
    for encoding, marks in MARKS.items():
        if content.startswith(marks):
            return content.decode(encoding, "replace")
    start = content[:2000].rstrip(b"\x00")
    for encoding, high_bytes in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return content.decode(encoding, "replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")
