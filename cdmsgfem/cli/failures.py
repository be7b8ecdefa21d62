"""Turn an error into one message and an exit status, on however many ranks it arose."""

from __future__ import annotations

import sys
import time
import traceback

from mpi4py import MPI

from cdmsgfem.errors import ConvergenceError, InputError

NOT_CONVERGED, BAD_INPUT, UNEXPECTED = 1, 2, 3
PATIENCE_SECONDS = 3.0


def all_ranks_failed(comm: MPI.Comm) -> bool:
    """Whether the other ranks soon come here too. Nothing else may be pending on ``comm``."""
    # Lower ranks give up first, so that one of several failed ranks speaks.
    deadline = time.monotonic() + PATIENCE_SECONDS + 0.3 * min(comm.rank, 10)
    arrival = comm.Ibarrier()
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def announce(error: Exception, comm: MPI.Comm) -> int:
    """Print the error on the first rank, and return the exit status. Collective."""
    message, status = comm.bcast(_describe(error) if comm.rank == 0 else None)
    if comm.rank == 0:
        print(message, file=sys.stderr, flush=True)
    comm.barrier()  # a launcher may end all ranks as soon as one exits
    return status


def abort(error: Exception, comm: MPI.Comm) -> None:
    """Print the error of this rank, and end the others, which would wait for it for ever."""
    message, status = _describe(error)
    print(f"{message} (rank {comm.rank})", file=sys.stderr, flush=True)
    time.sleep(0.1)  # for the launcher to pass the message on
    MPI.COMM_WORLD.Abort(status)


def _describe(error: Exception) -> tuple[str, int]:
    cause: BaseException | None = error
    while cause is not None:  # PETSc wraps what is raised inside its calls
        if isinstance(cause, InputError | ConvergenceError):
            status = BAD_INPUT if isinstance(cause, InputError) else NOT_CONVERGED
            return f"cdmsgfem: error: {cause}", status
        if isinstance(cause, MemoryError):
            return "cdmsgfem: error: Out of memory: use a coarser mesh or more nodes.", BAD_INPUT
        cause = cause.__cause__
    trace = "".join(traceback.format_exception(error))
    return f"{trace}cdmsgfem: error: This failure was not expected; please report it.", UNEXPECTED
