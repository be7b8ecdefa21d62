"""A product with K in which rounding neither makes nor destroys mass.

    (Ku)ᵢ = Σⱼ (Kᵢⱼuⱼ − Kⱼᵢuᵢ) + κᵢuᵢ,    κᵢ = a(φᵢ, 1)

Each term of the sum is a flux from one unknown to another, and both see the same number. The
column sums κ are assembled from the terms that take mass away, so that those which cancel leave no
rounding in them. In a plain product that rounding is a source of ε|K||u|, which long steps add up.
"""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.integrals import integrals
from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.runtime.exchange import Request, ownership
from cdmsgfem.runtime.parallel import destroying


class PairwiseProduct:
    """For the matrix of a problem's form a, whose pattern is symmetric. All is collective."""

    def __init__(self, problem: DiscreteProblem, K: PETSc.Mat) -> None:
        a, comm = problem.linear_forms[0], problem.mesh.comm
        v, u = a.arguments()
        losses = ufl.replace(a, {v: fem.Constant(problem.mesh, 1.0), u: v})
        self._losses = None if losses.empty() else integrals(problem.mesh, losses)[0]
        self._start, columns, _ = K.getValuesCSR()
        names, self._columns = np.unique(columns, return_inverse=True)
        self._request = Request(comm, ownership(comm, len(self._start) - 1), names)
        self.follow(K)

    def follow(self, K: PETSc.Mat) -> None:
        """Take the present values of K and of the data."""
        self._values = K.getValuesCSR()[2]
        with destroying(K.transpose(PETSc.Mat())) as transpose:
            self._transposed = transpose.getValuesCSR()[2]
        self._sums = owned_part(self._losses.vector()) if self._losses else 0.0

    def times(self, u: NDArray) -> NDArray:
        """Ku."""
        fluxes = self._values * self._request.dense(u)[self._columns]
        fluxes -= self._transposed * np.repeat(u, np.diff(self._start))
        return np.add.reduceat(fluxes, self._start[:-1]) + self._sums * u
