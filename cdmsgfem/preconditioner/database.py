"""PETSc's options database: reading our options from it, and lending it others for a moment."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.options import CHOICES, LEAST_COUNTS, Options

TWO_LEVEL_SOLVERS = ("sub_", "coarse_", "eps_", "st_")
INNER_SOLVERS = (*TWO_LEVEL_SOLVERS, "amg_")
FIELDS = tuple(field.name for field in fields(Options))


def names(prefix: str) -> list[str]:
    """The database's names that start with the prefix, without it.

    They are in lower case, since PETSc ignores the case of a name.
    """
    found, prefix = map(str.lower, PETSc.Options().getAll()), prefix.lower()
    return [name.removeprefix(prefix) for name in found if name.startswith(prefix)]


def under(prefix: str) -> dict[str, str | None]:
    """The database's entries that start with the prefix, without it."""
    database = PETSc.Options(prefix)
    return {name: database.getString(name) or None for name in names(prefix)}


@contextmanager
def lent(prefix: str, entries: Mapping[str, Any]) -> Iterator[None]:
    """Put entries into the database, as yet unused, for the length of a block."""
    database = PETSc.Options(prefix)
    before = {name: database.getString(name) for name in entries if database.hasName(name)}
    try:
        for name, value in entries.items():
            database.delValue(name)
            database[name] = value
        yield
    finally:
        for name in entries:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value or None
            database.hasName(name)  # or PETSc would list it as unused, at exit


def for_inner_solvers(entries: Mapping[str, str | None]) -> dict[str, str | None]:
    """The entries under ``pc_msgfem_`` that are no field of the options."""
    inner = {name: text for name, text in entries.items() if name not in FIELDS}
    for name in inner:
        if not name.startswith(INNER_SOLVERS):
            raise InputError(f"-pc_msgfem_{name} is unknown. The options are {', '.join(FIELDS)}.")
    return inner


def overridden(options: Options, entries: Mapping[str, str | None]) -> Options:
    """The options, changed by the entries under ``pc_msgfem_``."""
    changes: dict[str, Any] = {}
    for name in entries.keys() & FIELDS:
        kind: Any = int if name in LEAST_COUNTS else str if name in CHOICES else float
        try:
            changes[name] = kind(entries[name])
        except (TypeError, ValueError):
            wanted = "a whole number" if kind is int else "a number"
            raise InputError(f"-pc_msgfem_{name} takes {wanted}, not {entries[name]!r}.") from None
    resized = {"threshold", "eigenvectors"} & changes.keys()
    if resized or changes.get("coarse_space", "spectral") != "spectral":
        changes = {"threshold": None, "eigenvectors": None} | changes
    return Options(**asdict(options) | changes)
