"""The cards of an Abaqus input file: a keyword line, and the data lines below it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.formats.safety import decoded, numbers_in, plain

COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
INCLUDE = re.compile(r"^[ \t]*\*include\s*,\s*input\s*=(.*)", re.MULTILINE | re.IGNORECASE)
KEYWORD = re.compile(r"^[ \t]*\*((?:.*,[ \t\r]*\n(?=[ \t]*[A-Za-z ]+=))*.*)", re.MULTILINE)
WORD = re.compile(r'(?:"[^"]*"|[^,\n])+')


class Card(NamedTuple):
    keyword: str
    parameters: dict[str, str]
    data: str

    def numbers(self) -> np.ndarray:
        """All numbers of the data lines. Fortran may write an exponent with a D."""
        return numbers_in(self.data.translate(str.maketrans(",Dd", " ee")), f"*{self.keyword}")

    def words(self) -> list[str]:
        return _words(self.data)


def cards(path: Path, notes: list[str]) -> Iterator[Card]:
    """The cards of a file and of those that it includes. Keywords are in upper case."""
    _, *parts = KEYWORD.split(_text(path, (), notes))
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, *settings = _words(line) or [""]
        pairs = (setting.partition("=") for setting in settings)
        parameters = {key.strip().upper(): value.strip() for key, _, value in pairs}
        if "INPUT" in parameters and keyword.upper() in ("NODE", "ELEMENT"):
            data = _included(path, parameters["INPUT"], (), notes)
        yield Card(keyword.upper().replace(" ", ""), parameters, data)


def _words(text: str) -> list[str]:
    return [word.strip().replace('"', "") for word in WORD.findall(text) if word.strip()]


def _text(path: Path, parents: tuple[Path, ...], notes: list[str]) -> str:
    text = COMMENT.sub("", decoded(plain(path.read_bytes()), notes))
    return INCLUDE.sub(lambda line: _included(path, line[1], parents, notes), text)


def _included(path: Path, name: str, parents: tuple[Path, ...], notes: list[str]) -> str:
    file = (path.parent / name.strip().strip('"')).resolve()
    parents = (*parents, path.resolve())
    if file in parents:
        raise InputError(f"{file.name} includes itself. Remove that line.")
    if not file.is_file():
        raise InputError(f"The included file {str(file)!r} is missing. Copy that file too.")
    return _text(file, parents, notes)
