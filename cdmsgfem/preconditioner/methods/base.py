"""What every method is given, and what it offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.parallel import comm_of, together


class Operator:
    """A regular matrix at its present values, with the owned rows of any near-null vectors.

    ``species`` numbers the species of each owned unknown, where there are known to be several.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        block_size: int,
        near_null: np.ndarray | None,
        species: np.ndarray | None = None,
    ) -> None:
        self.matrix, self.block_size, self.near_null = matrix, block_size, near_null
        self.species = species
        self._rows: BlockRows | None = None

    def rows(self) -> BlockRows:
        """The entries, which are copied from the matrix at most once. Collective."""
        if self._rows is None:
            self._rows = BlockRows.of(self.matrix, self.block_size)
        return self._rows

    def release_rows(self) -> None:
        """Free the copy."""
        self._rows = None


class Effort(NamedTuple):
    """Threshold factors' mean τ, and their multiplications for each entry of the matrix."""

    tolerance: float
    products: float


class Method(ABC):
    """A fixed linear approximation of B⁻¹. All calls are collective.

    ``is_stale`` says that an update has kept something of an earlier matrix, which a second
    update with the same operator renews. ``effort`` is what its threshold factors took.
    """

    subdomains = coarse_dimension = 0
    is_stale = False
    effort: Effort | None = None

    def __init__(self, context: Context) -> None:
        self.context = context

    def update(self, operator: Operator, settings: Settings) -> None:
        """Set up. Later calls have the first one's pattern, and share its settings' structure.

        What fails on one rank, such as a compile or an allocation, is raised on all.
        """
        with together(comm_of(operator.matrix)):
            self._update(operator, settings)

    @abstractmethod
    def _update(self, operator: Operator, settings: Settings) -> None:
        """The set-up, which communicates only as ``together`` allows."""

    @abstractmethod
    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """x = Mr. No rank could tell the others of a failure here, so allocate beforehand."""

    @abstractmethod
    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """x = Mᵀr."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """Print each choice."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects, also after a failed update."""
