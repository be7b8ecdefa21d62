"""The restrictions Rⱼ to all of a rank's subdomains, as one PETSc scatter."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.decomposition.subdomains import Decomposition
from cdmsgfem.runtime.parallel import collective, comm_of, destroying


class Restriction:
    """Two work vectors, each the subdomains' interiors end to end, with a view per subdomain."""

    def __init__(self, matrix: PETSc.Mat, decomposition: Decomposition, block_size: int) -> None:
        interiors = [s.nodes[: s.interior] for s in decomposition]
        nodes = decomposition.halo.nodes[np.concatenate([np.empty(0, int), *interiors])]
        self._ends = block_size * np.cumsum([0, *map(len, interiors)])
        self.given, self.result = np.zeros(self._ends[-1]), np.zeros(self._ends[-1])
        self._given, self._result = _view(self.given), _view(self.result)
        self.views = list(zip(self.split(self.given), self.split(self.result), strict=True))

        self.chi = np.zeros(self._ends[-1])
        for part, subdomain in zip(self.split(self.chi), decomposition, strict=True):
            part[: block_size * subdomain.support] = np.repeat(subdomain.chi, block_size)

        where = PETSc.IS().createBlock(block_size, nodes.astype(PETSc.IntType), PETSc.COMM_SELF)
        with (
            destroying(where),
            collective(comm_of(matrix)),
            destroying(matrix.createVecRight()) as layout,
        ):
            self._scatter = PETSc.Scatter().create(layout, where, self._given, None)

    def split(self, stacked: np.ndarray) -> list[np.ndarray]:
        """Each subdomain's part of a stacked array."""
        return [stacked[a:b] for a, b in zip(self._ends[:-1], self._ends[1:], strict=True)]

    def restrict(self, vector: PETSc.Vec) -> None:
        """givenⱼ = Rⱼ vector."""
        self._scatter.scatter(vector, self._given)

    def add_to(self, vector: PETSc.Vec) -> None:
        """vector += Σ Rⱼᵀ resultⱼ."""
        self._scatter.scatter(self._result, vector, addv=True, mode=True)

    def destroy(self) -> None:
        for item in (self._scatter, self._given, self._result):
            item.destroy()


def _view(array: np.ndarray) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)
