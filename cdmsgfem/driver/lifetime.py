"""Freeing the PETSc objects of a problem that was dropped.

Destruction is collective, but Python's collector finds a reference cycle at a different moment on
each rank. So in parallel a finaliser only takes note, and the ranks free together later.
"""

from __future__ import annotations

import uuid
import weakref
from collections import Counter
from contextlib import ExitStack

from mpi4py import MPI

_dropped: dict[str, tuple[int, ExitStack]] = {}


def cleanup_for(owner: object, comm: MPI.Comm) -> ExitStack:
    """A stack that is closed after all ranks have dropped the owner. Collective."""
    cleanup = ExitStack()
    note = {comm.bcast(uuid.uuid4().hex): (comm.size, cleanup)}
    action = cleanup.close if comm.size == 1 else lambda: _dropped.update(note)
    weakref.finalize(owner, action).atexit = False
    free_dropped(comm)
    return cleanup


def free_dropped(comm: MPI.Comm) -> None:
    """Close the stacks whose ranks are all here, and have all dropped the owner. Collective."""
    mine = list(_dropped)
    votes = Counter(name for names in comm.allgather(mine) for name in names)
    for name in sorted(mine):
        if votes[name] == _dropped[name][0]:
            _dropped.pop(name)[1].close()
