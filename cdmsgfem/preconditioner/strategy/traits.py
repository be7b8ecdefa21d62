"""What the choice of a method knows of a matrix: its sizes, and what a sample of its rows shows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.decomposition.subdomains import ball_sizes
from cdmsgfem.preconditioner.sparse.rows import SAMPLED_ROWS, BlockRows
from cdmsgfem.runtime.limits import spare_memory
from cdmsgfem.runtime.parallel import anywhere

# A boundary cuts some of these balls short, so the fastest growth counts.
BALLS = 12
# The sample holds no more entries than this.
SAMPLED_ENTRIES = 100_000


@dataclass(frozen=True)
class Traits:
    """They are the same on all ranks.

    ``entries`` and ``free_bytes`` are one rank's. ``neighbours`` is the mean number of other
    nodes in a row, and ``interface`` the number of unknowns that touch another rank.

    ``reach`` is about the number of cells across which a reaction or a time step lets an error
    diffuse. ``diffusive`` is the share of the rows that are nearly symmetric, and ``contrast`` the
    ratio of a large diagonal entry among them to a small one.
    """

    nodes: int
    block_size: int
    ranks: int
    dimension: int
    neighbours: float
    interface: int
    entries: int
    free_bytes: float
    has_linear_subspace: bool
    reach: float = math.inf
    diffusive: float = 0.0
    contrast: float = 1.0

    @classmethod
    def of(cls, rows: BlockRows, geometry: Geometry | None) -> Traits:
        """Collective."""
        comm, nodes = rows.comm, int(rows.offsets[-1])
        is_large = nodes * rows.block_size > tuning.EXACT_UP_TO
        return cls(
            nodes,
            rows.block_size,
            comm.size,
            max(geometry.dimension, 2) if geometry else _dimension(rows),
            comm.allreduce(rows.blocks.index.nnz) / max(nodes, 1) - 1,
            comm.allreduce(len(rows.ghosts)) * rows.block_size,
            max(comm.allreduce(rows.blocks.values.size, op=max), 1),
            tuning.SHARE_OF_MEMORY * spare_memory(comm),
            geometry is not None and geometry.has_linear_subspace,
            *(_from_a_sample(rows) if is_large else ()),
        )

    @property
    def unknowns(self) -> int:
        return self.nodes * self.block_size

    @property
    def tile(self) -> int:
        return max(tuning.TILE_UNKNOWNS // self.block_size, 1)

    @property
    def serial_share(self) -> float:
        """The unknowns of the interface that are eliminated one after another, over a rank's."""
        return self.interface / max(self.unknowns, 1) * self.ranks ** (1 - 1 / self.dimension)


def _dimension(rows: BlockRows) -> int:
    """2 or 3, from how fast balls grow in the matrix graph: their size goes like radiusᵈ.

    A rank's part may be too thin for that, and then has more ghosts than a plane could border.
    """
    centres = np.random.default_rng(0).integers(max(rows.owned, 1), size=min(rows.owned, BALLS))
    near, far = (ball_sizes(rows.blocks, centres, radius) for radius in (4, 8))
    spatial = np.log2(far / near).max(initial=0) > 2.35 or len(rows.ghosts) > 14 * rows.owned**0.5
    return 3 if anywhere(rows.comm, spatial) else 2


def _from_a_sample(rows: BlockRows) -> tuple[float, float, float]:
    """The reach, the diffusive share and the contrast."""
    index, values, comm = rows.blocks.index, rows.blocks.values, rows.comm
    count = min(
        SAMPLED_ROWS // comm.size + 1, SAMPLED_ENTRIES * rows.owned // max(values.size, 1) + 1
    )
    nodes = np.unique(np.random.default_rng(0).integers(max(rows.owned, 1), size=count))[
        : rows.owned
    ]
    own = index[nodes]
    row = np.repeat(np.arange(len(nodes)), np.diff(own.indptr))
    blocks, is_diagonal = values[own.data], own.indices == nodes[row]
    diagonal = np.abs(np.diagonal(blocks[is_diagonal], axis1=1, axis2=2))
    sums = np.zeros(diagonal.shape)
    np.add.at(sums, row, blocks.sum(axis=2))
    dominance = (np.abs(sums) / np.maximum(diagonal, 1e-300)).min(axis=1)

    # Of a node's own block only the entries between species would be skew without a flow.
    links = np.flatnonzero(~is_diagonal & (own.indices < rows.owned))
    mirrors = values[index[own.indices[links], nodes[row[links]]]] if len(links) else blocks[:0]
    odd, even = (
        np.bincount(row[links], np.abs(part).sum(axis=(1, 2)), len(nodes))
        for part in (blocks[links] + sign * mirrors.transpose(0, 2, 1) for sign in (-1, 1))
    )
    sample = np.array([dominance, odd < tuning.SKEWNESS * even, diagonal.max(axis=1)])
    dominance, is_diffusive, sizes = np.hstack(comm.allgather(sample[:, odd + even > 0]))
    if not len(dominance):
        return 0.0, 0.0, 1.0
    sizes = sizes[(is_diffusive > 0) & (sizes > 0)]
    low, high = np.quantile(sizes, (0.02, 0.98)) if len(sizes) else (1.0, 1.0)
    # The vertices of quadratic elements have no mass, and may be a quarter of the rows.
    reach = max(float(np.quantile(dominance, 0.3)), 1e-30) ** -0.5
    return reach, float(is_diffusive.mean()), float(high) / float(low)
