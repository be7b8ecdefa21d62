"""The preconditioner inside our own iteration, which can restart it on a higher rung."""

from __future__ import annotations

from petsc4py import PETSc

from cdmsgfem.options import Options
from cdmsgfem.preconditioner.ladder import Ladder
from cdmsgfem.preconditioner.pc import MSGFEM
from cdmsgfem.preconditioner.surroundings import Surroundings


class Steered(MSGFEM):
    """Needs no trial solve, since the real one is watched, and so may start on a cheap rung."""

    def __init__(self, options: Options | None, surroundings: Surroundings) -> None:
        super().__init__(options)
        self._surroundings = surroundings
        self._caught: list[BaseException] | None = None

    @property
    def ladder(self) -> Ladder:
        assert self._ladder is not None
        return self._ladder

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

    def climb(self) -> bool:
        with self._building():
            return self.ladder.climb()

    def _set_matrix(self, matrix: PETSc.Mat) -> None:
        self._ladder = self._ladder or Ladder(self.options, self._surroundings, not self._entries)
        self._ladder.set_matrix(matrix)
