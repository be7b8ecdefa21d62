"""What all ranks must do in step: raise, warn, and destroy PETSc objects."""

from __future__ import annotations

import inspect
import pickle
import warnings
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

Error = TypeVar("Error", bound=BaseException)
# Marks an error that needs no further roll call among so many ranks.
_SETTLED = "_settled_among"


class together:
    """Run a block; if it raises on one rank, raise on all.

    The block ends with a roll call, to which a failed rank comes early. It may communicate only
    through a ``Guarded`` communicator, inside ``collective``, or by another ``together``. Those
    begin with a roll call too, so the other ranks hear of the failure wherever they are. To go on
    after such an error, catch it directly outside a ``together``, where all ranks have it.

    As a generator, this would tie the error and the callers' frames into a reference cycle. Their
    PETSc objects would then live on in some ranks only, and the others would wait to destroy them.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not isinstance(error, Exception | None):  # an interrupt must not wait for the others
            return
        if getattr(error, _SETTLED, 0) != self._comm.size:
            _roll_call(self._comm, error)


class collective:
    """Enter a collective call of PETSc or MPI with all ranks, or raise the error of a failed one.

    It gives the plain communicator, which PETSc needs. An error from within waits for no other
    rank, which may never come out of the call.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> MPI.Intracomm:
        _roll_call(self._comm, None)
        return MPI.Intracomm(self._comm)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            _settled(error, self._comm)


def _guarded(name: str) -> Any:
    def call(comm: MPI.Intracomm, *arguments: Any, **keywords: Any) -> Any:
        with collective(comm) as plain:
            return getattr(plain, name)(*arguments, **keywords)

    return call


class Guarded(MPI.Intracomm):
    """A communicator whose collective calls may stand inside ``together``."""

    allgather, allreduce, alltoall = map(_guarded, ("allgather", "allreduce", "alltoall"))
    Allgatherv, Allreduce, Alltoallv = map(_guarded, ("Allgatherv", "Allreduce", "Alltoallv"))
    bcast, Split, Split_type = map(_guarded, ("bcast", "Split", "Split_type"))


def comm_of(item: Any) -> Guarded:
    """The communicator of a PETSc object."""
    return Guarded(item.comm.tompi4py())


def _roll_call(comm: MPI.Comm, error: Exception | None) -> None:
    """Raise the error of the first rank that has one. That rank returns, to raise its own."""
    if comm.size == 1:
        return
    comm = MPI.Intracomm(comm)
    first = array("i", [comm.size if error is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if error is not None and comm.rank == first[0]:
        comm.bcast(_portable(_settled(error, comm)), root=first[0])
    elif first[0] < comm.size:
        raise _settled(comm.bcast(None, root=first[0]), comm) from None


def _settled(error: Error, comm: MPI.Comm) -> Error:
    setattr(error, _SETTLED, comm.size)
    return error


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
