"""Arrays whose rows are spread over the ranks in consecutive ranges."""

from __future__ import annotations

import pickle
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp


def ownership(comm: MPI.Comm, owned: int) -> np.ndarray:
    """The offsets of the ranks' ranges: rank p owns ``offsets[p] <= i < offsets[p + 1]``."""
    return np.concatenate([[0], np.cumsum(comm.allgather(int(owned)))])


def owners(offsets: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The rank that owns each global index."""
    return np.searchsorted(offsets, indices, side="right") - 1


def route(comm: MPI.Comm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to ``ranks[i]``. Rows arrive in the order of their senders."""
    order = np.argsort(ranks, kind="stable")
    counts = np.bincount(ranks, minlength=comm.size)
    return [_all_to_all(comm, array[order], counts) for array in arrays]


def sent_to(comm: MPI.Comm, rank: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send all rows of each array to one rank. Rows arrive in the order of their senders."""
    return [_all_to_all(comm, rows, len(rows) * (np.arange(comm.size) == rank)) for rows in arrays]


def delivered(comm: MPI.Comm, parcels: list[Any]) -> list[Any]:
    """Send ``parcels[p]`` to rank p. Unlike ``alltoall``, it allocates before it communicates."""
    packed = [np.frombuffer(pickle.dumps(parcel), np.uint8) for parcel in parcels]
    counts = np.array([len(each) for each in packed])
    ends = np.cumsum(comm.alltoall(counts.tolist()))
    received = _all_to_all(comm, np.concatenate(packed), counts)
    return [pickle.loads(each.data) for each in np.split(received, ends[:-1])]


def group_by(
    comm: MPI.Comm, offsets: np.ndarray, keys: np.ndarray, items: np.ndarray, item_count: int
) -> sp.csr_array:
    """For each owned key, a row with the items that any rank has paired with it."""
    keys, items = route(comm, owners(offsets, keys), keys.astype(np.int64), items.astype(np.int64))
    first, last = offsets[comm.rank : comm.rank + 2]
    marks = np.ones(len(keys), dtype=bool)
    return sp.csr_array((marks, (keys - first, items)), shape=(last - first, item_count))


class Request:
    """A wish for some rows, by ascending global index, that any array of this layout can grant.

    ``asked`` lists the owned rows that the ranks wish for, and ``asked_counts`` how many each does.
    """

    def __init__(self, comm: MPI.Comm, offsets: np.ndarray, wanted: np.ndarray) -> None:
        self._comm = comm
        counts = np.diff(np.searchsorted(wanted, offsets))
        self.asked_counts = np.array(comm.alltoall(counts.tolist()))
        self.asked = _all_to_all(comm, wanted.astype(np.int64), counts) - offsets[comm.rank]

    def dense(self, owned: np.ndarray) -> np.ndarray:
        """The wanted rows of an array."""
        return _all_to_all(self._comm, owned[self.asked], self.asked_counts)

    def sparse(
        self, owned: sp.csr_array, values: np.ndarray | None = None, names: np.ndarray | None = None
    ) -> tuple:
        """The wanted rows of a CSR matrix, as (values, indices, indptr).

        With ``values``, the matrix holds positions in that array, whose rows travel instead.
        With ``names``, so do its columns.
        """
        rows = owned[self.asked]
        columns = rows.indices if names is None else names[rows.indices]
        counts = np.diff(rows.indptr[np.concatenate([[0], np.cumsum(self.asked_counts)])])
        lengths = _all_to_all(self._comm, np.diff(rows.indptr).astype(np.int64), self.asked_counts)
        return (
            _all_to_all(self._comm, rows.data if values is None else values[rows.data], counts),
            _all_to_all(self._comm, columns.astype(np.int64), counts),
            np.concatenate([[0], np.cumsum(lengths)]),
        )


def _all_to_all(comm: MPI.Comm, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if comm.size == 1:
        return rows
    arriving = np.array(comm.alltoall(counts.tolist()))
    received = np.empty((arriving.sum(), *rows.shape[1:]), dtype=rows.dtype)
    width = int(np.prod(rows.shape[1:]))
    comm.Alltoallv([np.ascontiguousarray(rows), counts * width], [received, arriving * width])
    return received
