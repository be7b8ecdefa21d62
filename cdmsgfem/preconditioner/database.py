"""PETSc's options database: reading our options from it, and lending it others for a moment."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.options import LEAST_COUNTS, Options

INNER_SOLVERS = ("sub_", "coarse_", "eps_", "st_")


def under(prefix: str) -> dict[str, str | None]:
    """The database's entries that start with the prefix, without it."""
    database = PETSc.Options()
    names = [name for name in database.getAll() if name.startswith(prefix)]
    return {name.removeprefix(prefix): database.getString(name) or None for name in names}


@contextmanager
def lent(prefix: str, entries: Mapping[str, Any]) -> Iterator[None]:
    """Put entries into the database for the length of a block."""
    database = PETSc.Options(prefix)
    before = {name: database.getString(name) for name in entries if database.hasName(name)}
    try:
        for name, value in entries.items():
            database[name] = value
        yield
    finally:
        for name in entries:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value or None
            database.hasName(name)  # or PETSc would list it as unused, at exit


def overridden(options: Options, entries: Mapping[str, str | None]) -> Options:
    """The options, changed by the entries under ``pc_msgfem_``."""
    known = [field.name for field in fields(Options)]
    changes: dict[str, Any] = {}
    for name, text in entries.items():
        if name.startswith(INNER_SOLVERS):
            continue
        if name not in known:
            raise InputError(f"-pc_msgfem_{name} is unknown. The options are {', '.join(known)}.")
        kind: Any = int if name in LEAST_COUNTS else float if name == "threshold" else str
        try:
            changes[name] = kind(text)
        except (TypeError, ValueError):
            wanted = "a whole number" if kind is int else "a number"
            raise InputError(f"-pc_msgfem_{name} takes {wanted}, not {text!r}.") from None
    resized = {"threshold", "eigenvectors"} & changes.keys()
    if resized or changes.get("coarse_space", "spectral") != "spectral":
        changes = {"threshold": None, "eigenvectors": None} | changes
    return Options(**asdict(options) | changes)
