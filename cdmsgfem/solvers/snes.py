"""PETSc's Newton method with a backtracking line search, on arrays and plain functions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.runtime.parallel import destroying

SHORTEST, BACKTRACKS = 1e-3, 6  # a shorter share of a correction makes no headway


class Equation(Protocol):
    """G(x) = 0, with G scaled for the line search. All is collective."""

    def residual(self, x: NDArray) -> NDArray:
        """G(x)."""

    def correction(self, x: NDArray) -> NDArray:
        """The y for which G(x − y) is about zero."""

    def derivative(self, y: NDArray) -> NDArray:
        """∂G/∂x times y."""

    def is_solved(self, x: NDArray) -> bool:
        """Whether to stop at this iterate."""


class Snes:
    """A SNES for vectors like those of a matrix. All is collective."""

    def __init__(self, matrix: PETSc.Mat, cleanup: ExitStack) -> None:
        def kept(item: Any) -> Any:
            return cleanup.enter_context(destroying(item))

        self._calls = calls = _Callbacks()
        self._x, residual = map(kept, matrix.createVecs())
        jacobian = kept(PETSc.Mat().createPython(matrix.getSizes(), calls, matrix.comm))
        self._snes = snes = kept(PETSc.SNES().create(matrix.comm))
        snes.setOptionsPrefix("cdmsgfem_newton_")
        snes.setType("newtonls")
        snes.setFunction(calls.function, residual)
        snes.setJacobian(calls.jacobian, jacobian)
        snes.setConvergenceTest(calls.test)
        self._search, ksp = kept(snes.getLineSearch()), kept(snes.getKSP())
        ksp.setType("preonly")
        pc = kept(ksp.getPC())
        pc.setType("python")
        pc.setPythonContext(calls)

    def solve(
        self, equation: Equation, x: NDArray, most: int, backtracks: bool
    ) -> tuple[NDArray, bool]:
        """The last iterate, and whether it is the solution."""
        self._search.setType("bt" if backtracks else "basic")
        self._search.setTolerances(SHORTEST, *self._search.getTolerances()[1:-1], BACKTRACKS)
        calls, snes = self._calls, self._snes
        calls.equation, calls.errors = equation, []
        snes.setTolerances(stol=0.0, max_it=most)
        self._x.array_w[:] = x
        try:
            snes.solve(None, self._x)
        finally:
            del calls.equation
        if calls.errors:
            raise calls.errors.pop()
        return self._x.array_r.copy(), snes.getConvergedReason() > 0


class _Callbacks:
    """An error waits until PETSc has returned, which would else print it and lock its vectors."""

    equation: Equation
    errors: list[BaseException]

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array_w[:] = self._call(self.equation.residual, x.array_r)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._at = x.array_r.copy()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._call(self.equation.correction, self._at)

    def mult(self, matrix: PETSc.Mat, y: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array_w[:] = self._call(self.equation.derivative, y.array_r)

    def test(self, snes: PETSc.SNES, count: int, norms: tuple) -> int:
        reasons = PETSc.SNES.ConvergedReason
        solved = self._call(self.equation.is_solved, snes.getSolution().array_r)
        if self.errors:
            return reasons.DIVERGED_INNER
        return reasons.CONVERGED_FNORM_RELATIVE if solved else reasons.CONVERGED_ITERATING

    def _call(self, method: Callable[[NDArray], Any], x: NDArray) -> Any:
        if not self.errors:
            try:
                with np.errstate(all="ignore"):
                    return method(x)
            except BaseException as error:
                self.errors.append(error)
        return 0.0
