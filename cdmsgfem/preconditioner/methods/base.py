"""What every method is given, and what it offers."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.products import MatrixProduct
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
        product: MatrixProduct | None = None,
    ) -> None:
        self.matrix, self.block_size, self.near_null = matrix, block_size, near_null
        self.species, self._product = species, product
        self._rows: BlockRows | None = None

    def rows(self) -> BlockRows:
        """The entries, which are copied from the matrix at most once. Collective."""
        if self._rows is None:
            self._rows = BlockRows.of(self.matrix, self.block_size)
        return self._rows

    def product(self) -> MatrixProduct:
        """The products with the matrix. The first call is collective."""
        self._product = self._product or MatrixProduct(self.matrix, self.block_size)
        return self._product

    def follow(self, matrix: PETSc.Mat, product: MatrixProduct) -> None:
        """Use another matrix, whose values are much the same."""
        self.matrix, self._product = matrix, product

    def release_rows(self) -> None:
        """Free the copy."""
        self._rows = None


class Method(ABC):
    """A fixed linear approximation of B⁻¹. All calls are collective.

    ``is_stale`` says that an update has kept something of an earlier matrix, which a second
    update with the same operator renews. ``tolerance`` is the mean τ of its threshold factors.
    """

    subdomains = coarse_dimension = 0
    is_stale = False
    tolerance = 0.0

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
    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """x = Mr or Mᵀr, in the owned entries of two distinct vectors.

        No rank could tell the others of a failure here, so allocate beforehand.
        """

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """Print each choice."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects, also after a failed update."""
