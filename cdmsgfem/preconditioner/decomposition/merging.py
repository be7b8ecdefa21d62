"""Neighbouring ranks hand their rows to one of them, which is how an interface is dissected."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, numbered
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import owners, ownership, sent_to


def leaders_of(comm: MPI.Comm, neighbours: np.ndarray) -> np.ndarray:
    """For each rank, the lowest of its group. ``neighbours`` has the owner of each of our ghosts.

    Those that share the most are paired first, and a rank that is left joins a pair. So the
    number of ranks with neighbours at least halves. Collective.
    """
    links = comm.allgather(np.unique(neighbours, return_counts=True))
    edges = sorted(
        (-int(count), rank, int(other))
        for rank, (others, counts) in enumerate(links)
        for other, count in zip(others, counts, strict=True)
    )
    group = np.full(comm.size, -1)
    for _, rank, other in edges:
        if group[rank] < 0 and group[other] < 0:
            group[[rank, other]] = rank
    for _, rank, other in edges:
        if min(group[rank], group[other]) < 0:
            group[[rank, other]] = max(group[rank], group[other])
    group = np.where(group < 0, np.arange(comm.size), group)
    _, lowest, which = np.unique(group, return_index=True, return_inverse=True)
    return lowest[which]


def merged(comm: MPI.Comm, rows: BlockMatrix, leaders: np.ndarray) -> BlockRows:
    """The rows, whose columns are global, on their leaders and in the order of the ranks.

    Their pattern need not be symmetric. Collective.
    """
    before, index = ownership(comm, rows.index.shape[0]), rows.index
    sizes, by_leader = np.diff(before), np.argsort(leaders, kind="stable")
    starts = np.empty(comm.size, dtype=np.int64)
    starts[by_leader] = np.cumsum(sizes[by_leader]) - sizes[by_leader]
    columns = index.indices + (starts - before[:-1])[owners(before, index.indices)]

    leader = int(leaders[comm.rank])
    lengths, columns, values = sent_to(comm, leader, np.diff(index.indptr), columns, rows.values)
    offsets, owned = ownership(comm, len(lengths)), len(lengths)
    columns -= offsets[comm.rank]
    foreign = (columns < 0) | (columns >= owned)
    ghosts, which = np.unique(columns[foreign], return_inverse=True)
    columns[foreign] = owned + which
    index = numbered(columns, np.append(0, np.cumsum(lengths)), (owned, owned + len(ghosts)))
    return BlockRows(comm, BlockMatrix(index, values), offsets, ghosts + offsets[comm.rank])
