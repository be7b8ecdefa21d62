"""Two levels: the hybrid restricted additive Schwarz method with an MS-GFEM coarse space."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.coarse.basis import (
    PolynomialSpace,
    SpectralSpace,
    by_species,
    localised,
)
from cdmsgfem.preconditioner.coarse.correction import CoarseCorrection
from cdmsgfem.preconditioner.coarse.galerkin import ColumnBlock, galerkin_matrix
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.local_solver import Factor
from cdmsgfem.preconditioner.decomposition.subdomains import Subdomain
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.methods.coarse_solver import for_subdomains
from cdmsgfem.preconditioner.methods.schwarz import Schwarz
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.runtime.exchange import ownership
from cdmsgfem.runtime.parallel import comm_of, destroying

LocalSpace = Callable[[Subdomain, BlockMatrix, Factor], np.ndarray]
LARGEST_HEAP_BLOCK = 31 * 2**20


class TwoLevelSchwarz(Method):
    """x = Σ Rⱼᵀ χⱼ Bⱼ⁻¹ Rⱼ r, then x += Z (ZᵀBZ)⁻¹ Zᵀ (r − Bx).

    An update for new values alone keeps the basis Z.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._schwarz = Schwarz(context)
        self._bases: list[np.ndarray] = []
        self._coarse: CoarseCorrection | None = None
        self._settings: Settings | None = None
        self._cleanup = ExitStack()

    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        steps: list[Schwarz | CoarseCorrection] = [self._schwarz]
        steps += [self._coarse] if self._coarse else []
        first, *second = steps[::-1] if transposed else steps
        x[:] = 0.0
        first.add(r, x, transposed)
        for step in second:
            self._operator.product()(x, self._residual, transposed, subtracted_from=r)
            step.add(self._residual, x, transposed)

    def _update(self, operator: Operator, settings: Settings) -> None:
        assert settings.coarse is not None
        keep_basis = settings == self._settings and operator is not self._operator
        self.is_stale = keep_basis and settings.coarse.kind == "spectral"
        self._operator: Operator = operator
        self._settings = settings
        self._release()
        halo_rows = self._schwarz.halo_rows(operator, settings)
        self.subdomains = self._schwarz.subdomains
        space = None if keep_basis else self._space(halo_rows, settings)
        if (labels := operator.species) is not None:
            labels = self._schwarz.decomposition.halo.dense(labels.reshape(-1, operator.block_size))
        self._bases, images = self._bases if keep_basis else [], []

        def visit(j: int, subdomain: Subdomain, local: BlockMatrix, factor: Factor) -> None:
            with self.context.clock("coarse matrix"):
                if space:
                    vectors = space(subdomain, local, factor)
                    if labels is not None:
                        vectors = by_species(
                            vectors, labels[subdomain.nodes].ravel(), local.diagonal()
                        )
                    self._bases.append(localised(subdomain, local, vectors))
                images.append(local.times(self._bases[j]))

        # Having freed so large a block, glibc keeps twice that for reuse. It would otherwise hand
        # each subdomain's work arrays back to the system, and fault them in again for the next.
        np.empty(LARGEST_HEAP_BLOCK, dtype=np.uint8)
        self._schwarz.factorise(operator, halo_rows, visit)
        halo_rows = space = None  # type: ignore[assignment]
        self._build_coarse(images)

    def __str__(self) -> str:
        assert self._settings is not None
        if self.subdomains == 1:
            return str(self._schwarz)
        reused = ", basis reused" * self.is_stale
        return f"two levels, {self._schwarz.describe_factors()}, {self._settings.coarse}{reused}"

    def view(self, viewer: PETSc.Viewer) -> None:
        self._schwarz.view(viewer)
        if self._coarse:
            self._solver.view(viewer)

    def destroy(self) -> None:
        self._release()
        self._schwarz.destroy()

    def _space(self, halo_rows: BlockMatrix, settings: Settings) -> LocalSpace:
        decomposition, near_null = self._schwarz.decomposition, self._operator.near_null
        if settings.coarse and settings.coarse.kind == "pou":
            return PolynomialSpace(decomposition.halo, halo_rows.block_size, self.context.geometry)
        every = list(decomposition)
        return SpectralSpace(
            comm_of(self._operator.matrix),
            halo_rows,
            near_null,
            decomposition.halo,
            every,
            settings,
            self.context,
        )

    def _build_coarse(self, images: list[np.ndarray]) -> None:
        clock, decomposition = self.context.clock, self._schwarz.decomposition
        comm, size = comm_of(self._operator.matrix), self._operator.block_size
        with clock("coarse matrix"):
            columns = ownership(comm, sum(basis.shape[1] for basis in self._bases))
            if columns[-1] == 0:
                return
            Z, BZ, column = [], [], int(columns[comm.rank])
            images.reverse()
            for subdomain, basis in zip(decomposition, self._bases, strict=True):
                image, width = images.pop(), basis.shape[1]
                if width:
                    nodes = decomposition.halo.nodes[subdomain.nodes]
                    support = nodes[: subdomain.support]
                    Z.append(ColumnBlock(column, support, basis.reshape(-1, size, width)))
                    BZ.append(ColumnBlock(column, nodes, image.reshape(-1, size, width)))
                column += width
            matrix = galerkin_matrix(comm, ownership(comm, decomposition.halo.owned), Z, BZ)
        with clock("coarse factors"), destroying(matrix):
            solver = for_subdomains(matrix, self.context.prefix + "coarse_")
            self._solver = self._cleanup.enter_context(destroying(solver))
        self._operator.product()
        self._residual = np.empty(size * decomposition.halo.owned)
        coarse = CoarseCorrection(solver.apply, self._bases, self._schwarz.restriction)
        self._coarse, self.coarse_dimension = coarse, int(columns[-1])

    def _release(self) -> None:
        self._cleanup.close()
        self._coarse, self.coarse_dimension = None, 0
