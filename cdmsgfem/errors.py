"""The two errors of the package. Each is raised on every rank alike."""

from __future__ import annotations

from typing import Any

from cdmsgfem.report import Report


class InputError(ValueError):
    """The input cannot be solved as given. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """The solve failed. ``report`` describes the attempt, and ``u`` is its last iterate."""

    def __init__(self, message: str, report: Report | None = None, u: Any = None) -> None:
        super().__init__(message)
        self.report = report
        self.u = u
