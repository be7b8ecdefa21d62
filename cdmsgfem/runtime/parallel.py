"""What all ranks must do in step: raise, warn, and destroy PETSc objects."""

from __future__ import annotations

import inspect
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI


class together:
    """Run a block that does not communicate; if it raises on one rank, raise on all.

    As a generator, this would tie the error and the callers' frames into a reference cycle. Their
    PETSc objects would then live on in some ranks only, and the others would wait to destroy them.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        comm = self._comm
        if not isinstance(error, Exception | None):  # an interrupt must not wait for the others
            return
        first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
        if error is not None and comm.rank == first:
            comm.bcast(_portable(error), root=first)
        elif first < comm.size:
            raise comm.bcast(None, root=first) from None


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on some rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn once, from the first rank, at the user's own line. Collective."""
    with together(comm):  # a filter may turn the warning into an error
        if comm.rank == 0:
            warnings.warn(message, UserWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    depth, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("cdmsgfem."):
        depth, frame = depth + 1, frame.f_back
    return depth


@contextmanager
def destroying(item: Any) -> Iterator[Any]:
    """Destroy a PETSc object at the end of a block. Python's collector cannot, in parallel."""
    try:
        yield item
    finally:
        item.destroy()
