"""Threshold factors inside each part, and a solve on the interface between the parts.

With the nodes that touch another part numbered last, eliminating the others leaves the Schur
complement S = B_ΓΓ − B_ΓI B_II⁻¹ B_IΓ. It is sparse, since its small entries are dropped too.
One application is a forward sweep, a solve with S, and a backward sweep.
"""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.decomposition.interface import InterfaceLast, interface_last
from cdmsgfem.preconditioner.decomposition.partition import partition
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.block_lu import BlockLU, Dropping, TinyPivot
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, numbered, pattern
from cdmsgfem.preconditioner.sparse.ordering import order_nodes
from cdmsgfem.preconditioner.sparse.petsc_lu import direct_solver
from cdmsgfem.runtime.exchange import gathered
from cdmsgfem.runtime.parallel import destroying, together
from cdmsgfem.runtime.progress import progress_bar


class Schur(Method):
    """M is B⁻¹ itself at τ = 0, however many parts there are."""

    _order: InterfaceLast | None = None
    _factor: BlockLU | None = None
    _interface: _ExactInterface | _ReplicatedInterface | None = None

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
        order = self._order
        bar = progress_bar(comm, "factors", len(order.ordering.nodes) // order.ordering.tile, "row")
        with bar, clock("waiting"), together(comm), clock("local factors"):
            self._factor = factor = BlockLU(
                rows.blocks,
                order.ordering,
                dropping,
                order.eliminated,
                order.ghost_positions,
                bar.update,
            )
        self._loosest = max(comm.allgather(factor.loosest_used))
        entries = comm.allreduce(rows.blocks.values.size)
        del rows
        operator.release_rows()
        if order.offsets[-1] == 0:
            return
        with clock("interface factors"):
            local = factor.schur_complement()
            shape = (local.index.shape[0], int(order.offsets[-1]))
            index = numbered(order.tiles[local.index.indices], local.index.indptr, shape)
            schur = BlockMatrix(index, local.values)
            if self.subdomains <= tuning.REPLICATED_UP_TO:
                self._interface = _ReplicatedInterface(comm, schur, dropping, entries)
            else:
                self._interface = _ExactInterface(comm, schur)

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(r, x, transposed=False)

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(r, x, transposed=True)

    def __str__(self) -> str:
        dropping = self._factoring.dropping
        loosened = f" loosened to {self._loosest:.2g}" * (self._loosest > dropping.tolerance)
        if self._interface is None:
            return f"{dropping}{loosened} of the whole matrix"
        return f"Schur complement, {dropping}{loosened}, {self._interface}"

    def view(self, viewer: PETSc.Viewer) -> None:
        factoring = self._factoring
        viewer.printfASCII(f"{factoring.ordering} order, in tiles of {factoring.tile} nodes\n")
        viewer.printfASCII(f"local solver: {self._factor}\n")
        if isinstance(self._interface, _ExactInterface):
            self._interface.ksp.view(viewer)

    def destroy(self) -> None:
        if isinstance(self._interface, _ExactInterface):
            self._interface.destroy()
        self._interface = self._factor = None

    def _solve(self, r: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        assert self._factor is not None
        y = self._factor.forward(r.array_r, transposed)
        if self._interface:
            self._interface.solve(y[len(y) - self._interface.owned :], transposed)
        with x as values:
            self._factor.backward(y, values, transposed)


class _ExactInterface:
    """S as a distributed matrix, which MUMPS factorises."""

    def __init__(self, comm: MPI.Comm, rows: BlockMatrix) -> None:
        rows.index.sort_indices()
        self.owned = rows.index.shape[0] * rows.block_size
        with destroying(rows.to_petsc(comm)) as matrix:
            ksp = direct_solver(matrix, block_size=rows.block_size)
            if ksp is None:
                raise TinyPivot
            self.ksp, (self._solution, self._load) = ksp, matrix.createVecs()

    def solve(self, values: np.ndarray, transposed: bool) -> None:
        self._load.array_w[:] = values
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._load, self._solution)
        values[:] = self._solution.array_r

    def __str__(self) -> str:
        return "exact interface"

    def destroy(self) -> None:
        for item in (self.ksp, self._solution, self._load):
            item.destroy()


class _ReplicatedInterface:
    """S on every rank, factorised with the τ that formed it.

    Between few parts S has a few large, nearly dense blocks. Their exact factors would take many
    times as long as all the interiors, and save no iteration.
    """

    def __init__(self, comm: MPI.Comm, rows: BlockMatrix, dropping: Dropping, entries: int) -> None:
        self._comm = MPI.Intracomm(comm)  # a solve needs no roll call
        self.owned = rows.index.shape[0] * rows.block_size
        self._counts = np.array(comm.allgather(self.owned))
        self._first = int(self._counts[: comm.rank].sum())
        starts = np.append(0, np.cumsum(gathered(comm, np.diff(rows.index.indptr))))
        index = numbered(gathered(comm, rows.index.indices), starts, (len(starts) - 1,) * 2)
        whole = BlockMatrix(index, gathered(comm, rows.values))
        # Dropping has made the pattern unsymmetric.
        graph = sp.csr_array(pattern(index) + pattern(index).T)
        # The budgets are those of one rank's share of B.
        share = entries / comm.size / whole.values.size
        fill = max(dropping.fill * share, 2.0)
        budgeted = replace(dropping, fill=fill, work=dropping.work * share, loosest=0.0)
        ordering = order_nodes(graph, [np.arange(index.shape[0])], "dissection", 1)
        self._factor = BlockLU(whole, ordering, budgeted)
        self._whole = np.empty(self._factor.size)

    def solve(self, values: np.ndarray, transposed: bool) -> None:
        whole = self._whole
        self._comm.Allgatherv(values, [whole, self._counts])
        self._factor.solve(whole, whole, transposed)
        values[:] = whole[self._first : self._first + self.owned]

    def __str__(self) -> str:
        return "replicated interface"
