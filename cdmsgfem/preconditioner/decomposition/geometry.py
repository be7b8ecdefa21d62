"""What a caller that has a mesh can tell the preconditioner. All of it is optional."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp


class Prolongation(NamedTuple):
    """The owned ``rows`` of a matrix P. Its columns have these global ``names``, of which this rank
    has so many ``owned``. Where there are several, ``species`` numbers that of each owned column.
    """

    rows: sp.csr_array
    names: np.ndarray
    owned: int
    species: np.ndarray | None = None


class Geometry(Protocol):
    """Where the unknowns lie. The methods are collective.

    ``cellwise``: each node is a cell. ``scalar``: there is only one species.
    ``has_linear_subspace``: the continuous functions of degree one are a proper subspace.
    """

    dimension: int
    block_size: int
    cellwise: bool
    scalar: bool
    has_linear_subspace: bool

    def points(self) -> np.ndarray:
        """The coordinates of the owned unknowns."""

    def species(self) -> list[np.ndarray]:
        """The owned unknowns of each component, which may have units of its own; or none."""

    def prolongation(self) -> Prolongation:
        """The interpolation from that subspace."""

    def vertices(self) -> np.ndarray | None:
        """The global vertices of each owned node, if a layer should be those that share one."""


class NeumannSource(Protocol):
    """Gives the Neumann matrices of an energy."""

    def matrices(self, subdomains: Sequence[np.ndarray]) -> Iterator[sp.csr_array]:
        """One matrix for each list of global unknowns. The call is collective; iterating is not."""
