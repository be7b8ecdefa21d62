"""Multigrid by smoothed aggregation, with threshold factors as its smoother.

Aggregates suit neither the unknowns of a DG cell nor those of a higher degree well. Where diffusion
dominates, the first coarse level of such a space is the continuous functions of degree one, and the
factors remove what those cannot hold.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.coarse.aggregation import smoothed_aggregates
from cdmsgfem.preconditioner.coarse.subspaces import Subspace
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.base import Method, Operator
from cdmsgfem.preconditioner.methods.boomeramg import BoomerAmg
from cdmsgfem.preconditioner.methods.coarse_solver import coarsest_size, for_coarsest_level
from cdmsgfem.preconditioner.methods.schur import Schur
from cdmsgfem.preconditioner.methods.schwarz import Schwarz
from cdmsgfem.preconditioner.settings import Factoring, Settings
from cdmsgfem.preconditioner.sparse.block_lu import Dropping
from cdmsgfem.runtime.parallel import destroying

SUBSPACES = {"linear": "multigrid on the linear elements", "aggregates": "multigrid on aggregates"}


class Multigrid(Method):
    """x = P V Pᵀ r, then x += S (r − Bx), for a coarse solver V and a ``smoother`` S.

    V is such a cycle again, which also smooths beforehand, since that is cheap there. A smoother
    that it is given is ready for the first update. A coarse level knows the ``finest`` matrix.
    """

    def __init__(
        self, context: Context, smoother: Method | None = None, finest: PETSc.Mat | None = None
    ) -> None:
        super().__init__(context)
        self.smoother, self._is_ready, self._finest = smoother, smoother is not None, finest
        self._operator: Operator | None = None
        self._cleanup = ExitStack()

    def _update(self, operator: Operator, settings: Settings) -> None:
        if not self._is_ready:
            kind = Schur if settings.smoother == "schur" else Schwarz
            self.smoother = self.smoother or kind(self.context)
            self.smoother.update(operator, settings.smoothing())
        assert self.smoother is not None
        self._is_ready, self.tolerance = False, self.smoother.tolerance
        operator.release_rows()
        if operator is not self._operator:  # else only the smoother has changed
            self._release()
            with self.context.clock("multigrid"):
                self._coarsen(operator, settings)
            self._operator, self.subdomains = operator, operator.matrix.comm.size

    def apply(self, r: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        assert self._operator is not None and self.smoother is not None
        steps = [self._correct, self.smoother.apply]
        steps = steps if self._finest is None else [self.smoother.apply, *steps]
        first, *others = steps[::-1] if transposed else steps
        first(r, x, transposed)
        for step in others:
            self._operator.product()(x, self._residual, transposed, subtracted_from=r)
            step(self._residual, self._correction, transposed)
            x += self._correction

    def __str__(self) -> str:
        by_hypre = " and BoomerAMG" * isinstance(self._coarse, BoomerAmg)
        return f"{SUBSPACES[self._subspace]}{by_hypre}, smoothed by {self.smoother}"

    def view(self, viewer: PETSc.Viewer) -> None:
        assert self.smoother is not None
        self.smoother.view(viewer)
        viewer.printfASCII(f"next level: {self.coarse_dimension} unknowns\n")
        self._coarse.view(viewer)

    def destroy(self) -> None:
        self._release()
        if self.smoother:
            self.smoother.destroy()

    def _correct(self, r: np.ndarray, x: np.ndarray, transposed: bool) -> None:
        space = self._space
        space.restrict(r)
        self._coarse.apply(space.load, space.solution, transposed)
        if self._subspace == "aggregates":
            space.solution *= tuning.OVERCORRECTION
        space.prolong(x)

    def _coarsen(self, operator: Operator, settings: Settings) -> None:
        def kept(item: Any) -> Any:
            return self._cleanup.enter_context(destroying(item))

        fine, geometry = operator.matrix, self.context.geometry
        if settings.subspace == "linear" and geometry:
            self._subspace, P = "linear", geometry.prolongation()
        else:
            size = (
                tuning.SMALLEST_OF_NODES if operator.block_size > 1 else tuning.SMALLEST_AGGREGATE
            )
            self._subspace, P = "aggregates", smoothed_aggregates(fine, operator.species, size)
        self._space = kept(Subspace(fine, P, self._subspace == "linear"))
        self._residual, self._correction = np.empty((2, fine.getLocalSize()[0]))
        operator.product()

        coarse, finest = Operator(self._space.matrix, 1, None, P.species), self._finest or fine
        self.coarse_dimension = size = coarse.matrix.getSize()[0]
        if self._finest is None and self.context.has_options("amg_"):
            self._coarse: Method = kept(BoomerAmg(self.context))
        elif size <= coarsest_size(fine.comm.size) or size > tuning.STALLED * fine.getSize()[0]:
            self._coarse = kept(for_coarsest_level(coarse.matrix, finest))
            return
        else:  # with a clock of its own, so that all its time counts as multigrid's
            self._coarse = kept(Multigrid(Context(prefix=self.context.prefix), finest=finest))
        dropping = Dropping(tuning.SMOOTHER_TOLERANCE, single=True, aim=tuning.COARSE_WORK)
        factoring = Factoring(dropping, "rcm", tuning.TILE_UNKNOWNS)
        layout = replace(settings.layout, partition="graph")
        self._coarse.update(coarse, replace(settings, layout=layout, factoring=factoring))

    def _release(self) -> None:
        self._operator = None
        self._cleanup.close()
