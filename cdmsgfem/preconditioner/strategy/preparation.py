"""From the user's matrix to the regular matrix in nodes that the methods are given."""

from __future__ import annotations

from functools import partial

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.options import Options, selected_method
from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.sparse.rows import BlockRows, find_block_size
from cdmsgfem.preconditioner.strategy import singularity, species, units
from cdmsgfem.preconditioner.strategy.border import Border, dense_unknowns
from cdmsgfem.preconditioner.strategy.statistics import MatrixStatistics
from cdmsgfem.runtime.parallel import anywhere, comm_of, together


def check_supported(matrix: PETSc.Mat) -> None:
    """Refuse what is not a square, assembled sparse matrix."""
    kind = matrix.getType()
    if "aij" not in kind or "sbaij" in kind:
        raise InputError(
            f"MS-GFEM reads the entries of an AIJ or BAIJ matrix, but got one of type {kind!r}. "
            "Matrix-free, nested, dense and half-stored operators are not supported: pass an "
            "assembled matrix as the preconditioning operator."
        )
    rows, columns = matrix.getLocalSize()
    if anywhere(comm_of(matrix), rows != columns):
        raise InputError("The matrix must be square, with rows and columns distributed alike.")


class PreparedMatrix:
    """The ``operator`` T P σ⁻¹Bσ Pᵀ C, and how to apply its preconditioner to B. All is collective.

    σ balances the units of the species, P gathers those of a node, and T and C decouple them. Most
    matrices need none of these, and are used as they are. So are all whose options refer to the
    mesh. Of a matrix with a ``Border``, B is the rest.
    """

    def __init__(
        self,
        statistics: MatrixStatistics,
        system: PETSc.Mat,
        geometry: Geometry | None,
        options: Options,
    ) -> None:
        self.statistics, self._copy = statistics, None
        self._order: np.ndarray | None = None
        self._scalings: tuple[np.ndarray, np.ndarray] | None = None
        self._units: np.ndarray | None = None
        self._border: Border | None = None
        self._fields: dict[tuple[int, ...], list[np.ndarray]] = {}
        try:
            with together(comm_of(system)):
                self._prepare(system, geometry, options)
        except BaseException:
            self.destroy()
            raise

    @property
    def is_permuted(self) -> bool:
        return self._order is not None

    def fields(self, blocks: tuple[int, ...] = ()) -> list[np.ndarray]:
        """The owned unknowns of each species, if there are several. None spans two of the
        ``blocks``, which are given by their owned offsets.
        """
        if blocks not in self._fields:
            labels = self._labels()
            for start in blocks[1:]:
                labels[start:] += len(self.fields()) + 1
            self._fields[blocks] = units.by_label(comm_of(self.statistics.matrix), labels)
        return self._fields[blocks]

    def follow(self, statistics: MatrixStatistics) -> None:
        """Use another matrix with much the same values."""
        self.statistics.matrix = statistics.matrix
        if self._copy is None:
            self.operator.follow(statistics.matrix, statistics.product)

    def apply(self, method: Method, r: np.ndarray, x: np.ndarray, transposed: bool) -> None:
        """x = σ Pᵀ C M T P σ⁻¹ r for the method's M, or the transpose of that."""
        if self._border:
            self._border.apply(partial(self._apply, method, transposed), r, x, transposed)
        else:
            self._apply(method, transposed, r, x)

    def forget_method(self) -> None:
        """Note that the method has been built anew."""
        if self._border:
            self._border.forget_method()

    def _apply(self, method: Method, transposed: bool, r: np.ndarray, x: np.ndarray) -> None:
        if self._order is None and self._scalings is None and self._units is None:
            method.apply(r, x, transposed)
            return
        order = slice(None) if self._order is None else self._order
        sizes = 1.0 if self._units is None else self._units ** (-1 if transposed else 1)
        method.apply(self._scaled((r / sizes)[order], not transposed, transposed), x, transposed)
        x[order] = self._scaled(x, transposed, transposed).copy()
        x *= sizes

    def destroy(self) -> None:
        if self._copy is not None:
            self._copy.destroy()

    def _prepare(self, system: PETSc.Mat, geometry: Geometry | None, options: Options) -> None:
        statistics, matrix = self.statistics, self.statistics.matrix
        singularity.check_no_zero_rows(statistics)
        near_null = singularity.vectors_of(matrix.getNearNullSpace(), len(statistics.scale))
        if near_null is None:
            near_null = singularity.vectors_of(system.getNearNullSpace(), len(statistics.scale))
        null = singularity.declared_null_vectors(statistics, system)
        self.is_singular = null is not None
        if null is not None:
            matrix = self._own(singularity.pinned(statistics, null))
        elif not geometry and len(dense := dense_unknowns(matrix)):
            matrix = self._without_border(dense)

        size = geometry.block_size if geometry else find_block_size(matrix)
        refers_to_mesh = options.partition == "boxes" or options.energy == "form"
        may_be_species = not refers_to_mesh and not (geometry and geometry.scalar)
        comm = comm_of(matrix)
        twins = species.find_twins(matrix) if may_be_species and size == 1 else None
        if geometry:
            self._fields[()] = geometry.species()
        elif twins:
            self._fields[()] = units.by_label(comm, twins.labels(comm))
        else:
            count = len(statistics.scale)
            self._fields[()] = [np.arange(k, count, size) for k in range(size) if size > 1]
        self._units = units.balancing_units(statistics, self.fields()) if may_be_species else None
        if self._units is not None:
            matrix = self._own(units.in_units(matrix, self._units))
            near_null = None if near_null is None else near_null / self._units[:, None]
        if twins and (size := twins.node_size(comm)) > 1:
            self._order = twins.order()
            matrix = self._own(species.permuted(matrix, self._order))
            near_null = None if near_null is None else near_null[self._order]
        labels = None
        # Equal rows that follow each other may as well be the unknowns of one DG cell.
        if self.fields() and (geometry or self.is_permuted or system.getBlockSize() > 1):
            labels = self._labels()[slice(None) if self._order is None else self._order]
        in_nodes = MatrixStatistics(matrix, size) if self._copy else statistics
        self.operator = Operator(matrix, size, near_null, labels, in_nodes.product)
        rows = self.operator.rows()
        if null is None and not system.getNullSpace() and not self._border:
            singularity.check_anchored(in_nodes, rows)
        self.has_zero_pivots = in_nodes.has_zero_pivots(rows)
        self.fingerprint = (*rows.fingerprint(), self.is_permuted, bool(self._border))

        coupled = may_be_species and size > 1 and not self.has_zero_pivots
        # Only a coarse level cares what the slow mode is.
        coarsens = selected_method(options) in ("msgfem", "amg")
        coarsens |= rows.comm.size > tuning.FEW_RANKS
        if coupled and species.needs_decoupling(rows, coarsens and near_null is None):
            self._decouple(species.decoupled(rows, in_nodes.fixed()))

    def _without_border(self, dense: np.ndarray) -> PETSc.Mat:
        """The rest of the matrix; or the whole, if the rest alone cannot be made regular."""
        whole, border = self.statistics.matrix, Border(self.statistics, dense)
        rest = MatrixStatistics(self._own(border.rest_of(whole)))
        # The border often fixes the level of the rest. A pin does that too, for one more iteration.
        for pins in (False, True):
            try:
                with together(comm_of(whole)):
                    singularity.check_no_zero_rows(rest)
                    if pins:
                        level = 1.0 * ~rest.fixed()[:, None]
                        rest = MatrixStatistics(self._own(singularity.pinned(rest, level)))
                    singularity.check_anchored(rest, BlockRows.of(rest.matrix, 1))
            except ConvergenceError:
                continue
            self._border = border
            return rest.matrix
        return whole

    def _labels(self) -> np.ndarray:
        labels = np.zeros(len(self.statistics.diagonal), dtype=np.int64)
        for k, rows in enumerate(self.fields()):
            labels[rows] = k
        return labels

    def _decouple(self, result: species.Decoupling | None) -> None:
        if result is None:
            return
        self._scalings, (nodes, size, _) = (result.left, result.right), result.right.shape
        # The new unknowns have absorbed the equilibrium, so that vector need not be given.
        near_null, given = np.tile(1.0 * result.slow, nodes)[:, None], self.operator.near_null
        if given is not None and (count := given.shape[1]) > 1:
            near_null = np.linalg.solve(result.right, given.reshape(nodes, size, count))
            near_null = near_null.reshape(-1, count)
        self.operator = Operator(self._own(result.matrix), size, near_null, self.operator.species)

    def _own(self, matrix: PETSc.Mat) -> PETSc.Mat:
        self.destroy()
        self._copy = matrix
        return matrix

    def _scaled(self, values: np.ndarray, by_rows: bool, transposed: bool) -> np.ndarray:
        if self._scalings is None:
            return values
        blocks = self._scalings[0 if by_rows else 1]
        by_node = values.reshape(blocks.shape[:2])
        return np.einsum("nji,nj->ni" if transposed else "nij,nj->ni", blocks, by_node).ravel()
