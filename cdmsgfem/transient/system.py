"""M(t) ∂u/∂t + K(t) u = F(t) as matrices, each assembled again only when its data changed."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.options import Options
from cdmsgfem.problem.model import Model
from cdmsgfem.assembly.vectors import assembled, owned_part
from cdmsgfem.runtime.limits import require_fit
from cdmsgfem.runtime.parallel import anywhere, destroying
from cdmsgfem.transient.guess import Guess
from cdmsgfem.transient.stage_solver import StageSolver
from cdmsgfem.transient.walls import Walls


class System:
    """The equation in time, on arrays of the owned unknowns. All methods are collective.

    ``data`` is the snapshot that the matrices stand for. ``cleanup`` gets the PETSc objects.
    """

    def __init__(
        self, model: Model, options: Options, rtol: float, max_iterations: int, cleanup: ExitStack
    ) -> None:
        require_fit(model.V)
        self.model, self.comm = model, model.mesh.comm
        a, L, _, m = model.forms
        self._a, self._L, self._m = fem.form([a, L, m])

        def keep(item: PETSc.Object) -> PETSc.Object:
            return cleanup.enter_context(destroying(item))

        self._K, self._M = (keep(dolfinx.fem.petsc.create_matrix(x)) for x in (self._a, self._m))
        _assemble(self._K, self._a)
        _assemble(self._M, self._m)
        self._B = keep(self._K.duplicate(copy=True))
        self._x, self._y = map(keep, self._K.createVecs())
        self.solver = keep(StageSolver(self._B, model, options, rtol, max_iterations))

        owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in model.bcs)]
        self.fixed = np.concatenate([np.zeros(0, dtype=np.int32), *owned])
        self._values = fem.Function(model.V).x
        self._guess = Guess(self._x.getLocalSize(), self.comm)
        self._walls = Walls(model, self.fixed)
        self._walls.follow(partial(self._times, self._K, transposed=True))
        self._step: float | None = None
        self.data = model.snapshot()
        self._F = owned_part(assembled(self._L))

    def move_to(self, time: float) -> None:
        """Bring the data to a time, and assemble what they change."""
        a, L, _, m = self.model.forms
        self.model.timeline.set(time)
        before, self.data = self.data, self.data.retaken()
        with self.solver.clock("assembly"):
            for matrix, compiled, form in (self._K, self._a, a), (self._M, self._m, m):
                if self.data.differs(before, form):
                    _assemble(matrix, compiled)
                    self._step = None
            if self.data.differs(before, a):
                self._walls.follow(partial(self._times, self._K, transposed=True))
            if self.data.differs(before, L):
                self._F = owned_part(assembled(self._L))

    def slope(self, start: NDArray, step: float) -> NDArray:
        """The k with M k + K (start + step k) = F, where start + step k meets the strong data.

        Solving for k, not u, ties the tolerance to the fluxes, whatever the level of u.
        """
        self._prepare(step)
        b, known = self._F - self._times(self._K, start), np.zeros(0)
        if self.model.bcs:
            known = (self._strong_data() - start[self.fixed]) / step
            if anywhere(self.comm, known.any()):
                lifted = np.zeros(len(b))
                lifted[self.fixed] = known
                b -= self._times(self._M, lifted) + step * self._times(self._K, lifted)
            b[self.fixed] = 0
            start = start.copy()
            start[self.fixed] += step * known
        self._y.array_w[:], self._x.array_w[:] = b, self._guess.predict(b)
        self.solver.solve(self._y, self._x, self._walls.fluxes(start, step, self._F), start, step)
        k = self._x.array_r.copy()
        self._guess.remember(b, k)
        k[self.fixed] = known
        return k

    def terms(self, u: NDArray, slope: NDArray) -> list[NDArray]:
        """M slope, K u, F and the strong data: all that the present data mean for a state."""
        return [self._times(self._M, slope), self._times(self._K, u), self._F, self._strong_data()]

    def damped(self, error: NDArray) -> NDArray:
        """(M + step K)⁻¹ M error: an error less its stiff parts, which the next step removes."""
        b = self._times(self._M, error)
        b[self.fixed] = 0
        self._y.array_w[:], self._x.array_w[:] = b, 0.0
        self.solver.solve_roughly(self._y, self._x)
        return self._x.array_r.copy()

    def _strong_data(self) -> NDArray:
        for bc in self.model.bcs:
            bc.set(self._values.array)
        return self._values.array[self.fixed]

    def _prepare(self, step: float) -> None:
        """B = M + step K, with unit rows and columns for the fixed unknowns."""
        if step == self._step:
            return
        with self.solver.clock("assembly"):
            self._K.copy(self._B, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._B.scale(step)
            self._B.axpy(1.0, self._M, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            if self.model.bcs:
                first = self._B.getOwnershipRange()[0]
                self._B.zeroRowsColumns(self.fixed.astype(PETSc.IntType) + first)
        self._step = step

    def _times(self, matrix: PETSc.Mat, x: NDArray, transposed: bool = False) -> NDArray:
        self._x.array_w[:] = x
        (matrix.multTranspose if transposed else matrix.mult)(self._x, self._y)
        return self._y.array_r.copy()


def _assemble(matrix: PETSc.Mat, form: fem.Form) -> None:
    matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
