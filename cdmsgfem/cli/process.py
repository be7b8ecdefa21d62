"""The state of the process during a command: its streams, its warnings and Ctrl-C."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from mpi4py import MPI


@contextmanager
def prompt_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's handler waits for compiled code to return."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def plain_warnings(comm: MPI.Comm) -> Iterator[None]:
    """Show each warning as one line, from the first rank."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if comm.rank == 0:
            print(f"cdmsgfem: warning: {' '.join(str(message).split())}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def chatter_to_stderr() -> Iterator[None]:
    """Send standard output to standard error, that of compiled libraries included."""
    _flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(saved, 1)
        os.close(saved)


def close_stdout() -> None:
    """Send to standard error what is yet to come, such as PETSc's log at exit."""
    _flush()
    os.dup2(2, 1)


def _flush() -> None:
    sys.stdout.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
