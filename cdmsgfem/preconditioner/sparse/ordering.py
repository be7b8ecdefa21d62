"""Orders of elimination, in the tiles of nodes that form the factors' blocks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, graph_structure
from cdmsgfem.runtime import bindings

PADDING = -1


@dataclass(frozen=True)
class Ordering:
    """The ``nodes`` in their order, padded to whole tiles. ``separator`` is the number of nodes
    in the largest separator of a nested dissection.
    """

    nodes: np.ndarray
    tile: int
    separator: int = 0


def order_nodes(
    matrix: BlockMatrix | sp.csr_array, parts: Iterable[np.ndarray], kind: str, tile: int
) -> Ordering:
    """Each of some uncoupled sets of nodes in turn, by ``"dissection"``, ``"rcm"`` or ``"given"``.

    Reverse Cuthill-McKee suits a loose drop tolerance, and nested dissection a tight one.
    """
    library = kernels.library("orderings")
    if isinstance(matrix, BlockMatrix):
        graph, shape = matrix.structure, matrix.index.shape
    else:
        graph, shape = graph_structure(matrix), matrix.shape
    level, position = np.full((2, shape[1]), bindings.LARGEST_INDEX, dtype=np.int32)
    ordered, separator = [np.empty(0, dtype=np.int32)], 0
    for part in parts:
        nodes = bindings.indices(part).copy()
        bindings.require_within(nodes, min(shape), "nodes")
        bindings.require(np.all(nodes[1:] > nodes[:-1]), "ascending nodes")
        queue = np.empty_like(nodes)
        if kind == "rcm":
            library.cuthill_mckee(graph, nodes, len(nodes), level, queue)
        elif kind == "dissection":
            work = library.Dissection(
                tile=tile,
                leaf=tuning.LEAF_TILES * tile,
                twice=max(len(nodes) // tuning.CAREFUL_PIECES, tuning.LEAF_TILES * tile),
                level=level,
                position=position,
                queue=queue,
                best=np.empty_like(nodes),
                keys=np.empty(len(nodes), dtype=np.int64),
            )
            largest = library.nested_dissection(graph, nodes, len(nodes), work)
            separator = max(separator, largest)
        ordered.append(in_whole_tiles(nodes, tile))
    return Ordering(np.concatenate(ordered), tile, separator)


def in_whole_tiles(nodes: np.ndarray, tile: int) -> np.ndarray:
    """The nodes, padded at their end."""
    return np.concatenate([nodes, np.full(-len(nodes) % tile, PADDING)], dtype=np.int32)
