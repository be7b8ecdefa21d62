"""The preconditioner inside our own iteration, which can restart it on a higher rung."""

from __future__ import annotations

from petsc4py import PETSc

from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.pc import MSGFEM
from cdmsgfem.preconditioner.strategy.strategy import Strategy


class Steered(MSGFEM):
    """Needs no trial solve, since the real one is watched, and so may start on a cheap rung."""

    def __init__(self, options: Options | None, context: Context) -> None:
        super().__init__(options)
        self._context = context
        self._caught: list[BaseException] | None = None

    @property
    def strategy(self) -> Strategy:
        assert self._strategy is not None
        return self._strategy

    def prepare(self, pc: PETSc.PC) -> None:
        """Set up if PETSc's rules call for it, and raise our errors as they are."""
        self._caught = []
        try:
            pc.setUp()
            if self._caught:
                raise self._caught.pop()
        finally:
            self._caught = None
        self._ready(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        try:
            super().setUp(pc)
        except BaseException as error:
            if self._caught is None:
                raise
            self._caught.append(error)  # PETSc would print it, and wrap it in its own

    def strengthen(self) -> bool:
        with self._building():
            return self.strategy.strengthen()

    def _set_matrix(self, matrix: PETSc.Mat) -> None:
        self._strategy = self._strategy or Strategy(self.options, self._context, not self._entries)
        self._strategy.set_matrix(matrix)
