"""What a caller that has a mesh can tell the preconditioner. All of it is optional."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from cdmsgfem.preconditioner.sparse.blocks import pattern
from cdmsgfem.preconditioner.sparse.rows import BlockRows


class Geometry(Protocol):
    """Where the unknowns lie. ``cellwise``: each node is a cell. The methods are collective."""

    dimension: int
    block_size: int
    cellwise: bool

    def points(self) -> np.ndarray:
        """The coordinates of the owned unknowns."""

    def neighbours(self) -> sp.csr_array | None:
        """For each owned node, the global nodes within one layer; ``None``: those in its row."""


class NeumannSource(Protocol):
    """Gives the Neumann matrices of an energy."""

    def matrices(self, subdomains: Sequence[np.ndarray]) -> Iterator[sp.csr_array]:
        """One matrix for each list of global unknowns. The call is collective; iterating is not."""


def estimate_dimension(rows: BlockRows) -> int:
    """2 or 3, from how fast balls grow in the matrix graph: their size goes like radiusᵈ."""
    graph = pattern(rows.owned_part(rows.blocks.index))
    exponents = []
    for seed in np.linspace(0, rows.owned - 1, 7 if rows.owned else 0).astype(int)[1:-1]:
        distances = csgraph.dijkstra(graph, indices=seed, unweighted=True, limit=8)
        near, far = np.count_nonzero(distances <= 4), np.count_nonzero(distances <= 8)
        exponents.append(np.log2(far / near))
    return 3 if max(rows.comm.allgather(max(exponents, default=0.0))) > 2.35 else 2
