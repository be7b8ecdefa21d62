"""Copies of other ranks' entries of a vector, exchanged between neighbours only."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from cdmsgfem.runtime.exchange import Request

# PETSc's own tags on its communicators count down from the largest.
TAG = 7


class Ghosts:
    """The ``values`` of a distributed vector at some ascending global indices.

    The construction is collective. The exchanges allocate no array, and all ranks must enter them.
    """

    def __init__(self, comm: MPI.Comm, offsets: np.ndarray, wanted: np.ndarray) -> None:
        self._comm, request = MPI.Intracomm(comm), Request(comm, offsets, wanted)
        self.values, self._asked = np.zeros(len(wanted)), request.asked
        self._lent = np.empty(len(self._asked))
        self._owners = _by_rank(self.values, np.diff(np.searchsorted(wanted, offsets)))
        self._borrowers = _by_rank(self._lent, request.asked_counts)

    def start_fetching(self, owned: np.ndarray) -> list[MPI.Request]:
        """Begin to fill the values from the owners' entries. Wait for the result to finish."""
        np.take(owned, self._asked, out=self._lent, mode="clip")
        return self._start(self._borrowers, self._owners)

    def fetch(self, owned: np.ndarray) -> None:
        """Fill the values from the owners' entries."""
        MPI.Request.Waitall(self.start_fetching(owned))

    def add_to(self, owned: np.ndarray) -> None:
        """Add the values to the owners' entries."""
        MPI.Request.Waitall(self._start(self._owners, self._borrowers))
        np.add.at(owned, self._asked, self._lent)

    def _start(
        self, sent: dict[int, np.ndarray], received: dict[int, np.ndarray]
    ) -> list[MPI.Request]:
        arrivals = [self._comm.Irecv(part, rank, TAG) for rank, part in received.items()]
        return arrivals + [self._comm.Isend(part, rank, TAG) for rank, part in sent.items()]


def _by_rank(values: np.ndarray, counts: np.ndarray) -> dict[int, np.ndarray]:
    ends = np.cumsum(counts)
    return {int(p): values[ends[p] - counts[p] : ends[p]] for p in np.flatnonzero(counts)}
