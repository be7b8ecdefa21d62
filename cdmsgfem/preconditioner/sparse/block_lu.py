"""Block LU factors that drop by size, by our own kernels. They are exact at τ = 0."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, numbered
from cdmsgfem.preconditioner.sparse.ordering import PADDING, Ordering
from cdmsgfem.runtime import bindings

# A vector load may read this many entries beyond a block.
SLACK = 16
# glibc gives an array of more bytes pages of its own, which it takes back without a copy.
LARGEST_ON_HEAP = 2**25
# The fill is compared with its budget this many times in a large factorisation.
CHECKS, FEWEST_ROWS = 64, 256
# From this share of the rows on, the work so far is a fair sign of the whole.
TELLING_SHARE = 0.2
# An aim moves τ by at most this factor, and never beyond the loosest that is of any use.
LEEWAY, LOOSEST = 20.0, 0.1


class TinyPivot(ArithmeticError):
    """A pivot was zero, or so small that it is only rounding error."""


class OverBudget(MemoryError):
    """The factors were heading for more memory or work than they may take."""


@dataclass(frozen=True)
class Dropping:
    """Blocks whose norm is at most the ``tolerance`` τ, relative to the diagonal, are dropped.

    ``fill`` bounds the factors' entries, and ``work`` their multiplications, for each entry of the
    matrix. With an ``aim``, τ changes from row to row, to come near so much work.
    """

    tolerance: float = 0.0
    single: bool = False
    fill: float = math.inf
    work: float = math.inf
    aim: float = math.inf

    def __str__(self) -> str:
        sign = "=" if self.aim == math.inf else "≈"
        return f"ILU(τ {sign} {self.tolerance:.2g})" if self.tolerance else "LU"


class BlockLU:
    """The factors of a matrix on the nodes of an ordering.

    With ``eliminated``, only so many tiles are pivots, and the others' rows become a Schur
    complement. That also has columns for the ``ghost_positions`` of the matrix's last columns.
    ``advance`` hears of each batch of tiles that is done. The factors have taken so much ``work``
    for each entry of the matrix, at a ``mean_tolerance``.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        ordering: Ordering,
        dropping: Dropping,
        eliminated: int | None = None,
        ghost_positions: np.ndarray | None = None,
        advance: Callable[[int], object] = lambda rows: None,
    ) -> None:
        self._order, tile = bindings.indices(ordering.nodes), ordering.tile
        bindings.require_within(self._order, min(matrix.index.shape), "nodes", least=PADDING)
        self._rows, self._width = len(self._order) // tile, tile * matrix.block_size
        self._eliminated = self._rows if eliminated is None else eliminated
        bindings.require(0 <= self._eliminated <= self._rows == len(self._order) / tile, "tiles")
        self.size = (int(self._order.max(initial=-1)) + 1) * matrix.block_size
        self.dropping = dropping
        self._sizes = {"single": dropping.single, "B": matrix.block_size, "TILE": tile}
        self._solves = kernels.library("solves", **self._sizes)

        position = np.full(matrix.index.shape[1] + 1, -1, dtype=np.int32)
        position[self._order] = np.arange(len(self._order), dtype=np.int32)
        position = position[:-1]  # where the padding went
        listed = np.count_nonzero(self._order != PADDING)
        bindings.require(np.count_nonzero(position >= 0) == listed, "each node once")
        if ghost_positions is not None:
            bindings.require(np.all(ghost_positions >= len(self._order)), "ghosts after all rows")
            position[len(position) - len(ghost_positions) :] = ghost_positions
        self._columns = max(int(position.max(initial=-1)) // tile + 1, self._rows)
        self._diagonal = np.empty((self._rows, self._width, self._width))
        self._starts = np.zeros((2, self._rows + 1), dtype=np.int64)
        self._indices = [np.empty(0, dtype=np.int32)] * 2
        self._values = [np.empty(0, dtype=self._solves.real)] * 2
        self._sweep = np.empty(self._rows * self._width)
        self._factorise(matrix, position, advance)

    def solve(self, b: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """x = B⁻¹b or B⁻ᵀb, for a vector or for columns. x may be b."""
        bindings.require(self._eliminated == self._columns, "complete factors")
        if b.ndim == 1:
            self.backward(self.forward(b, transposed), x, transposed)
            return
        bindings.require(b.ndim == 2 and b.shape == x.shape and len(b) == self.size, "equal shapes")
        panel = _aligned(self._rows * self._width * kernels.LANES, self._solves.real)
        if b.size:
            panels = kernels.library("panels", **self._sizes)
            panels.solve_columns(self._structure, b, x, *b.shape, transposed, panel)

    def forward(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The forward sweep. Its result ends with the Schur complement's right-hand side.

        The next sweep overwrites it.
        """
        bindings.require(b.ndim == 1 and len(b) >= self.size, "an entry for each unknown")
        self._solves.forward(self._structure, b, self._sweep, transposed)
        return self._sweep

    def backward(self, y: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """The backward sweep, once y ends with the Schur complement's solution."""
        bindings.require(x.ndim == 1 and len(x) >= self.size, "an entry for each unknown")
        bindings.require(y.shape == (self._rows * self._width,), "a forward sweep's result")
        self._solves.backward(self._structure, y, x, transposed)

    def schur_complement(self) -> BlockMatrix:
        """Its scaled rows. The columns count from the first tile that was not eliminated."""
        start, width = self._starts[1, self._eliminated :], self._width
        blocks = self._values[1][start[0] * width**2 : start[-1] * width**2]
        columns = self._indices[1][start[0] : start[-1]] - self._eliminated
        shape = (self._rows - self._eliminated, self._columns - self._eliminated)
        values = blocks.reshape(-1, width, width).transpose(0, 2, 1).astype(float, order="C")
        return BlockMatrix(numbered(columns, start - start[0], shape), values)

    def entries(self) -> int:
        """The number of stored entries."""
        return int(self._starts[:, -1].sum() + self._rows) * self._width**2

    def bytes(self) -> float:
        """The memory of the factors."""
        return float(sum(a.nbytes for a in (*self._values, *self._indices, self._diagonal)))

    def __str__(self) -> str:
        precision = "single" if self.dropping.single else "double"
        return f"block {self.dropping}, stored in {precision} precision"

    def destroy(self) -> None:
        """There is no PETSc object to free."""

    def _factorise(self, matrix: BlockMatrix, position: np.ndarray, advance: Callable) -> None:
        library, width = kernels.library("factors", **self._sizes), self._width
        products = np.zeros(1, dtype=np.int64)
        given = matrix.index.nnz * matrix.block_size**2 / width**2
        budget = self.dropping.fill * given if self._rows else math.inf
        most_products = int(min(self.dropping.work * max(given, 1) / width + 1, 2**62))
        row = library.Row(
            blocks=_aligned(self._columns * width * _padded(width), library.real, np.zeros),
            seen=np.zeros(self._columns, dtype=np.uint8),
            pending=np.zeros(self._columns // 64 + 1, dtype=np.uint64),
            summary=np.zeros(self._columns // 4096 + 1, dtype=np.uint64),
            right=np.empty(self._columns, dtype=np.int32),
            products=products,
            most_products=most_products,
        )
        # Memory that is never touched costs nothing, while growing means copying.
        self._reserve(int(min(budget, 12 * given)) + 64)
        tolerance, done, step = self.dropping.tolerance, 0, max(self._rows // CHECKS, FEWEST_ROWS)
        logarithms, per_product = 0.0, width / max(given, 1)
        while done < self._rows:
            goal, spent = min(done + step, self._rows), products[0] * per_product
            arguments = self._structure, row, done, goal, tolerance
            before, done = done, library.factorise(matrix.structure, position, *arguments)
            if done < 0:
                raise TinyPivot
            advance(done - before)
            logarithms += (done - before) * math.log(tolerance or 1.0)
            work, share = products[0] * per_product, max(done, 1) / self._rows
            if self._starts[:, done].sum() > budget:
                raise OverBudget
            if work > self.dropping.work * (share if TELLING_SHARE < share < 1 else 1):
                raise OverBudget
            if done < goal:
                self._reserve(2 * len(self._indices[0]))
            elif self.dropping.aim < math.inf:
                excess = (work - spent) * self._rows / (done - before) / self.dropping.aim
                tolerance = _steered(tolerance, excess, self.dropping.tolerance)
        self.work, self.mean_tolerance = float(products[0] * per_product), self.dropping.tolerance
        if self._rows and self.dropping.aim < math.inf:
            self.mean_tolerance = math.exp(logarithms / self._rows)
        self._trim()

    def _reserve(self, capacity: int) -> None:
        area, ends = self._width**2, self._starts.max(axis=1)
        for k, end in enumerate(ends):
            try:
                indices = np.empty(capacity, dtype=np.int32)
                values = np.empty(capacity * area + SLACK, dtype=self._solves.real)
            except MemoryError:
                raise OverBudget from None
            indices[:end], values[: end * area] = (
                self._indices[k][:end],
                self._values[k][: end * area],
            )
            self._indices[k], self._values[k] = indices, values
        self._bind(capacity)

    def _trim(self) -> None:
        for k, end in enumerate(self._starts[:, -1]):
            self._indices[k] = _shortened(self._indices[k], end)
            self._values[k] = _shortened(self._values[k], end * self._width**2 + SLACK)
            self._values[k][-SLACK:] = 0
        self._bind(0)

    def _bind(self, capacity: int) -> None:
        triangles = {
            f"{triangle}_{part}": arrays[k]
            for k, triangle in enumerate("LU")
            for part, arrays in (
                ("start", self._starts),
                ("columns", self._indices),
                ("values", self._values),
            )
        }
        self._structure = self._solves.Factors(
            rows=self._rows,
            eliminated=self._eliminated,
            capacity=capacity,
            order=self._order,
            G=self._diagonal,
            **triangles,
        )


def _steered(tolerance: float, excess: float, first: float) -> float:
    """The next rows' τ, after some that took ``excess`` times their share of the work."""
    wanted = tolerance * min(max(excess, 0.4), 4.0) ** 0.6
    return min(max(wanted, first / LEEWAY), first * LEEWAY, max(LOOSEST, first))


def _shortened(array: np.ndarray, length: int) -> np.ndarray:
    """The first entries alone. Shrunk in place, each subdomain's would leave a hole in the heap."""
    if array.nbytes <= LARGEST_ON_HEAP:
        return array[:length].copy()
    array.resize(length, refcheck=False)
    return array


def _padded(width: int) -> int:
    """A bound on the length of a column in whole vectors, for any target."""
    return 1 << (width - 1).bit_length() if width <= 16 else -(-width // 16) * 16


def _aligned(length: int, dtype: np.dtype, allocate: Callable = np.empty) -> np.ndarray:
    """An array that starts a cache line."""
    array = allocate(length + 16, dtype=dtype)
    skipped = -array.ctypes.data % 64 // dtype.itemsize
    return array[skipped : skipped + length]
