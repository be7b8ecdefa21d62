"""PETSc matrices on arrays of ours, which the loops fill in place.

The pattern is built for *nodes*, and only then spread over their unknowns. A node is a cell of a
discontinuous space, or else the unknowns at one point.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.compilation import compiled
from cdmsgfem.assembly.integrals import INTERIOR, Integrals
from cdmsgfem.runtime.bindings import Bindings, Structure, indices, require
from cdmsgfem.runtime.exchange import Request, owners, ownership, route
from cdmsgfem.runtime.parallel import destroying


class Pattern:
    """The blocks that some bilinear forms on a space fill. Construction is collective.

    ``parts`` has the columns of the owned nodes, and those of the ``ghosts``, whose global numbers
    ascend. Both have rows for the owned nodes, and then for the ``sent`` ones of other ranks.
    """

    def __init__(self, V: fem.FunctionSpace, *forms: Integrals) -> None:
        self.comm, dofs, index_map = V.mesh.comm, V.dofmap.list, V.dofmap.index_map
        each = dofs.shape[1] if V.ufl_element().discontinuous else 1
        self.nodes, self.block = dofs[:, ::each] // each if each > 1 else dofs, each * V.dofmap.bs
        self.owned = owned = index_map.size_local // each
        self.sent = index_map.ghosts[::each] // each
        offsets = ownership(self.comm, owned)
        self.first = first = int(offsets[self.comm.rank])

        inner = [part for form in forms for part in form.parts if part.kind == INTERIOR]
        self.couples_cells = bool(inner)
        inner = [part for part in inner if isinstance(part.chosen, slice)][:1] or inner
        width = 2 * self.nodes.shape[1]
        groups = [self.nodes[part.entities.cells].reshape(-1, width) for part in inner]
        graph = _graph([self.nodes, *groups], owned + len(self.sent))
        lent, names = graph[owned:].tocoo(), np.append(first + np.arange(owned), self.sent)
        rows, columns = self.sent[lent.row], names[lent.col]
        rows, columns = route(self.comm, owners(offsets, rows), rows, columns)
        own = (first <= columns) & (columns < first + owned)
        self.ghosts = np.union1d(self.sent, columns[~own])
        self.ghost_columns = np.searchsorted(self.ghosts, self.sent).astype(np.int32)

        def marked(rows: NDArray, columns: NDArray, width: int) -> sp.csr_array:
            entries = np.ones(len(rows), bool), (rows.astype(np.int32), columns.astype(np.int32))
            return sp.csr_array(entries, (len(names), width))

        coupling = graph[:, owned:].tocoo()
        self.parts = [
            graph[:, :owned] + marked(rows[own] - first, columns[own] - first, owned),
            marked(
                np.append(coupling.row, rows[~own] - first),
                np.append(
                    self.ghost_columns[coupling.col], self.ghosts.searchsorted(columns[~own])
                ),
                len(self.ghosts),
            ),
        ]
        self.scalar_parts = [_spread(part, self.block) for part in self.parts]


class Matrix:
    """An AIJ matrix ``petsc`` of a pattern, which its user destroys. All is collective."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, block = pattern, pattern.block
        self._values = [np.zeros(len(columns)) for _, columns in pattern.scalar_parts]
        self._diagonal: NDArray | None = None
        self._scalar_rows: list[Structure] = []
        self._arguments: tuple = ()  # of the loop that assembles
        size = block * pattern.owned
        own, coupling = (
            (start[: size + 1], columns[: start[size]], values[: start[size]])
            for (start, columns), values in zip(pattern.scalar_parts, self._values, strict=True)
        )
        # PETSc wants global columns here, and overwrites them.
        coupling = (coupling[0], _unknowns(pattern.ghosts, block)[coupling[1]], coupling[2])
        arrays = own if pattern.comm.size == 1 else (own, coupling)
        self.petsc = PETSc.Mat().createAIJWithArrays(((size, None),) * 2, arrays, comm=pattern.comm)

    def assemble(self, form: Integrals) -> None:
        """Take the values of a form."""
        pattern, block = self._pattern, self._pattern.block
        for values in self._values:
            values.fill(0.0)
        if form.parts:
            self._add(form)
        if len(pattern.sent):
            size, rows = block * pattern.owned, _unknowns(pattern.sent, block)
            names = pattern.first + np.arange(pattern.owned), pattern.ghosts
            for (start, columns), values, nodes in zip(
                pattern.scalar_parts, self._values, names, strict=True
            ):
                sent = _unknowns(nodes, block)[columns[start[size] :]], values[start[size] :]
                self.petsc.setValuesIJV(start[size:] - start[size], *sent, addv=True, rowmap=rows)
        self.petsc.assemble()
        self._diagonal = None

    def _add(self, form: Integrals) -> None:
        pattern, loops = self._pattern, form.parts[0].kernel.loops
        (cells, count), block = pattern.nodes.shape, pattern.block
        if not self._arguments:
            space = loops.Field(values=None, nodes=pattern.nodes, count=count, block=block)
            rows = [
                loops.Rows(start=part.indptr, columns=part.indices, values=values)
                for part, values in zip(pattern.parts, self._values, strict=True)
            ]
            self._arguments = (
                space,
                pattern.owned,
                pattern.ghost_columns,
                Structure.array("Rows", rows),
            )
        for _, kernel, entities, _ in form.parts:
            sides = entities.cells.shape[1]
            fits = kernel.cell_count == cells and kernel.size == (sides * count * block) ** 2
            require(fits, "a bilinear form on the space of the pattern")
            require(sides == 1 or pattern.couples_cells, "a pattern that couples cells, for dS")
            kernel.run("add_to_matrix", entities, *self._arguments)

    def scalar_rows(self, loops: Bindings) -> list[Structure]:
        """The owned and the ghost columns for C, in 32-bit indices however wide PETSc's are."""
        if not self._scalar_rows:
            self._scalar_rows = [
                loops.Rows(start=indices(start), columns=indices(columns), values=values)
                for (start, columns), values in zip(
                    self._pattern.scalar_parts, self._values, strict=True
                )
            ]
        return self._scalar_rows

    def diagonal(self) -> NDArray:
        """The size of its entries, as it was assembled."""
        if self._diagonal is None:
            with destroying(self.petsc.getDiagonal()) as diagonal:
                self._diagonal = np.abs(diagonal.array_r)
        return self._diagonal


class BlockedMatrix(Matrix):
    """A matrix with ``count`` species at each unknown of a pattern."""

    def __init__(self, pattern: Pattern, count: int) -> None:
        blocked = copy.copy(pattern)
        blocked.block *= count
        blocked.scalar_parts = [_spread(part, blocked.block) for part in pattern.parts]
        super().__init__(blocked)
        self._base, self._count, self._loops = pattern, count, compiled(pattern.comm)[0]
        self._block_rows = [
            self._loops.Rows(start=indices(start), columns=indices(columns), values=values)
            for (start, columns), values in zip(pattern.scalar_parts, self._values, strict=True)
        ]
        self._layout: list[tuple[int, int, Matrix, bool]] = []
        offsets = pattern.block * ownership(pattern.comm, pattern.owned)
        self._ghosts = Request(pattern.comm, offsets, _unknowns(pattern.ghosts, pattern.block))

    def combine(self, terms: Sequence[tuple[int, int, Matrix, NDArray | float]]) -> None:
        """Take the sum of matrices, each for the species i and j, with weights on its columns."""
        layout = [(i, j, matrix, isinstance(weight, np.ndarray)) for i, j, matrix, weight in terms]
        rows = self._base.block * self._base.owned
        arrays = [weight for *_, weight in terms if isinstance(weight, np.ndarray)]
        require(all(len(weight) == rows for weight in arrays), "column weights")
        if layout != self._layout:
            self._layout = layout
            self._terms = [self._term_table(k) for k in range(2)]
        for k in range(1 if self._base.comm.size == 1 else 2):
            table, weights = self._terms[k]
            for held, (*_, weight) in zip(weights, terms, strict=True):
                held[:] = (
                    self._ghosts.dense(weight) if k and isinstance(weight, np.ndarray) else weight
                )
            self._loops.sum_in_blocks(self._block_rows[k], self._count, rows, table, len(terms))
        self.petsc.assemble()

    def _term_table(self, k: int) -> tuple[Structure, list[NDArray]]:
        """The terms for the own or the ghost columns, and the arrays that hold their weights."""
        loops, base, table, weights = self._loops, self._base, [], []
        columns = base.block * (len(base.ghosts) if k else base.owned)
        for i, j, matrix, varies in self._layout:
            fits = (matrix._pattern.block, matrix._pattern.owned) == (base.block, base.owned)
            require(fits and 0 <= min(i, j) <= max(i, j) < self._count, "terms within the blocks")
            weights.append(held := np.empty(columns if varies else 1))
            rows = matrix.scalar_rows(loops)[k]
            table.append(loops.Term(rows=rows, i=i, j=j, weights=held, stride=varies))
        return Structure.array("Term", table), weights


def _graph(groups: Sequence[NDArray], size: int) -> sp.csr_array:
    """The pairs of nodes that share a row of one of the groups, with ascending columns."""
    members = np.concatenate([group.ravel() for group in groups])
    lengths = np.repeat([group.shape[1] for group in groups], list(map(len, groups)))
    start = np.append(0, np.cumsum(lengths)).astype(np.int32)
    incidence = sp.csr_array((np.ones(len(members), bool), members, start), (len(lengths), size))
    return (incidence.T @ incidence).tocsr()


def _spread(part: sp.csr_array, block: int) -> tuple[NDArray, NDArray]:
    """The start of each scalar row, and the scalar columns."""
    assert part.indices.dtype == part.indptr.dtype == np.int32 and part.has_canonical_format
    if block > 1:
        columns, start = _unknowns(part.indices, block), block * part.indptr.astype(PETSc.IntType)
        shape = part.shape[0], block * part.shape[1]
        wide = sp.csr_array((np.ones(len(columns), bool), columns, start), shape)
        part = wide[np.repeat(np.arange(part.shape[0]), block)]
    return np.asarray(part.indptr, PETSc.IntType), np.asarray(part.indices, PETSc.IntType)


def _unknowns(nodes: NDArray, block: int) -> NDArray:
    first = block * nodes.astype(PETSc.IntType)
    return (first[:, None] + np.arange(block, dtype=PETSc.IntType)).ravel()
