"""Overlapping subdomains, and their partition of unity.

A set of nodes per subdomain is a sparse boolean matrix, so that one product with the graph adds
a layer to all of a rank's subdomains at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cdmsgfem.errors import InputError
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.decomposition.halo import Halo
from cdmsgfem.preconditioner.decomposition.partition import box_labels, collect, graph_labels
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.blocks import pattern
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import owners, ownership, route
from cdmsgfem.runtime.parallel import anywhere
from cdmsgfem.runtime.progress import Clock


@dataclass(frozen=True)
class Subdomain:
    """The halo nodes of ω*: first the support of χ, then the rest of the interior, then the rim.

    The rim is the nodes that couple to one outside ω*. ``chi`` holds χ on its support.
    """

    nodes: np.ndarray
    chi: np.ndarray
    interior: int
    core: np.ndarray

    @property
    def support(self) -> int:
        return len(self.chi)


class Decomposition:
    """This rank's subdomains. They depend on the matrix's pattern, and not on its values."""

    def __init__(
        self, rows: BlockRows, settings: Settings, geometry: Geometry | None, clock: Clock
    ) -> None:
        with clock("partition"):
            seeds, labels = collect(rows, _labels(rows, settings, geometry), settings.subdomains)
            count = int(labels.max(initial=-1)) + 1
            self.offsets = ownership(rows.comm, count)
        with clock("overlap"):
            neighbours = geometry.neighbours() if geometry else None
            graph = rows.blocks.index if neighbours is None else neighbours
            self.halo = Halo(rows, graph, seeds, settings.overlap + settings.oversampling + 1)
            graph = self.halo.graph(graph)
            coupling = graph if neighbours is None else self.halo.graph(rows.blocks.index)

            where = (labels.astype(np.int32), self.halo.local(seeds))
            core = sp.csr_array((np.ones(len(seeds), bool), where), (count, len(self.halo.nodes)))
            omega, last = _grown(core, core, graph, settings.overlap)
            star, _ = _grown(omega, last, graph, settings.oversampling)
            rim = _edge(star, coupling)
            weight = _distance_to_cut(omega, graph, 2 * settings.overlap)
            if settings.half_layer:
                weight = weight + 0.5 * omega
            self._subdomains = list(_split(star, core, rim, self._normalised(rows, weight, rim)))

    def __iter__(self) -> Iterator[Subdomain]:
        return iter(self._subdomains)

    def __len__(self) -> int:
        return len(self._subdomains)

    @property
    def total(self) -> int:
        return int(self.offsets[-1])

    def _normalised(self, rows: BlockRows, weight: sp.csr_array, rim: sp.csr_array) -> sp.csr_array:
        """χⱼ = wⱼ / Σₖ wₖ, with the sum over all ranks, and wⱼ = 0 on the rim."""
        chi = (weight - weight.multiply(rim)).astype(float)
        total = np.bincount(chi.indices, chi.data, minlength=chi.shape[1]).astype(float)
        ghosts = self.halo.nodes[rows.owned :]
        nodes, shares = route(rows.comm, owners(rows.offsets, ghosts), ghosts, total[rows.owned :])
        total = total[: rows.owned] + np.bincount(nodes - rows.first, shares, rows.owned)
        if anywhere(rows.comm, np.any(total == 0)):
            raise InputError("The matrix couples beyond the subdomains' overlap: raise overlap.")
        chi.data /= self.halo.dense(total)[chi.indices]
        return chi


def _labels(rows: BlockRows, settings: Settings, geometry: Geometry | None) -> np.ndarray:
    if settings.partition == "graph" or geometry is None:
        return graph_labels(rows, settings.subdomains)
    points = geometry.points()
    centres = points.reshape(rows.owned, rows.blocks.block_size, points.shape[1]).mean(axis=1)
    return box_labels(rows.comm, centres, settings.subdomains)


def _grown(
    sets: sp.csr_array, frontier: sp.csr_array, graph: sp.csr_array, layers: int
) -> tuple[sp.csr_array, sp.csr_array]:
    """The sets with more layers, and the last layer."""
    for _ in range(layers):
        frontier = (frontier @ graph) > sets
        sets = sets + frontier
    return sets, frontier


def _edge(sets: sp.csr_array, graph: sp.csr_array) -> sp.csr_array:
    """The members that have a neighbour outside their set."""
    return sets.multiply(((sets @ graph) > sets) @ graph)


def _distance_to_cut(omega: sp.csr_array, graph: sp.csr_array, most: int) -> sp.csr_array:
    """The number of layers between a node and the outside of ω, up to ``most``."""
    frontier = _edge(omega, graph)
    deeper = omega > frontier
    distance = deeper.astype(np.int32)
    for _ in range(most - 1):
        frontier = deeper.multiply(frontier @ graph)
        deeper = deeper > frontier
        distance = distance + deeper
    return distance


def _split(
    star: sp.csr_array, core: sp.csr_array, rim: sp.csr_array, chi: sp.csr_array
) -> Iterator[Subdomain]:
    between = star > (rim + pattern(chi))
    for matrix in (chi, between, rim):
        matrix.sort_indices()
    for j in range(star.shape[0]):
        support, rest, edge, own = (
            m.indices[m.indptr[j] : m.indptr[j + 1]] for m in (chi, between, rim, core)
        )
        weights = chi.data[chi.indptr[j] : chi.indptr[j + 1]]
        yield Subdomain(
            np.concatenate([support, rest, edge]), weights, len(support) + len(rest), own
        )
