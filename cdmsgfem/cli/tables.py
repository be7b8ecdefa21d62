"""Table files in formulas: ``FILE[:COLUMN][:steps]`` stands for a scalar that depends on t."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from cdmsgfem.cli.arguments import TABLE_KEYWORDS
from cdmsgfem.cli.arithmetic import TIME, Coordinate, Expression, Operation
from cdmsgfem.cli.formula import parse
from cdmsgfem.data.table import Table, check_calendars
from cdmsgfem.errors import InputError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")  # by which a file is known even if it is missing
ALONE = re.compile(r"\s*([^:]*?)(?::[\w. ]+){0,2}\s*")
IN_FORMULA = re.compile(
    r"""'[^']+'|"[^"]+"|(?<![\w./~-])(?P<path>[\w./~-]*\.[^\W\d]\w*)(?::[\w.]+){0,2}"""
)


class TableFiles:
    """Reads the tables of a command, and lists each with its path in ``read``.

    ``flags`` has the words ``[FILE=]VALUE`` that were given for each keyword of ``Table.read``.
    """

    def __init__(self, flags: Mapping[str, list[str]] | None = None) -> None:
        self._flags = flags or {}
        self.read: list[tuple[str, Table]] = []

    def parse(self, text: str, flag: str, ranks: Collection[int], timed: bool) -> Expression:
        """Parse a formula that may name files. A text that is a formula by itself names none."""
        try:
            return parse(text, flag, ranks, timed)
        except InputError:
            if not (spans := list(_references(text))):
                raise
        if not timed:
            raise InputError(f"{flag} {text[:60]!r} is a table over time, so it needs --until.")
        known = {span: self._lookup(flag, text[slice(*span)]) for span in spans}
        return parse(text, flag, ranks, timed, known)

    def check(self) -> None:
        """Refuse tables whose calendars disagree, and flags that apply to no table."""
        for keyword, words in self._flags.items():
            for word in words:
                if not any(_applies(word, path) for path, _ in self.read):
                    raise InputError(f"{_flag(keyword)} {word[:60]!r} applies to no table in use.")
        try:
            check_calendars(table for _, table in self.read)
        except InputError as error:
            raise InputError(_with_flags(error)) from None

    def _lookup(self, flag: str, reference: str) -> Expression:
        path, *options = reference.strip().strip("'\"").split(":")
        if steps := options[-1:] == ["steps"]:
            options.pop()
        keywords: dict[str, Any] = {
            keyword: word.rpartition("=")[2]
            for keyword, words in self._flags.items()
            for word in sorted(words, key=lambda word: "=" in word)  # a file's own value wins
            if _applies(word, path)
        }
        try:
            table = Table.read(path, ":".join(options) or None, steps, **keywords)
        except InputError as error:
            raise InputError(f"{flag}: {_with_flags(error)}") from None
        self.read.append((path, table))
        return Expression((), ((Coordinate(TIME), Operation(table.at, 1)),))


def _applies(word: str, path: str) -> bool:
    """Whether ``[FILE=]VALUE`` holds for a file."""
    named = word.rpartition("=")[0] or path
    return len({os.path.realpath(os.path.expanduser(each)) for each in (named, path)}) == 1


def _flag(keyword: str) -> str:
    return "--table-" + keyword.replace("_", "-")


def _with_flags(error: InputError) -> str:
    """A message of ``Table``, with the command line's names for its keywords."""
    text = str(error).replace("Give column=", "Write FILE:COLUMN, with the column")
    text = text.replace("give steps=True", "write FILE:steps")
    keywords = rf'\b({"|".join(TABLE_KEYWORDS)})(?:=(?:"(\w+)")?|(?= must be [\'a]))'
    return re.sub(keywords, lambda match: f"{_flag(match[1])} {match[2] or ''}".strip(), text)


def _references(text: str) -> Iterator[tuple[int, int]]:
    """Where the text names files. Of 1/k.csv, the longest end that is a file counts."""
    if (alone := ALONE.fullmatch(text)) and _is_file(alone[1]):
        yield 0, len(text)
        return
    for match in IN_FORMULA.finditer(text):
        if (path := match["path"]) is None:
            yield match.span()
            continue
        cuts = [0, *(sign.end() for sign in re.finditer("[-/]", path))]
        start = next((cut for cut in cuts if _is_file(path[cut:])), None)
        # A missing folder must not pass for a numerator.
        if start is not None and not re.search(r"(?:[^\W\d]{2}|^\.+|^~|^)/", path[:start]):
            yield match.start() + start, match.end()
        elif path.lower().endswith(SUFFIXES):
            yield match.start() + path.startswith("-"), match.end()


def _is_file(path: str) -> bool:
    return os.path.isfile(os.path.expanduser(path))
