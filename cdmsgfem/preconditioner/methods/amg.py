"""Multigrid: a correction from a coarser subspace, and then a step of threshold factors.

BoomerAMG coarsens neither the unknowns of a DG cell nor those of a higher degree well. Its cycle is
then for PᵀBP, where P interpolates from the continuous functions of degree one, and the factors
remove what those cannot hold. Factors smooth so well that P may also be the constants on
aggregates, with exact coarse factors. That costs a fraction of BoomerAMG, and suits any velocity.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.coarse.subspaces import Subspace, constants_on_aggregates
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.geometry import Prolongation
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.methods.coarse_solver import for_aggregates
from cdmsgfem.preconditioner.methods.schur import Schur
from cdmsgfem.preconditioner.methods.schwarz import Schwarz
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.kernels import without_subnormals
from cdmsgfem.runtime.parallel import collective, comm_of, destroying

SUBSPACES = {
    "whole": "algebraic multigrid by BoomerAMG",
    "linear": "algebraic multigrid by BoomerAMG on the linear elements",
    "aggregates": "multigrid on aggregates",
}


def has_hypre() -> bool:
    """Whether this PETSc can run BoomerAMG."""
    return PETSc.Sys.hasExternalPackage("hypre")


class Multigrid(Method):
    """x = P V Pᵀ r, then x += S (r − Bx), for a coarse solver V and a ``smoother`` S.

    A smoother that it is given is ready for the first update.
    """

    def __init__(self, context: Context, smoother: Method | None = None) -> None:
        super().__init__(context)
        self.smoother, self._is_ready = smoother, smoother is not None
        self._operator: Operator | None = None
        self._cleanup = ExitStack()

    def _update(self, operator: Operator, settings: Settings) -> None:
        if settings.smoother and not self._is_ready:
            kind = Schur if settings.smoother == "schur" else Schwarz
            self.smoother = self.smoother or kind(self.context)
            self.smoother.update(operator, settings.smoothing())
        self._is_ready, self.effort = False, self.smoother.effort if self.smoother else None
        operator.release_rows()
        if operator is not self._operator:  # else only the smoother has changed
            self._release()
            with self.context.clock("multigrid"):
                self._coarsen(operator, settings)
            self._operator, self.subdomains = operator, operator.matrix.comm.size

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.smoother is None:
            self._cycle.apply(r, x)
            return
        space = self._space
        space.restrict(r.array_r)
        self._cycle.apply(space.load, space.solution)
        with r.copy(self._left) as left:
            correction = space.prolong(left)
        self.smoother.apply(self._left, x)
        x.array[:] += correction

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.smoother is None:
            self._cycle.apply_transpose(r, x)
            return
        space = self._space
        self.smoother.apply_transpose(r, x)
        space.restrict(r.array_r, less=x.array_r)
        self._cycle.apply_transpose(space.load, space.solution)
        x.array[:] += space.prolong()

    def __str__(self) -> str:
        return SUBSPACES[self._subspace] + f", smoothed by {self.smoother}" * bool(self.smoother)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.smoother:
            self.smoother.view(viewer)
        self._cycle.view(viewer)

    def destroy(self) -> None:
        self._release()
        if self.smoother:
            self.smoother.destroy()

    def _coarsen(self, operator: Operator, settings: Settings) -> None:
        def kept(item: Any) -> Any:
            return self._cleanup.enter_context(destroying(item))

        self._subspace, matrix = settings.subspace, operator.matrix
        if self.smoother:
            self._space = kept(Subspace(matrix, self._prolongation(operator, settings)))
            with collective(comm_of(matrix)):
                self._left = kept(matrix.createVecLeft())
            matrix = self._space.matrix
            self.coarse_dimension = matrix.getSize()[0] * (settings.subspace != "whole")
        if settings.subspace == "aggregates":
            matrix.scale(1 / tuning.OVERCORRECTION)
            self._cycle: Method = kept(for_aggregates(matrix, operator.matrix))
        else:
            self._cycle = kept(_BoomerAmg(self.context))
            self._cycle.update(Operator(matrix, 1, None), settings)

    def _prolongation(self, operator: Operator, settings: Settings) -> Prolongation:
        if settings.subspace == "aggregates":
            return constants_on_aggregates(operator.matrix, operator.species, settings.aggregate)
        if settings.subspace == "linear" and self.context.geometry:
            return self.context.geometry.prolongation()
        names = np.arange(*operator.matrix.getOwnershipRange())
        species = 1 if operator.species is None else operator.block_size
        return Prolongation(sp.eye_array(len(names), format="csr"), names, len(names), species)

    def _release(self) -> None:
        self._operator = None
        self._cleanup.close()


class _BoomerAmg(Method):
    """A V-cycle, which coarsens several species one by one. The user's options under
    ``pc_msgfem_amg_`` override ours.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._cycles: list[PETSc.PC] = []
        self._prefix = context.prefix + "amg_"

    def _update(self, operator: Operator, settings: Settings) -> None:
        self._set_up(operator.matrix)
        self._given = database.under(self._prefix)

    def apply(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._cycles[0].apply(r, x)

    def apply_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """With a cycle for Bᵀ. hypre's own transposed one would fall back on Jacobi's smoother."""
        if len(self._cycles) == 1:
            with (
                destroying(self._cycles[0].getOperators()[1].transpose(PETSc.Mat())) as flipped,
                database.lent(self._prefix, self._given),
            ):
                self._set_up(flipped)
        self._cycles[1].apply(r, x)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._cycles[0].view(viewer)

    def destroy(self) -> None:
        while self._cycles:
            self._cycles.pop().destroy()

    def _set_up(self, matrix: PETSc.Mat) -> None:
        ours = {f"pc_hypre_boomeramg_{name}": value for name, value in tuning.BOOMERAMG.items()}
        given = database.names(self._prefix)
        unset = {name: value for name, value in ours.items() if name.lower() not in given}
        with (
            self.context.clock("multigrid"),
            database.lent(self._prefix, unset),
            without_subnormals(),
            collective(comm_of(matrix)),
        ):
            self._cycles.append(pc := PETSc.PC().create(matrix.comm))
            pc.setOptionsPrefix(self._prefix)
            pc.setOperators(matrix)
            pc.setType("hypre")
            pc.setFromOptions()
            pc.setUp()
        # Left alone, PETSc would set it up again whenever the matrix has changed.
        pc.setReusePreconditioner(True)
