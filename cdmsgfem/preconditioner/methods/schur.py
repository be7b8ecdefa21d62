"""Threshold factors inside each part, and the same again on the interface between the parts.

With the nodes that touch another part numbered last, eliminating the others leaves the Schur
complement S = B_ΓΓ − B_ΓI B_II⁻¹ B_IΓ. It is sparse, since its small entries are dropped too.
Neighbouring ranks then join their rows of S, which makes the nodes between them interior, until
no interface is left. That is a nested dissection whose first cuts are those between the ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.interface import InterfaceLast, interface_last
from cdmsgfem.preconditioner.decomposition.merging import leaders_of, merged
from cdmsgfem.preconditioner.decomposition.partition import partition
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.block_lu import BlockLU, Dropping, OverBudget
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, numbered
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import owners
from cdmsgfem.runtime.parallel import together
from cdmsgfem.runtime.progress import progress_bar


class Schur(Method):
    """M is B⁻¹ itself at τ = 0, however many parts there are."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._order: InterfaceLast | None = None
        self._factors: list[BlockLU] = []
        self._groups: list[_Group] = []

    def _update(self, operator: Operator, settings: Settings) -> None:
        self.destroy()
        clock, layout, self._factoring = self.context.clock, settings.layout, settings.factoring
        rows = operator.rows()
        comm, dropping = rows.comm, settings.factoring.dropping
        if self._order is None:
            with clock("partition"):
                labels = partition(rows, layout.subdomains, layout.partition, self.context.geometry)
                self.subdomains = comm.allreduce(int(np.count_nonzero(np.bincount(labels))))
            with clock("ordering"):
                kind, tile = settings.factoring.ordering, settings.factoring.tile
                self._order = interface_last(rows, labels, kind, tile)
        order, entries = self._order, max(rows.blocks.values.size, 1)
        bar = progress_bar(comm, "factors", len(order.ordering.nodes) // order.ordering.tile, "row")
        with bar, clock("waiting"), together(comm), clock("local factors"):
            self._factors.append(factor := _eliminated(rows, order, dropping, bar.update))
        del rows
        operator.release_rows()
        sums = comm.allreduce(entries * np.array([1, math.log(factor.mean_tolerance or 1)]))
        mean = math.exp(sums[1] / sums[0]) if dropping.aim < math.inf else dropping.tolerance
        self.tolerance = mean
        with clock("interface factors"):
            self._eliminate_interface(
                comm, order, replace(dropping, tolerance=mean, aim=math.inf), sums[0] / comm.size
            )

    def _eliminate_interface(
        self, comm: MPI.Comm, order: InterfaceLast, dropping: Dropping, entries: float
    ) -> None:
        """Each level has the budgets of one rank's ``entries`` of B."""
        while order.offsets[-1]:
            local = self._factors[-1].schur_complement()
            owned, size = local.index.shape[0], local.values.size
            index = numbered(
                order.tiles[local.index.indices],
                local.index.indptr,
                (owned, int(order.offsets[-1])),
            )
            leaders = leaders_of(comm, owners(order.offsets, order.tiles[owned:]))
            self._groups.append(group := _Group(comm, leaders, local.block_size * order.offsets))
            # Before a leader gathers anything: its rows can only grow longer than they are.
            least = np.array(comm.allgather((size, size**2 / max(4 * group.owned, 1)))) / entries
            fill, work = (np.bincount(leaders, column).max() for column in least.T)
            if 4 * fill > dropping.fill or work > dropping.work:
                raise OverBudget
            rows = merged(comm, BlockMatrix(index, local.values), leaders)
            order = interface_last(
                rows, np.zeros(rows.owned, int), "dissection", 1, symmetric=False
            )
            share = entries / max(rows.blocks.values.size, 1)
            budgets = replace(dropping, fill=dropping.fill * share, work=dropping.work * share)
            with together(comm):
                self._factors.append(_eliminated(rows, order, budgets))

    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        self._solve(0, r, x, transposed)

    def __str__(self) -> str:
        dropping = replace(self._factoring.dropping, tolerance=self.tolerance)
        return (
            f"Schur complement, {dropping}" if self._groups else f"{dropping} of the whole matrix"
        )

    def view(self, viewer: PETSc.Viewer) -> None:
        factoring = self._factoring
        viewer.printfASCII(f"{factoring.ordering} order, in tiles of {factoring.tile} nodes\n")
        viewer.printfASCII(f"local solver: {self._factors[0]}\n")
        viewer.printfASCII(f"levels of the interface: {len(self._groups)}\n")

    def destroy(self) -> None:
        self._factors = []
        while self._groups:
            self._groups.pop().comm.Free()

    def _solve(self, level: int, b: np.ndarray, x: np.ndarray, transposed: bool) -> None:
        y = self._factors[level].forward(b, transposed)
        if level < len(self._groups):
            group = self._groups[level]
            own, joined = y[len(y) - group.owned :], [group.joined, group.counts]
            group.comm.Gatherv(own, joined if group.comm.rank == 0 else None)
            self._solve(level + 1, group.joined, group.joined, transposed)
            group.comm.Scatterv(joined if group.comm.rank == 0 else None, own)
        self._factors[level].backward(y, x, transposed)


def _eliminated(
    rows: BlockRows,
    order: InterfaceLast,
    dropping: Dropping,
    advance: Callable[[int], object] = lambda rows: None,
) -> BlockLU:
    return BlockLU(
        rows.blocks, order.ordering, dropping, order.eliminated, order.ghost_positions, advance
    )


class _Group:
    """The ranks of one leader, on which their unknowns of an interface are ``joined``."""

    def __init__(self, comm: MPI.Comm, leaders: np.ndarray, offsets: np.ndarray) -> None:
        leader, sizes = int(leaders[comm.rank]), np.diff(offsets)
        self.owned, self.counts = int(sizes[comm.rank]), sizes[leaders == leader]
        self.joined = np.empty(self.counts.sum() * (leader == comm.rank))
        self.comm = comm.Split(leader, comm.rank)
