"""The lines and the arrays of a legacy VTK file in turn, as vtkDataWriter lays them out."""

from __future__ import annotations

import re
from functools import cached_property
from urllib.parse import unquote

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.formats.safety import damaged, numbers_in, whole

TYPES = {"bit": "u1", "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2"}
TYPES |= {"unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "vtkidtype": "i4"}
TYPES |= {"long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8"}
TYPES |= {f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)}
TYPES |= {f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)}
TYPES |= {"vtktypefloat32": "f4", "vtktypefloat64": "f8"}
TEXTS = ("string", "utf8_string", "variant")
WORD = re.compile(rb"\s*(\S*)")
AFTER_ARRAY = re.compile(rb"\r?\n(?:[ -~]+\r?\n|\s*\Z)")


class Stream:
    def __init__(self, data: bytes) -> None:
        self._data, self._position, self.binary = data, 0, False

    def line(self) -> str:
        """The rest of the line."""
        if self._position >= len(self._data):
            raise damaged("it ends inside a section")
        start, end = self._position, self._data.find(b"\n", self._position)
        self._position = len(self._data) if end < 0 else end + 1
        return self._data[start : self._position].decode(errors="replace").strip()

    def word(self) -> str:
        """The next word, which is empty at the end of the file."""
        match = WORD.match(self._data, self._position)
        assert match
        self._position = match.end()
        return match[1].decode(errors="replace")

    def name(self) -> str:
        return unquote(self.word())

    def count(self) -> int:
        word = self.word()
        if not (word.isascii() and word.isdecimal() and len(word) < 19):
            raise damaged(f"it has {word[:20]!r} in place of a count")
        return int(word)

    def accept(self, keyword: str) -> bool:
        """Pass over the next word if it is this keyword."""
        start = self._position
        if self.word().upper() != keyword:
            self._position = start
        return self._position != start

    def count_on_line(self, default: int) -> int:
        start = self._position
        rest = self.line().split()
        self._position = start
        return self.count() if rest and rest[0].isdecimal() else default

    def text_numbers(self, count: int) -> np.ndarray:
        """Numbers that are text, in binary files too."""
        if self.binary:
            words = " ".join(self.word() for _ in range(count)).encode()
        else:
            first = np.searchsorted(self._word_ends, self._position, side="right")
            if count > len(self._word_ends) - first:
                raise damaged("an array is shorter than it declares")
            words = self._raw(self._word_ends[first + count - 1] - self._position if count else 0)
        values = numbers_in(words, "an array")
        if len(values) != count:
            raise damaged("an array does not hold as many numbers as it declares")
        return values

    def numbers(self, kind: str, count: int) -> np.ndarray:
        """So many values of one of VTK's types, which begin after the current line."""
        kind = kind.lower()
        if kind not in TYPES:
            raise InputError(f"VTK's type {kind[:20]!r} is unknown. Save the file as .vtu.")
        dtype = np.dtype(">" + TYPES[kind])
        if not self.binary:
            values = self.text_numbers(count)
            return (
                values if dtype.kind == "f" or np.any(abs(values) >= 2**53) else whole(values, kind)
            )
        if not count:
            return np.empty(0, TYPES[kind])
        self.line()
        if kind == "bit":
            return np.unpackbits(np.frombuffer(self._raw(-(-count // 8)), np.uint8), count=count)
        if kind.endswith("long") and self._ends_after(4 * count) > self._ends_after(8 * count):
            dtype = np.dtype(f">{dtype.kind}4")  # as on Windows
        values = np.frombuffer(self._raw(count * dtype.itemsize), dtype)
        return values.astype(dtype.newbyteorder("="))

    def array(
        self, kind: str, rows: int, columns: int
    ) -> tuple[np.ndarray | None, tuple[str, ...]]:
        """The values, or None if they are text, and the names of the columns."""
        if not 0 < columns <= len(self._data):
            raise damaged(f"an array has {columns} components")
        if kind.lower() in TEXTS:
            self._skip_texts(rows * columns, self.binary and kind.lower() != "variant")
            return None, self._metadata(columns)
        return self.numbers(kind, rows * columns).reshape(rows, columns), self._metadata(columns)

    def _metadata(self, columns: int) -> tuple[str, ...]:
        names: tuple[str, ...] = ()
        if self.accept("METADATA"):
            self.line()
            while self._position < len(self._data) and (line := self.line()):
                if line.upper() == "COMPONENT_NAMES":
                    names = tuple(unquote(self.line()) for _ in range(columns))
        return names

    def _skip_texts(self, count: int, binary: bool) -> None:
        """Only its length tells where a string ends; the first two bits give that length's size."""
        self.line()
        for _ in range(count):
            if binary:
                (first,) = self._raw(1)
                rest = self._raw(2 ** (3 - (first >> 6)) - 1)
                self._raw(int.from_bytes(bytes([first & 63]) + rest, "big"))
            else:
                self.line()

    def _ends_after(self, length: int) -> bool:
        return bool(AFTER_ARRAY.match(self._data, min(self._position + length, len(self._data))))

    def _raw(self, length: int) -> bytes:
        if length > len(self._data) - self._position:
            raise damaged("an array is shorter than it declares")
        self._position += int(length)
        return self._data[self._position - length : self._position]

    @cached_property
    def _word_ends(self) -> np.ndarray:
        blank = np.append(np.frombuffer(self._data, np.uint8) <= ord(" "), True)
        return 1 + np.flatnonzero(blank[1:] & ~blank[:-1])
