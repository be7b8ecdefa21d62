"""The two-level hybrid restricted additive Schwarz preconditioner."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.coarse.basis import PolynomialSpace, SpectralSpace, localised
from cdmsgfem.preconditioner.coarse.correction import CoarseCorrection
from cdmsgfem.preconditioner.coarse.galerkin import ColumnBlock, galerkin_matrix
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.restriction import Restriction
from cdmsgfem.preconditioner.decomposition.subdomains import Decomposition, Subdomain
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.preconditioner.sparse.factor import Factor, factorise
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import ownership
from cdmsgfem.runtime.limits import require_memory
from cdmsgfem.runtime.parallel import together
from cdmsgfem.runtime.progress import progress_bar

LocalSpace = Callable[[Subdomain, BlockMatrix, Factor], np.ndarray]


class TwoLevelSchwarz:
    """x = Σ Rⱼᵀ χⱼ Bⱼ⁻¹ Rⱼ r, then x += Z (ZᵀBZ)⁻¹ Zᵀ (r − Bx).

    Construction finds the subdomains; ``update`` does all that depends on the matrix's values.
    """

    def __init__(
        self, matrix: PETSc.Mat, rows: BlockRows, settings: Settings, context: Context
    ) -> None:
        self.settings, self._context = settings, context
        clock = context.clock
        self.decomposition = Decomposition(rows, settings, context.geometry, clock)
        with clock("overlap"):
            self._restriction = Restriction(matrix, self.decomposition, rows.blocks.block_size)
        self._work = matrix.createVecLeft()
        self._factors: list[Factor] = []
        self._bases: list[np.ndarray] = []
        self._coarse: CoarseCorrection | None = None
        self.basis_is_stale = False

    @property
    def subdomains(self) -> int:
        return self.decomposition.total

    @property
    def coarse_dimension(self) -> int:
        return self._coarse.dimension if self._coarse else 0

    def __str__(self) -> str:
        name = "one level, LU" if self.subdomains == 1 and self.settings.fill is None else None
        return (name or str(self.settings)) + (", basis reused" if self.basis_is_stale else "")

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        x.zeroEntries()
        self._add_schwarz(r, x)
        if self._coarse:
            self._coarse.add(self._residual(r, x), x)

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        x.zeroEntries()
        if self._coarse:
            self._coarse.add(r, x, transposed=True)
            r = self._residual(r, x, transposed=True)
        self._add_schwarz(r, x, transposed=True)

    def update(
        self,
        matrix: PETSc.Mat,
        rows: BlockRows,
        keep_factors: bool = False,
        keep_basis: bool = False,
    ) -> None:
        """Make the local factors, the coarse basis and the coarse matrix, less what is kept."""
        clock, comm = self._context.clock, rows.comm
        self.matrix = matrix
        self._release(keep_factors)
        with clock("extraction"):
            halo_rows = self.decomposition.halo.blocks(rows.blocks)
        two_level = self.settings.coarse_space != "none"
        self.basis_is_stale = keep_basis and self.settings.coarse_space == "spectral"
        space = self._space(rows, halo_rows) if two_level and not keep_basis else None
        if space:
            self._bases = []
        if not keep_factors:
            self._require_room(rows, halo_rows)

        images = []
        scratch = np.full(halo_rows.index.shape[1], -1, dtype=np.int32)
        bar = progress_bar(comm, "subdomains", len(self.decomposition), "subdomain")
        with clock("waiting"), together(comm), bar:
            for j, subdomain in enumerate(self.decomposition):
                with clock("extraction"):
                    local = halo_rows.principal(subdomain.nodes, scratch)
                if j == len(self._factors):
                    self._factors.append(self._factorise(subdomain, local))
                with clock("coarse matrix"):
                    if space:
                        vectors = space(subdomain, local, self._factors[j])
                        self._bases.append(localised(subdomain, local, vectors))
                    if two_level:
                        images.append(local.times(self._bases[j]))
                bar.update()
        del halo_rows, space
        if two_level:
            self._build_coarse(rows, images)

    def view_details(self, viewer: PETSc.Viewer) -> None:
        settings = self.settings
        viewer.printfASCII(
            f"{settings.partition} partition, overlap {settings.overlap}, "
            f"oversampling {settings.oversampling}\n"
        )
        if self._factors:
            viewer.printfASCII(f"local solver ({self._context.prefix}sub_): {self._factors[0]}\n")
        if self._coarse:
            self._coarse.ksp.view(viewer)

    def destroy(self) -> None:
        self._release(keep_factors=False)
        self._restriction.destroy()
        self._work.destroy()

    def _add_schwarz(self, r: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        restriction = self._restriction
        restriction.restrict(r)
        if transposed:
            restriction.given *= restriction.chi
        for factor, (given, result) in zip(self._factors, restriction.views, strict=True):
            factor.solve(given, result, transposed)
        if not transposed:
            restriction.result *= restriction.chi
        restriction.add_to(x)

    def _residual(self, r: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> PETSc.Vec:
        (self.matrix.multTranspose if transposed else self.matrix.mult)(x, self._work)
        self._work.aypx(-1.0, r)
        return self._work

    def _space(self, rows: BlockRows, halo_rows: BlockMatrix) -> LocalSpace:
        if self.settings.coarse_space == "pou":
            return PolynomialSpace(rows, self.decomposition, self._context.geometry)
        every = list(self.decomposition)
        return SpectralSpace(
            rows, halo_rows, self.decomposition, every, self.settings, self._context
        )

    def _factorise(self, subdomain: Subdomain, local: BlockMatrix) -> Factor:
        with self._context.clock("local factors"):
            settings = self.settings
            return factorise(
                local,
                subdomain.interior,
                fill=settings.fill,
                single=settings.single,
                pivoting=settings.pivoting,
                prefix=self._sub_prefix,
            )

    def _require_room(self, rows: BlockRows, halo_rows: BlockMatrix) -> None:
        """Factorise the first subdomain, and refuse if the others would not fit in memory."""
        given = self._context
        self._sub_prefix = given.prefix + "sub_" if given.has_options("sub_") else None
        needed = 0.0
        with together(rows.comm):
            for first in list(self.decomposition)[:1]:
                self._factors.append(self._factorise(first, halo_rows.principal(first.nodes)))
                others = len(self._restriction.chi) / self._factors[0].size - 1
                needed = 0.7 * others * self._factors[0].bytes()
        require_memory(rows.comm, needed, "The local factors")

    def _build_coarse(self, rows: BlockRows, images: list[np.ndarray]) -> None:
        clock, size = self._context.clock, rows.blocks.block_size
        with clock("coarse matrix"):
            columns = ownership(rows.comm, sum(basis.shape[1] for basis in self._bases))
            if columns[-1] == 0:
                return
            Z, BZ, column = [], [], int(columns[rows.comm.rank])
            images.reverse()
            for subdomain, basis in zip(self.decomposition, self._bases, strict=True):
                image, width = images.pop(), basis.shape[1]
                if width:
                    nodes = self.decomposition.halo.nodes[subdomain.nodes]
                    Z.append(
                        ColumnBlock(
                            column, nodes[: subdomain.support], basis.reshape(-1, size, width)
                        )
                    )
                    BZ.append(ColumnBlock(column, nodes, image.reshape(-1, size, width)))
                column += width
            matrix = galerkin_matrix(rows.comm, rows.offsets, Z, BZ)
        with clock("coarse factors"):
            prefix = self._context.prefix + "coarse_"
            self._coarse = CoarseCorrection(matrix, self._bases, self._restriction, prefix)

    def _release(self, keep_factors: bool) -> None:
        if self._coarse:
            self._coarse.destroy()
            self._coarse = None
        while self._factors and not keep_factors:
            self._factors.pop().destroy()
