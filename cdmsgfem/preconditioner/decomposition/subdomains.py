"""Overlapping subdomains, and their partition of unity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cdmsgfem.errors import InputError
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.decomposition.halo import Halo
from cdmsgfem.preconditioner.decomposition.partition import collect, partition
from cdmsgfem.preconditioner.settings import Overlap
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, graph_structure
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime import bindings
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

    def __init__(self, offsets: np.ndarray, halo: Halo, subdomains: list[Subdomain]) -> None:
        self.offsets, self.halo, self._subdomains = offsets, halo, subdomains

    def __iter__(self) -> Iterator[Subdomain]:
        return iter(self._subdomains)

    def __len__(self) -> int:
        return len(self._subdomains)

    @property
    def total(self) -> int:
        return int(self.offsets[-1])


def decompose(
    rows: BlockRows, layout: Overlap, geometry: Geometry | None, clock: Clock
) -> tuple[Decomposition, BlockMatrix]:
    """The subdomains, and the matrix's rows on their halo. Collective."""
    with clock("partition"):
        labels = partition(rows, layout.subdomains, layout.partition, geometry)
        seeds, labels = collect(rows, labels, layout.subdomains)
        offsets = ownership(rows.comm, int(labels.max(initial=-1)) + 1)
    with clock("overlap"):
        vertices = geometry.vertices() if geometry and layout.by_vertices else None
        halo = Halo(rows, seeds, layout.overlap + layout.oversampling + 1, vertices)
        matrix = halo.blocks(rows)
        by_label = halo.local(seeds)[np.argsort(labels, kind="stable")]
        cores = np.split(by_label, np.cumsum(np.bincount(labels)))[:-1]
        grown = list(
            _grown(matrix, None if vertices is None else halo.dense(vertices), cores, layout)
        )
        return Decomposition(offsets, halo, _normalised(rows, halo, grown)), matrix


def ball_sizes(matrix: BlockMatrix, centres: np.ndarray, radius: int) -> np.ndarray:
    """The number of nodes within so many layers of each centre."""
    balls = _grown(matrix, None, list(centres[:, None]), Overlap(len(centres), overlap=radius))
    return np.array([len(ball.nodes) for ball in balls])


def _grown(
    matrix: BlockMatrix, vertices: np.ndarray | None, cores: list[np.ndarray], layout: Overlap
) -> Iterator[Subdomain]:
    """Subdomains whose χ is the distance to the cut of ω, and zero on the rim."""
    library, size = kernels.library("graphs"), matrix.index.shape[1]
    if vertices is None:
        joints, members = matrix.structure, sp.csr_array((0, 0))
    else:
        bindings.require(len(vertices) == matrix.index.shape[0], "the vertices of each node")
        numbers = np.unique(vertices, return_inverse=True)[1].ravel()
        starts = vertices.shape[1] * np.arange(len(vertices) + 1)
        shape = (len(vertices), numbers.max(initial=-1) + 1)
        incidence = sp.csr_array((np.ones(len(numbers), dtype=bool), numbers, starts), shape)
        joints, members = graph_structure(incidence), incidence.T.tocsr()
    passed = np.zeros(members.shape[0], dtype=np.uint8)
    layers = library.Layers(joints=joints, members=graph_structure(members), passed=passed)
    nodes, depth, queue, level = np.full((4, size), -1, dtype=np.int32)
    rim = np.empty(size, dtype=np.uint8)
    widths = layout.overlap, layout.oversampling
    for core in cores:
        bindings.require_within(core, min(matrix.index.shape), "a core")
        nodes[: len(core)] = core
        arguments = nodes, len(core), *widths, depth, rim, level, queue
        order = np.argsort(
            nodes[: library.grow(matrix.structure, layers, *arguments)], kind="stable"
        )
        star, weight, on_rim = nodes[order], depth[order] + 0.5 * layout.half_layer, rim[order] > 0
        support = (weight > 0) & ~on_rim
        parts = star[support], star[~support & ~on_rim], star[on_rim]
        yield Subdomain(np.concatenate(parts), weight[support], len(star) - len(parts[2]), core)


def _normalised(rows: BlockRows, halo: Halo, subdomains: list[Subdomain]) -> list[Subdomain]:
    """χⱼ = wⱼ / Σₖ wₖ, with the sum over all ranks."""
    total = np.zeros(len(halo.nodes))
    for subdomain in subdomains:
        total[subdomain.nodes[: subdomain.support]] += subdomain.chi
    ghosts = halo.nodes[rows.owned :]
    nodes, shares = route(rows.comm, owners(rows.offsets, ghosts), ghosts, total[rows.owned :])
    total = total[: rows.owned] + np.bincount(nodes - rows.first, shares, rows.owned)
    if anywhere(rows.comm, np.any(total == 0)):
        raise InputError("The matrix couples beyond the subdomains' overlap: raise overlap.")
    total = halo.dense(total)
    return [replace(s, chi=s.chi / total[s.nodes[: s.support]]) for s in subdomains]
