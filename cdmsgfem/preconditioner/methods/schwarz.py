"""One level: restricted additive Schwarz on overlapping subdomains."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.local_solver import Factor, factorise
from cdmsgfem.preconditioner.decomposition.restriction import Restriction
from cdmsgfem.preconditioner.decomposition.subdomains import Decomposition, Subdomain, decompose
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.settings import Factoring, Settings
from cdmsgfem.preconditioner.sparse.block_lu import BlockLU
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.preconditioner.sparse.ordering import Ordering
from cdmsgfem.runtime.limits import require_memory
from cdmsgfem.runtime.parallel import comm_of, together
from cdmsgfem.runtime.progress import progress_bar

Visitor = Callable[[int, Subdomain, BlockMatrix, Factor], None]


class Schwarz(Method):
    """x = Σ Rⱼᵀ χⱼ Bⱼ⁻¹ Rⱼ r."""

    decomposition: Decomposition
    restriction: Restriction

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._factors: list[Factor] = []
        self._orderings: list[dict[str, Ordering]] = []
        self._made_from: tuple[Operator, Factoring] | None = None

    def _update(self, operator: Operator, settings: Settings) -> None:
        self.factorise(operator, self.halo_rows(operator, settings))

    def halo_rows(self, operator: Operator, settings: Settings) -> BlockMatrix:
        """The first step of an update. The first time, it finds the subdomains."""
        clock, self._settings = self.context.clock, settings
        rows = operator.rows()
        operator.release_rows()
        if self.subdomains:
            with clock("extraction"):
                return self.decomposition.halo.blocks(rows)
        self.decomposition, halo_rows = decompose(
            rows, settings.layout, self.context.geometry, clock
        )
        with clock("overlap"):
            self.restriction = Restriction(rows.comm, self.decomposition, rows.block_size)
        self._orderings = [{} for _ in self.decomposition]
        self.subdomains = self.decomposition.total
        return halo_rows

    def factorise(
        self, operator: Operator, halo_rows: BlockMatrix, visit: Visitor | None = None
    ) -> None:
        """The second step. ``visit`` sees each subdomain while its matrix is at hand."""
        clock, comm = self.context.clock, comm_of(operator.matrix)
        self._prefix = self.context.prefix + "sub_" if self.context.has_options("sub_") else None
        if self._made_from != (operator, self._settings.factoring):
            self._release()
        numbered = list(enumerate(self.decomposition))
        with progress_bar(comm, "subdomains", len(numbered), "subdomain") as bar:
            for batch in (numbered[:1], numbered[1:]):
                with clock("waiting"), together(comm):
                    for j, subdomain in batch:
                        with clock("extraction"):
                            local = halo_rows.principal(subdomain.nodes)
                        if j == len(self._factors):
                            with clock("local factors"):
                                self._factors.append(self._factorise(j, subdomain, local))
                        if visit:
                            visit(j, subdomain, local, self._factors[j])
                        bar.update()
                require_memory(comm, self._bytes_to_come(), "Factorising the subdomains")
        self._made_from = operator, self._settings.factoring
        self._tightest = comm.allreduce(self._tightest_tolerance(), op=min)
        means = (f.mean_tolerance for f in self._factors if isinstance(f, BlockLU))
        self.tolerance = comm.allreduce(max(means, default=0.0), op=max)

    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        x[:] = 0.0
        self.add(r, x, transposed)

    def add(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """x += Mr, or Mᵀr."""
        restriction = self.restriction
        restriction.fetch(r)
        for j, factor in enumerate(self._factors):
            given = restriction.restrict(j, r, factor.size, weighted=transposed)
            factor.solve(given, restriction.result[: factor.size], transposed)
            restriction.add(j, x, factor.size, weighted=not transposed)
        restriction.return_sums(x)

    def describe_factors(self) -> str:
        """The local solver, in a few words."""
        dropping = self._settings.factoring.dropping
        if self._prefix:
            return "PETSc's local solver"
        if self._tightest < dropping.tolerance:
            tightest = f"to {self._tightest:.2g}" if self._tightest else "to LU"
            return f"{dropping} tightened {tightest} where needed"
        return str(dropping)

    def __str__(self) -> str:
        return f"one level, {self.describe_factors()}"

    def view(self, viewer: PETSc.Viewer) -> None:
        layout = self._settings.layout
        viewer.printfASCII(
            f"{layout.partition} partition, overlap {layout.overlap}, "
            f"oversampling {layout.oversampling}\n"
        )
        if self._factors:
            viewer.printfASCII(f"local solver ({self.context.prefix}sub_): {self._factors[0]}\n")

    def destroy(self) -> None:
        self._release()

    def _factorise(self, j: int, subdomain: Subdomain, local: BlockMatrix) -> Factor:
        factoring = self._settings.factoring
        return factorise(local, subdomain.interior, factoring, self._prefix, self._orderings[j])

    def _bytes_to_come(self) -> float:
        """A low estimate, from the factors so far."""
        done = sum(factor.size for factor in self._factors)
        remaining = self.restriction.unknowns / done - 1 if done else 0
        return 0.5 * remaining * self._factors[0].bytes() if remaining else 0.0

    def _tightest_tolerance(self) -> float:
        used = (f.dropping.tolerance if isinstance(f, BlockLU) else 0.0 for f in self._factors)
        return min(used, default=1.0)

    def _release(self) -> None:
        self._made_from = None
        while self._factors:
            self._factors.pop().destroy()
