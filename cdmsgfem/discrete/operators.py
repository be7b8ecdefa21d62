"""The matrices and the load of one problem, each assembled again only when its data change."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.integrals import Integrals
from cdmsgfem.assembly.matrices import Matrix, Pattern
from cdmsgfem.assembly.vectors import owned_part, summed
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.discrete.pairwise import PairwiseProduct
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.runtime.arrays import applied
from cdmsgfem.runtime.parallel import anywhere, destroying
from cdmsgfem.runtime.progress import Clock


class Operators:
    """K, M, N and the ``load`` of the forms a, m, the weighting and L, on the owned unknowns.

    Each matrix is made at its first use. The ``fixed`` unknowns take given values in place of their
    equations. ``data`` is the snapshot that all this stands for, ``like`` are operators on the same
    space, and ``cleanup`` gets the PETSc objects. Without those, the pattern is made to hold some
    ``others`` too. The terms that depend on a model's state are left out. All is collective.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        data: Snapshot,
        cleanup: ExitStack,
        like: Operators | None = None,
        others: Sequence[Integrals] = (),
    ) -> None:
        self.problem, self.comm, self.data = problem, problem.mesh.comm, data
        self.clock: Clock = like.clock if like else Clock()
        self._cleanup, (a, self._L) = cleanup, problem.linear_integrals
        self._matrices: dict[int, Matrix] = {}
        self._assembled: dict[int, Integrals] = {}
        with self.clock("assembly"):
            self.pattern: Pattern = like.pattern if like else Pattern(problem.V, a, *others)
            self.load = owned_part(self._L.vector())
        self._like = like
        self._pairs: PairwiseProduct | None = None
        K = self._matrix(a, self.pattern).petsc
        self._x, self._y = (cleanup.enter_context(destroying(v)) for v in K.createVecs())
        self.fixed = problem.fixed_unknowns
        self._values = fem.Function(problem.V).x.array if problem.bcs else np.zeros(0)

    @property
    def K(self) -> Matrix:
        return self._current(self.problem.linear_integrals[0], self.pattern)

    @property
    def M(self) -> Matrix:
        return self._current(self.problem.storage, self._mass_pattern)

    @property
    def N(self) -> Matrix:
        return self._current(self.problem.weighting, self._mass_pattern)

    def follow(self, data: Snapshot) -> bool:
        """Take the present data. Returns whether a matrix has changed."""
        before, self.data, count = self.data, data, len(self._assembled)
        self._assembled = {
            key: each
            for key, each in self._assembled.items()
            if not data.differs(before, each.form)
        }
        if data.differs(before, self._L.form):
            with self.clock("assembly"):
                self.load = owned_part(self._L.vector())
        if self._pairs and data.differs(before, self.problem.linear_forms[0]):
            self._pairs.follow(self.K.petsc)
        return len(self._assembled) < count

    def forget(self) -> None:
        """Note that the matrices' values were overwritten."""
        self._assembled.clear()

    @property
    def is_pairwise(self) -> bool:
        return self._pairs is not None

    def take_pairs(self) -> None:
        """Let ``transport`` conserve mass exactly from now on, at a few times the cost."""
        with self.clock("assembly"):
            self._pairs = PairwiseProduct(self.problem, self.K.petsc)

    def transport(self, u: NDArray) -> NDArray:
        """Ku."""
        return self._pairs.times(u) if self._pairs else self.times(self.K, u)

    def times(self, matrix: Matrix, x: NDArray, transposed: bool = False) -> NDArray:
        """One of the matrices, or its transpose, times x."""
        product = matrix.petsc.multTranspose if transposed else matrix.petsc.mult
        return applied(product, x, (self._x, self._y))

    def fixed_values(self) -> NDArray:
        """What the strong conditions ask for."""
        for bc in self.problem.bcs:
            bc.set(self._values)
        return self._values[self.fixed]

    def walls(self) -> list[tuple[NDArray, bool]]:
        """For each Dirichlet or Robin part, the unknowns at it, and whether they are fixed."""
        problem, boundary, walls = self.problem, self.problem.data.boundary, []
        if not problem.nonlinear_forms[0].empty():  # K is then only a part of those fluxes
            return []
        for part in (part for part in boundary.all_parts if part.kind.holds_u):
            marks = fem.Function(problem.V).x
            marks.array[problem.V.dofmap.list[problem.sampler.faces(part.facets)[0]]] = 1
            near = np.flatnonzero(owned_part(summed(marks)))
            strong = anywhere(self.comm, problem.fixed[boundary.marks == part.tag].any())
            walls.append((np.intersect1d(near, self.fixed) if strong else near, strong))
        return walls

    @cached_property
    def _mass_pattern(self) -> Pattern:
        if self._like:
            return self._like._mass_pattern
        with self.clock("assembly"):
            return self.pattern if self.problem.scheme.continuous else Pattern(self.problem.V)

    def _matrix(self, form: Integrals, pattern: Pattern) -> Matrix:
        if id(form) not in self._matrices:
            with self.clock("assembly"):
                self._matrices[id(form)] = made = Matrix(pattern)
            self._cleanup.callback(made.petsc.destroy)
        return self._matrices[id(form)]

    def _current(self, form: Integrals, pattern: Pattern) -> Matrix:
        if id(form) not in self._assembled:
            with self.clock("assembly"):
                self._matrix(form, pattern).assemble(form)
            self._assembled[id(form)] = form
        return self._matrices[id(form)]
