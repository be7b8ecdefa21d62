"""A matrix and its preconditioner, as operators on arrays of the owned unknowns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.strategy.statistics import EPSILON, MatrixStatistics
from cdmsgfem.preconditioner.strategy.strategy import Strategy
from cdmsgfem.runtime.arrays import Operator, applied
from cdmsgfem.runtime.parallel import anywhere, collective, comm_of, destroying, together


class LinearSystem:
    """B and M, or their transposes. M is a strategy's, or a PC of PETSc's. All is collective.

    ``fixed`` lists the rows that seem to hold nothing but their diagonal entry. ``sensitivity`` is
    kept here from one solve to the next. The methods may stand inside ``together``.
    """

    def __init__(
        self, matrix: PETSc.Mat, preconditioner: Strategy | PETSc.PC, transposed: bool
    ) -> None:
        self.matrix, self.preconditioner, self.transposed = matrix, preconditioner, transposed
        self.comm = comm_of(matrix)
        self.strategy = strategy = preconditioner if isinstance(preconditioner, Strategy) else None
        known = strategy and not strategy.is_frozen and strategy.statistics.matrix == matrix
        statistics = strategy.statistics if strategy and known else MatrixStatistics(matrix)
        self._product = statistics.product
        self.diagonal, self.noise = statistics.diagonal, statistics.noise
        if strategy and strategy.has_zero_pivots:
            # What is left of terms that have cancelled is as uncertain as they were large.
            cancelled = np.abs(self.diagonal) <= 1000 * EPSILON * statistics.scale
            cancelled &= self.diagonal != 0
            self.diagonal = np.where(cancelled, statistics.scale, self.diagonal)
        self.fixed = np.flatnonzero(statistics.fixed(transposed))
        self.sensitivity: Any = None
        self.state = _state(matrix, preconditioner)
        self._work, self._image = np.empty((0, len(self.diagonal))), np.empty(len(self.diagonal))
        with collective(self.comm):
            self._x, self._y = matrix.createVecs()

    def times(self, x: np.ndarray) -> np.ndarray:
        """Bx."""
        y = np.empty(len(x))
        with collective(self.comm):
            self._product(x, y, self.transposed)
        return y

    def subtracted_from(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """b − Bx."""
        r = np.empty(len(x))
        with collective(self.comm):
            self._product(x, r, self.transposed, b)
        return r

    def precondition(self, r: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Mr, but for its entries at ``fixed`` unknowns and its part in the null space."""
        z = np.empty(len(r))
        with collective(self.comm):
            self._apply(r, z)
        return self._restricted(z, fixed)

    def preconditioned_product(self, x: np.ndarray, fixed: np.ndarray, result: np.ndarray) -> None:
        """result = MBx likewise. It allocates nothing, so the ranks need only one roll call."""
        with collective(self.comm):
            self._product(x, self._image, self.transposed)
            self._apply(self._image, result)
        self._restricted(result, fixed)

    def through(self, operator: Operator, x: np.ndarray) -> np.ndarray:
        """The result of one of PETSc's operators on an array, which is not copied."""
        y = np.empty(len(x))
        with collective(self.comm):
            return applied(operator, x, (self._x, self._y), y)

    def work_vectors(self, count: int) -> np.ndarray:
        """So many rows, which keep their values. Fresh memory would cost each cycle page faults."""
        if count > len(self._work):
            # Rows that are never touched cost nothing.
            grown = np.empty((max(count, 36, 3 * len(self._work)), self._work.shape[1]))
            grown[: len(self._work)], self._work = self._work, grown
        return self._work[:count]

    def remove_null_space(self, x: np.ndarray, left: bool = False) -> bool:
        """Project x off the declared null space, right or left. Returns whether there is one."""
        matrix = self.matrix
        space = matrix.getNullSpace() if left == self.transposed else matrix.getTransposeNullSpace()
        if not space:
            return False
        with destroying(space):
            x[:] = self.through(lambda given, result: space.remove(given.copy(result)), x)
        return True

    def norm(self, x: np.ndarray) -> float:
        """‖x‖₂, in any units."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self.comm.allreduce(float(x @ x))
        if 1e-250 < squares < math.inf:
            return math.sqrt(squares)
        largest = float(np.max(self.comm.allgather(np.abs(x).max(initial=0))))
        return largest * self.norm(x / largest) if 0 < largest < math.inf else largest

    def describe_preconditioner(self) -> str:
        pc = self.preconditioner
        return str(pc) if isinstance(pc, Strategy) else f"PETSc's {pc.getType()}"

    def destroy(self) -> None:
        self.sensitivity = None  # which refers to this system
        self._x.destroy()
        self._y.destroy()

    def _apply(self, r: np.ndarray, x: np.ndarray) -> None:
        pc = self.preconditioner
        if isinstance(pc, Strategy):
            pc.apply(r, x, self.transposed)
        else:
            applied(pc.applyTranspose if self.transposed else pc.apply, r, (self._x, self._y), x)

    def _restricted(self, z: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        self.remove_null_space(z)
        z[fixed] = 0.0
        return z


class Systems:
    """Keeps a system, and its transpose, for as long as the matrices stay as they are."""

    def __init__(self) -> None:
        self._kept: dict[bool, LinearSystem] = {}

    def of(
        self, matrix: PETSc.Mat, preconditioner: Strategy | PETSc.PC, transposed: bool = False
    ) -> LinearSystem:
        """Collective."""
        kept = self._kept.get(transposed)
        same = kept and kept.preconditioner == preconditioner
        same = kept and same and kept.state == _state(matrix, preconditioner)
        if anywhere(matrix.comm.tompi4py(), not same):
            if kept:
                self._kept.pop(transposed).destroy()
            with together(comm_of(matrix)):
                self._kept[transposed] = LinearSystem(matrix, preconditioner, transposed)
        return self._kept[transposed]

    def destroy(self) -> None:
        while self._kept:
            self._kept.popitem()[1].destroy()


def _state(matrix: PETSc.Mat, preconditioner: Strategy | PETSc.PC) -> tuple:
    if isinstance(preconditioner, Strategy):
        return matrix.handle, matrix.stateGet()
    behind = preconditioner.getOperators()[1]
    return matrix.handle, matrix.stateGet(), behind.stateGet(), preconditioner.getType()
