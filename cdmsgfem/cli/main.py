"""The entry point of the command ``cdmsgfem``."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from cdmsgfem.cli import failures, process
from cdmsgfem.cli.arguments import parse_arguments
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.report import Report

if TYPE_CHECKING:
    from cdmsgfem.cli.outcome import Outcome
    from cdmsgfem.meshes import Domain


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default that of the process, and return its exit status. Collective."""
    comm = MPI.COMM_WORLD.Dup()  # the failed ranks meet here, apart from any pending exchange
    with process.prompt_interrupt(), process.plain_warnings(comm):
        status = _attempt(list(sys.argv[1:] if argv is None else argv), comm, argv is None)
    comm.Free()
    return status


def _attempt(words: list[str], comm: MPI.Comm, own_process: bool) -> int:
    def show(result: Outcome | Report | Domain) -> None:
        assert arguments is not None
        text = _json(result) if arguments.json else str(result)
        if comm.rank == 0:
            _print(text)
        if arguments.json and own_process:
            process.close_stdout()

    try:
        arguments = parse_arguments(words, silent=comm.rank != 0)
        if arguments is None:
            return 0
        from cdmsgfem.cli import commands  # only now, so that the help comes at once

        quiet = process.chatter_to_stderr if arguments.json else nullcontext
        if arguments.command == "info":
            with quiet():
                domain = commands.read(arguments)
            show(domain)
            return 0
        with quiet():
            outcome = commands.solve(arguments)
        show(outcome)
        with quiet():
            commands.write(outcome, arguments)
    except Exception as error:
        if not failures.all_ranks_failed(comm):
            failures.abort(error, comm)
        if isinstance(error, ConvergenceError) and error.report is not None:
            show(error.report)
        return failures.announce(error, comm)
    return 0


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader has seen enough; the files are still to be written
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)


def _json(result: Outcome | Report | Domain) -> str:
    content = dataclasses.asdict(result) if isinstance(result, Report) else result.summary()
    return json.dumps(_plain(content))


def _plain(value: Any) -> Any:
    """The value in JSON's types, which have neither NaN nor infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
