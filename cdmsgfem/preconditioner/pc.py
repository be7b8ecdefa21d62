"""The preconditioner as a PETSc Python PC."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.options import Options
from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.methods.msgfem import TwoLevelSchwarz
from cdmsgfem.preconditioner.methods.petsc_pc import PetscPC
from cdmsgfem.preconditioner.strategy.monitor import RateMonitor
from cdmsgfem.preconditioner.strategy.strategy import Strategy
from cdmsgfem.runtime.threads import single_threaded

TRIAL_REDUCTION = 1e-4
TRIAL_ITERATIONS = 60


class MSGFEM:
    """``-pc_type python -pc_python_type cdmsgfem.MSGFEM``. It needs only the matrix.

    The preconditioner is a fixed linear operator during a solve, so any Krylov method for
    non-symmetric systems may use it. Its set-up ends with a short trial solve, which tells whether
    the threshold must tighten, and whether the coarse basis of an earlier matrix still serves.
    """

    def __init__(self, options: Options | None = None) -> None:
        if not isinstance(options, Options | None):
            raise InputError(f"options must be a cdmsgfem.Options, not {type(options).__name__}.")
        self.options = options or Options()
        self._context = Context()
        self._entries: dict[str, str | None] = {}
        self._strategy: Strategy | None = None

    @property
    def subdomains(self) -> int:
        """The number of subdomains; 0 before the set-up."""
        return self._method.subdomains if self._method else 0

    @property
    def coarse_dimension(self) -> int:
        """The number of coarse vectors; 0 before the set-up."""
        return self._method.coarse_dimension if self._method else 0

    def __str__(self) -> str:
        return str(self._method or "not set up")

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = (pc.getOptionsPrefix() or "") + "pc_msgfem_"
        # DOLFINx clears its options at once, long before the inner solvers exist: keep a copy.
        entries = self._entries | database.under(prefix)
        options = database.overridden(self.options, entries)
        if options != self.options or entries != self._entries:
            self.reset(pc)
        self.options, self._entries = options, entries

    def setUp(self, pc: PETSc.PC) -> None:
        self._context.prefix = (pc.getOptionsPrefix() or "") + "pc_msgfem_"
        with self._building():
            self._set_matrix(pc.getOperators()[1])

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        with single_threaded():
            self._ready(pc).apply(r, x)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        with single_threaded():
            self._ready(pc).apply_transpose(r, x)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.printfASCII(f"MS-GFEM: {self}\n")
        viewer.printfASCII(
            f"subdomains {self.subdomains}, coarse dimension {self.coarse_dimension}\n"
        )
        if self._method:
            self._method.view_details(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        if self._strategy:
            self._strategy.destroy()
        self._strategy = None

    def destroy(self, pc: PETSc.PC) -> None:
        self.reset(pc)

    @property
    def _method(self) -> TwoLevelSchwarz | PetscPC | None:
        return self._strategy.method if self._strategy else None

    def _ready(self, pc: PETSc.PC) -> TwoLevelSchwarz | PetscPC:
        if self._method is None:  # new options have undone the set-up
            self.setUp(pc)
        assert self._method is not None
        return self._method

    @contextmanager
    def _building(self) -> Iterator[None]:
        with database.lent(self._context.prefix, self._entries), single_threaded():
            yield

    def _set_matrix(self, matrix: PETSc.Mat) -> None:
        self._strategy = self._strategy or Strategy(self.options, self._context, False)
        if self._strategy.set_matrix(matrix) and self.options.coarse_space == "spectral":
            while _trial_is_slow(matrix, self._strategy) and self._strategy.strengthen():
                pass


class _Bare:
    def __init__(self, method: TwoLevelSchwarz | PetscPC | None) -> None:
        self._method = method

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._method is not None
        self._method.apply(r, x)


def _trial_is_slow(matrix: PETSc.Mat, strategy: Strategy) -> bool:
    """Solve for a rough, positive source, which excites slow and fast modes alike."""
    ksp = PETSc.KSP().create(matrix.comm)
    x, b = matrix.createVecs()
    try:
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(TRIAL_ITERATIONS)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=TRIAL_REDUCTION, atol=0.0, max_it=TRIAL_ITERATIONS)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Bare(strategy.method))
        noise = np.random.default_rng(matrix.comm.rank).random(b.getLocalSize())
        b.array_w[:] = noise * ~strategy.statistics.fixed()
        if matrix.getNullSpace():
            matrix.getNullSpace().remove(b)

        digits = -math.log10(TRIAL_REDUCTION)
        monitor = RateMonitor(ksp)
        monitor.start(strategy.budget(digits))
        ksp.solve(b, x)
        strategy.record(ksp.getIterationNumber(), digits)
        return monitor.slow
    finally:
        for item in (ksp, x, b):
            item.destroy()
