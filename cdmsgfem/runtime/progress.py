"""Progress bars for long phases, and the clock that times the phases."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # tqdm asks for ipywidgets, and does well without
    from tqdm.auto import tqdm

QUIET_SECONDS = 2.0


def progress_bar(comm: MPI.Comm, label: str, total: int | None = None, unit: str = "it") -> tqdm:
    """A bar on the first rank's standard error, shown once the phase has proved long."""
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=comm.rank != 0 or not _bars_wanted(),
        delay=QUIET_SECONDS,
        mininterval=0.5,
        leave=False,
    )


def _bars_wanted() -> bool:
    """In a terminal or a notebook, but not in a log, unless ``CDMSGFEM_PROGRESS`` decides."""
    if setting := os.environ.get("CDMSGFEM_PROGRESS"):
        return setting != "0"
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Clock:
    """Seconds by phase on this rank. The time of an inner phase does not count for the outer."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._counted = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start, counted = time.perf_counter(), self._counted
        try:
            yield
        finally:
            own = time.perf_counter() - start - (self._counted - counted)
            self.seconds[phase] = self.seconds.get(phase, 0.0) + own
            self._counted += own

    def collect(self, comm: MPI.Comm) -> dict[str, float]:
        """Each phase's mean over the ranks; the clock starts again from zero."""
        totals, self.seconds = comm.allreduce(self.seconds, op=_added), {}
        return {phase: seconds / comm.size for phase, seconds in totals.items()}


def _added(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    return {phase: first.get(phase, 0.0) + second.get(phase, 0.0) for phase in first | second}
