"""The two errors of the package. Each is raised on every rank alike."""

from __future__ import annotations

from typing import Any

from cdmsgfem.report import Report


class InputError(ValueError):
    """The input cannot be solved as given. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """The solve failed. The message names the likely cause, and a remedy.

    Attributes:
        report: That of the attempt.
        u: Its last iterate, or in time the last state reached. Of several species, it maps their
            names to Functions.
        solution: If a refinement ended short of its tolerance, the last solution; or else None.
    """

    solution: Any = None

    def __init__(self, message: str, report: Report | None = None, u: Any = None) -> None:
        super().__init__(message)
        self.report = report
        self.u = u
