"""m(∂u/∂t) + F(u, t) = 0 on arrays of the owned unknowns: all that a solver sees of a problem."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.vectors import filled, owned_part, summed
from cdmsgfem.discrete.operators import Operators
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.runtime.limits import require_fit
from cdmsgfem.runtime.parallel import anywhere


class System(Operators):
    """The storage m(k) = Mk, the residual F(u) = Ku − ``load``, and their Jacobian ``matrix``.

    A steady system has no storage. A state is u alone, as its ``shape`` says. All is collective.
    """

    def __init__(self, problem: DiscreteProblem, cleanup: ExitStack, steady: bool) -> None:
        require_fit(problem.V)
        super().__init__(problem, problem.snapshot(), cleanup)
        self.V, self.timeline, self.problems = problem.V, problem.timeline, [problem]
        self.steady, self.shape = steady, (1, 1, len(self.load))
        # A steady Jacobian takes the place of K, so that there is one matrix only.
        self.matrix = self._matrix(problem.integrals[0] if steady else None, self.pattern).petsc
        self._step: float | None = None  # of the Jacobian, while that is up to date

    def move_to(self, time: float) -> None:
        """Bring the data to a time."""
        self.timeline.set(time)
        if self.follow(self.data.retaken()):
            self._step = None

    def functions(self, state: NDArray) -> dict[str, fem.Function]:
        """A copy of u, by its name."""
        return {"u": filled(fem.Function(self.V, name="u"), state)}

    def last(self, state: NDArray) -> fem.Function:
        """What an error hands back."""
        return self.functions(state)["u"]

    def storage(self, k: NDArray) -> NDArray:
        """m(k)."""
        return self.times(self.M, k)

    def residual(self, u: NDArray) -> NDArray:
        """F(u), also in the rows of the fixed unknowns."""
        return self.derivative(u) - self.load

    def derivative(self, v: NDArray, transposed: bool = False) -> NDArray:
        """∂F/∂u, or its transpose, times v."""
        return self.times(self.K, v, transposed)

    def linearise(self, step: float = 1.0) -> None:
        """Make ``matrix`` ∂m/∂k + step ∂F/∂u, with unit rows and columns for the fixed unknowns."""
        if step == self._step:
            return
        K, B, structure = self.K.petsc, self.matrix, PETSc.Mat.Structure
        with self.clock("assembly"):
            if not self.steady:
                K.copy(B, structure.SAME_NONZERO_PATTERN)
                B.scale(step)
                same = not self.has_local_storage
                shape = structure.SAME_NONZERO_PATTERN if same else structure.SUBSET_NONZERO_PATTERN
                B.axpy(1.0, self.M.petsc, shape)
            if self.problem.bcs:
                B.zeroRowsColumns(self.fixed.astype(PETSc.IntType) + B.getOwnershipRange()[0])
                if self.steady:
                    self._assembled.clear()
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
