"""The restrictions Rⱼ to a rank's subdomains, which share one exchange of ghosts."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from cdmsgfem.preconditioner.decomposition.subdomains import Decomposition
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.runtime import bindings
from cdmsgfem.runtime.exchange import ownership
from cdmsgfem.runtime.ghosts import Ghosts


class Restriction:
    """Moves values between a distributed vector and each subdomain's interior, one at a time, so
    that they stay in the cache. Only ``fetch`` and ``return_sums`` are collective, and nothing
    allocates. ``given`` and ``result`` are work vectors, as long as the largest interior.
    """

    def __init__(self, comm: MPI.Comm, decomposition: Decomposition, block_size: int) -> None:
        halo, self._size = decomposition.halo, block_size
        self._kernels, self._owned = kernels.library("blocks", B=block_size), halo.owned
        self._nodes = [bindings.indices(s.nodes[: s.interior]) for s in decomposition]
        self._chi = [np.pad(s.chi, (0, s.interior - s.support)) for s in decomposition]
        for nodes in self._nodes:
            bindings.require_within(nodes, len(halo.nodes), "nodes")
        self.unknowns = block_size * sum(map(len, self._nodes))
        longest = block_size * max(map(len, self._nodes), default=0)
        self.given, self.result = np.empty((2, longest))
        ghosts = (block_size * halo.nodes[halo.owned :, None] + np.arange(block_size)).ravel()
        self._ghosts = Ghosts(comm, ownership(comm, block_size * halo.owned), ghosts)
        self._sums = np.zeros(len(ghosts))

    def fetch(self, vector: np.ndarray) -> None:
        """Get the ghosts of the vector that is about to be restricted."""
        self._ghosts.fetch(vector)

    def restrict(self, j: int, vector: np.ndarray, size: int, weighted: bool = False) -> np.ndarray:
        """The first entries of Rⱼ vector, or of χⱼ Rⱼ vector."""
        nodes, weights = self._selected(j, vector, size, weighted)
        halo = self._owned, vector, self._ghosts.values
        self._kernels.gather(nodes, len(nodes), weights, *halo, self.given)
        return self.given[:size]

    def add(self, j: int, vector: np.ndarray, size: int, weighted: bool = False) -> None:
        """vector += Rⱼᵀ or Rⱼᵀ χⱼ times the first entries of the result, but for the ghosts."""
        nodes, weights = self._selected(j, vector, size, weighted)
        self._kernels.scatter(
            nodes, len(nodes), weights, self._owned, vector, self._sums, self.result
        )

    def return_sums(self, vector: np.ndarray) -> None:
        """Add what belongs to the ghosts at their owners."""
        self._ghosts.values[:], self._sums[:] = self._sums, 0.0
        self._ghosts.add_to(vector)

    def _selected(
        self, j: int, vector: np.ndarray, size: int, weighted: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        bindings.require(vector.shape == (self._size * self._owned,), "the owned entries")
        return self._nodes[j][: size // self._size], self._chi[j] if weighted else None
