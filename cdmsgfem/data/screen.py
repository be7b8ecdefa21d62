"""The screen of a well: a straight line, cut into the pieces that lie in single cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.points import Hits, read_points
from cdmsgfem.data.sampling import Sampler, point_text
from cdmsgfem.errors import InputError

PARTS, ROUNDS = 16, 7  # a piece whose ends lie in different cells is divided so, and so often
SLIVER = 1e-7  # of the length: a shorter piece only grazes its cell
GAUSS_POINTS = 3  # in each piece


@dataclass(frozen=True)
class Screen:
    """The open length of a well, which stands wherever the point of a source or a well does.

    Each piece takes a share of the rate in proportion to its length, times the diffusion across it.
    Where a law takes the place of the diffusion, the species' own still sets the shares, and if
    that is zero the lengths alone do.

    Args:
        a, b: Its two ends.

    Raises:
        InputError: If they are not two different points. A problem refuses a screen of which any
            part lies outside its mesh.

    Example:
        >>> import cdmsgfem as cd
        >>> well = cd.Screen((0.5, 0.2), (0.5, 0.8))
        >>> aquifer = cd.ConvectionDiffusion(
        ...     cd.meshes.rectangle(5), diffusion=1.0, dirichlet=0.0, point_sources=[(well, -3.0)]
        ... )
        >>> round(cd.solve(aquifer).outflow(), 6)
        -3.0
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        try:
            ends = np.array([np.atleast_1d(self.a), np.atleast_1d(self.b)], dtype=float)
        except (TypeError, ValueError):
            ends = np.zeros((2, 0))
        if ends.ndim != 2 or not np.isfinite(ends).all() or (ends[0] == ends[1]).all():
            raise InputError(
                "A Screen needs two different ends, with finite coordinates, as in "
                f"Screen((x, y, 40), (x, y, 10)); not {self.a!r:.40} and {self.b!r:.40}."
            )
        object.__setattr__(self, "a", tuple(ends[0].tolist()))
        object.__setattr__(self, "b", tuple(ends[1].tolist()))

    def __str__(self) -> str:
        return " to ".join(point_text(np.array(end)) for end in (self.a, self.b))


def quadrature_along(name: str, screen: Screen, sampler: Sampler) -> tuple[Hits, NDArray]:
    """Gauss points on a screen, and each hit's share of its length. Collective."""
    a, b = read_points(name, [screen.a, screen.b], sampler.mesh)
    s = _breaks(a, b, sampler)
    starts, lengths = s[:-1], np.diff(s)
    starts, lengths = starts[lengths > SLIVER], lengths[lengths > SLIVER]
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    along = (starts[:, None] + lengths[:, None] * (nodes + 1) / 2).ravel()
    hits = sampler.finder.find(x := a + along[:, None] * (b - a))
    if not hits.counts.all():
        where = (
            "lies" if not hits.counts.any() else f"is, at {point_text(x[hits.counts.argmin()])},"
        )
        raise InputError(f"{name}: the screen from {screen} {where} outside the mesh.")
    shares = np.outer(lengths / lengths.sum(), weights / 2).ravel() / hits.counts
    return hits, shares[hits.points]


def _breaks(a: NDArray, b: NDArray, sampler: Sampler) -> NDArray:
    """The shares of the way from a to b at which the line passes into other cells, with 0 and 1."""
    first = sampler.mesh.topology.index_map(sampler.dim).local_range[0]

    def cells_at(s: NDArray) -> NDArray:
        """A number for each set of cells."""
        points, cells, _ = sampler.finder.on_this_rank(a + s.reshape(-1, 1) * (b - a))
        labels = np.zeros(s.size, dtype=np.int64)
        np.add.at(labels, points, (first + 1 + cells.astype(np.int64)) ** 2 % 1_000_000_007)
        return sampler.comm.allreduce(labels).reshape(s.shape)

    starts, width = np.zeros(1), 1.0
    for _ in range(ROUNDS):
        width /= PARTS
        s = starts[:, None] + width * np.arange(PARTS + 1)
        starts = s[:, :-1][np.diff(cells_at(s), axis=1) != 0]
    return np.concatenate([[0.0], starts + width / 2, [1.0]])
