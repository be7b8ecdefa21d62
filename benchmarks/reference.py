"""The exact solution of an assembled system, and what rounding costs a direct solve of it."""

from __future__ import annotations

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from cdmsgfem.runtime.parallel import destroying

COMM = MPI.COMM_WORLD


class Reference:
    """MUMPS's solution, refined with residuals in extended precision.

    ``rounding`` is the error of one that is refined in double precision, as a user's would be.
    """

    def __init__(self, A: PETSc.Mat, b: np.ndarray, species: list[np.ndarray]) -> None:
        self._species = species
        starts, columns, values = A.getValuesCSR()
        rows = sp.csr_array((values, columns, starts), (len(b), A.getSize()[1]))
        with ExitStack() as cleanup:
            ksp = cleanup.enter_context(destroying(PETSc.KSP().create(COMM)))
            x, r = (cleanup.enter_context(destroying(vector)) for vector in A.createVecs())
            ksp.setOperators(A)
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorSolverType("mumps")
            ksp.getPC().setFactorSetUpSolverType()
            with destroying(ksp.getPC().getFactorMatrix()) as factors:
                factors.setMumpsIcntl(14, 1000)
                factors.setMumpsIcntl(7, 5)

            def refined(u: np.ndarray, steps: int) -> list[np.ndarray]:
                matrix, iterates = rows.astype(u.dtype), []
                for _ in range(steps):
                    r.array_w[:] = b - matrix @ np.concatenate(COMM.allgather(u))
                    ksp.solve(r, x)
                    iterates.append(u := u + x.array_r)
                if ksp.getConvergedReason() < 0:
                    raise ArithmeticError("MUMPS failed, so there is no reference")
                return iterates

            direct = refined(np.zeros(len(b)), 4)
            self.exact = refined(direct[-1].astype(np.longdouble), 4)[-1]
        self.rounding = max(map(self.error, direct[-2:]))

    def error(self, u: np.ndarray) -> float:
        """The largest error of a species, over its range."""
        ratios = []
        for rows in self._species:
            exact = self.exact[rows]
            width = _largest(exact) + _largest(-exact)
            ratios.append(_largest(np.abs(u[rows] - exact)) / width)
        return max(ratios)


def assembled(a, L, bcs: list) -> tuple[PETSc.Mat, np.ndarray]:
    """The matrix and the owned entries of the right-hand side, by DOLFINx alone."""
    a, L = fem.form(a), fem.form(L)
    A = petsc.assemble_matrix(a, bcs=bcs)
    A.assemble()
    with destroying(petsc.assemble_vector(L)) as b:
        petsc.apply_lifting(b, [a], bcs=[bcs])
        b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, bcs)
        return A, b.array_r.copy()


def fields(V: fem.FunctionSpace) -> list[np.ndarray]:
    """The owned unknowns of each scalar field."""
    if count := V.element.num_sub_elements:
        return [rows for k in range(count) for rows in fields(V.sub(k))]
    unknowns = np.unique(V.dofmap.list)
    return [unknowns[unknowns < V.dofmap.index_map.size_local * V.dofmap.index_map_bs]]


def _largest(values: np.ndarray) -> float:
    return max(COMM.allgather(np.nan_to_num(values, nan=np.inf).max(initial=-np.inf)))
