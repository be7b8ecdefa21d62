"""Parts that do not overlap, and the interface: the nodes that touch another part."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, pattern
from cdmsgfem.preconditioner.sparse.ordering import Ordering, in_whole_tiles, order_nodes
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import Request, ownership


@dataclass(frozen=True)
class InterfaceLast:
    """An order of the owned nodes: the parts' interiors, in ``eliminated`` tiles, then the
    interface. The tiles that hold the ghosts follow, and give these their ``ghost_positions``.

    The interface's tiles are numbered across the ranks, from their ``offsets``. ``tiles`` has those
    numbers for this rank's own and for the ghosts'.
    """

    ordering: Ordering
    eliminated: int
    ghost_positions: np.ndarray
    tiles: np.ndarray
    offsets: np.ndarray


def interface_last(
    rows: BlockRows, labels: np.ndarray, kind: str, tile: int, symmetric: bool = True
) -> InterfaceLast:
    """The order for a part of each label on each rank. Collective."""
    request = Request(rows.comm, rows.offsets, rows.ghosts)
    index, several = rows.blocks.index, len(labels) and labels.min() < labels.max()
    if several:
        beyond = np.append(labels, np.full(len(rows.ghosts), -1))[index.indices]
        leaving = np.flatnonzero(beyond != np.repeat(labels, np.diff(index.indptr)))
    else:
        leaving = np.flatnonzero(index.indices >= rows.owned)
    touches = np.zeros(rows.owned, dtype=bool)
    touches[np.searchsorted(index.indptr, leaving, side="right") - 1] = True
    touches[request.asked] = True
    inner, interface = np.flatnonzero(~touches), np.flatnonzero(touches)
    parts = [inner]
    if several:
        by_label = inner[np.argsort(labels[inner], kind="stable")]
        parts = np.split(by_label, np.flatnonzero(np.diff(labels[by_label])) + 1)
    graph: BlockMatrix | sp.csr_array = rows.blocks
    if not symmetric:
        own = pattern(index)[:, : rows.owned]
        graph = sp.csr_array(own + own.T)
    interior = order_nodes(graph, parts, kind, tile).nodes

    # The last entry takes what is written for the padding.
    position = np.full(index.shape[1] + 1, len(interior))
    position[interior] = np.arange(len(interior))
    if len(interface):  # its nodes follow their first neighbours, so that a tile's lie together
        own_rows = index[interface]
        first = np.minimum.reduceat(position[own_rows.indices], own_rows.indptr[:-1])
        interface = interface[np.lexsort((first, labels[interface]))]
    interface = in_whole_tiles(interface, tile)
    ordering = Ordering(np.concatenate([interior, interface]), tile)

    offsets, rank = ownership(rows.comm, len(interface) // tile), rows.comm.rank
    position[interface] = tile * offsets[rank] + np.arange(len(interface))
    theirs = request.dense(position)
    foreign, which = np.unique(theirs // tile, return_inverse=True)
    return InterfaceLast(
        ordering,
        eliminated=len(interior) // tile,
        ghost_positions=len(ordering.nodes) + tile * which + theirs % tile,
        tiles=np.concatenate([np.arange(offsets[rank], offsets[rank + 1]), foreign]),
        offsets=offsets,
    )
