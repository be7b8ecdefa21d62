"""Table files in formulas: ``FILE[:COLUMN][:steps]`` stands for a scalar that depends on t."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from cdmsgfem.cli.arithmetic import TIME, Coordinate, Formula, Operation
from cdmsgfem.cli.formula import parse
from cdmsgfem.data.table import Table
from cdmsgfem.errors import InputError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")  # by which a file is known even if it is missing
ALONE = re.compile(r"\s*([^:]*?)(?::[\w. ]+){0,2}\s*")
IN_FORMULA = re.compile(
    r"""'[^']+'|"[^"]+"|(?<![\w./~-])(?P<path>[\w./~-]*\.[^\W\d]\w*)(?::[\w.]+){0,2}"""
)


@dataclass(frozen=True)
class _LookUp:
    path: str
    table: Table

    def __call__(self, t: Any) -> Any:
        return self.table.at(t)


def parse_with_tables(text: str, flag: str, ranks: Collection[int], timed: bool) -> Formula:
    """As ``parse``. A text that is a formula by itself names no file."""
    try:
        return parse(text, flag, ranks, timed)
    except InputError:
        if not (spans := list(_references(text))):
            raise
    if not timed:
        raise InputError(f"{flag} {text[:60]!r} is a table over time, so it needs --until.")
    return parse(
        text, flag, ranks, timed, {span: _read(flag, text[slice(*span)]) for span in spans}
    )


def table_files(formula: Formula) -> Iterator[str]:
    """The files that a formula has read."""
    for step in (step for program in formula.programs for step in program):
        if isinstance(step, Operation) and isinstance(step.function, _LookUp):
            yield step.function.path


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


def _read(flag: str, reference: str) -> Formula:
    path, *options = reference.strip().strip("'\"").split(":")
    if steps := options[-1:] == ["steps"]:
        options.pop()
    try:
        table = Table.read(path, ":".join(options) or None, steps)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    return Formula((), ((Coordinate(TIME), Operation(_LookUp(path, table), 1)),))
