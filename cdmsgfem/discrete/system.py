"""m(∂u/∂t) + F(u, t) = 0 on arrays of the owned unknowns: all that a solver sees of a problem."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.matrices import Matrix, Pattern
from cdmsgfem.assembly.vectors import owned_part, summed
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.runtime.limits import require_fit
from cdmsgfem.runtime.parallel import anywhere, destroying
from cdmsgfem.runtime.progress import Clock


class System:
    """The storage m(k) = Mk, the residual F(u) = Ku − ``load``, and their Jacobian ``matrix``.

    A steady system has no storage. The ``fixed`` unknowns take given values in place of their
    equations. ``data`` is the snapshot that all this stands for, and each part is assembled again
    only when its own data change. ``cleanup`` gets the PETSc objects. All is collective.
    """

    def __init__(self, problem: DiscreteProblem, cleanup: ExitStack, steady: bool) -> None:
        require_fit(problem.V)
        self.problem, self.comm, self.clock = problem, problem.mesh.comm, Clock()
        self._a, self._L = problem.integrals
        self.has_local_storage = not problem.scheme.continuous  # which couples no two cells
        self._m = None if steady else problem.storage

        def matrix(pattern: Pattern) -> Matrix:
            cleanup.callback((made := Matrix(pattern)).petsc.destroy)
            return made

        with self.clock("assembly"):
            self._K = matrix(pattern := Pattern(problem.V, self._a))
            # A steady Jacobian takes the place of K, so that there is one matrix only.
            self.matrix = (self._K if steady else matrix(pattern)).petsc
            if self._m:
                self._M = matrix(Pattern(problem.V) if self.has_local_storage else pattern)
                self._M.assemble(self._m)
            self.load = owned_part(self._L.vector())
        self._x, self._y = (cleanup.enter_context(destroying(v)) for v in self.matrix.createVecs())
        owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in problem.bcs)]
        self.fixed = np.concatenate([np.zeros(0, dtype=np.int32), *owned])
        self._values = fem.Function(problem.V).x.array if problem.bcs else np.zeros(0)
        self._step: float | None = None  # of the Jacobian, while that is up to date
        self._has_K = False
        self.data = problem.snapshot()

    def move_to(self, time: float) -> None:
        """Bring the data to a time."""
        self.problem.timeline.set(time)
        before, self.data = self.data, self.data.retaken()
        with self.clock("assembly"):
            if self.data.differs(before, self._a.form):
                self._has_K, self._step = False, None
            if self._m and self.data.differs(before, self._m.form):
                self._M.assemble(self._m)
                self._step = None
            if self.data.differs(before, self._L.form):
                self.load = owned_part(self._L.vector())

    def storage(self, k: NDArray) -> NDArray:
        """m(k)."""
        return self._times(self._M.petsc, k)

    def residual(self, u: NDArray) -> NDArray:
        """F(u), also in the rows of the fixed unknowns."""
        return self.derivative(u) - self.load

    def derivative(self, v: NDArray, transposed: bool = False) -> NDArray:
        """∂F/∂u, or its transpose, times v."""
        return self._times(self._stiffness(), v, transposed)

    def fixed_values(self) -> NDArray:
        """What the strong conditions ask for."""
        for bc in self.problem.bcs:
            bc.set(self._values)
        return self._values[self.fixed]

    def linearise(self, step: float = 1.0) -> None:
        """Make ``matrix`` ∂m/∂k + step ∂F/∂u, with unit rows and columns for the fixed unknowns."""
        if step == self._step:
            return
        K, B, structure = self._stiffness(), self.matrix, PETSc.Mat.Structure
        with self.clock("assembly"):
            if self._m:
                K.copy(B, structure.SAME_NONZERO_PATTERN)
                B.scale(step)
                same = not self.has_local_storage
                shape = structure.SAME_NONZERO_PATTERN if same else structure.SUBSET_NONZERO_PATTERN
                B.axpy(1.0, self._M.petsc, shape)
            if self.problem.bcs:
                B.zeroRowsColumns(self.fixed.astype(PETSc.IntType) + B.getOwnershipRange()[0])
                self._has_K = B is not K
        self._step = step

    def walls(self) -> list[tuple[NDArray, bool]]:
        """For each Dirichlet or Robin part, the unknowns at it, and whether they are fixed."""
        problem, boundary, walls = self.problem, self.problem.data.boundary, []
        for part in (*boundary.parts["dirichlet"], *boundary.parts["robin"]):
            marks = fem.Function(problem.V).x
            marks.array[problem.V.dofmap.list[problem.sampler.faces(part.facets)[0]]] = 1
            near = np.flatnonzero(owned_part(summed(marks)))
            strong = anywhere(self.comm, problem.fixed[boundary.marks == part.tag].any())
            walls.append((np.intersect1d(near, self.fixed) if strong else near, strong))
        return walls

    def _stiffness(self) -> PETSc.Mat:
        if not self._has_K:
            with self.clock("assembly"):
                self._K.assemble(self._a)
            self._has_K, self._step = True, None
        return self._K.petsc

    def _times(self, matrix: PETSc.Mat, x: NDArray, transposed: bool = False) -> NDArray:
        y = np.empty(len(x))
        self._x.placeArray(x)
        self._y.placeArray(y)
        try:
            (matrix.multTranspose if transposed else matrix.mult)(self._x, self._y)
        finally:
            self._x.resetArray()
            self._y.resetArray()
        return y
