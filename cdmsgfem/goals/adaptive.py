"""Solve, estimate, mark and refine, until a goal's error is within a tolerance."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.goals.enriched import Enriched
from cdmsgfem.goals.origin import Targets, quietly
from cdmsgfem.goals.reference import Estimator, bulk
from cdmsgfem.goals.restating import Stated, restated
from cdmsgfem.goals.sizes import cells_after, fits_in_memory
from cdmsgfem.report import MeshRecord
from cdmsgfem.results.solution import ask
from cdmsgfem.runtime.parallel import anywhere, warn

SAFETY = 0.7  # the share of the tolerance that the estimate may take
BULK = 0.4, 0.85  # the range of the share of the indicators' sum that is refined
SKEWED = ("triangle", "tetrahedron")
STEADY_GROWTH = 12  # meshes in a row that change the value alike, as a logarithm does
MAX_MESHES = 60
MAX_FAILURES = 2  # in a row, of the estimate's solve on a mesh that is too coarse for it
ROUNDING = 1e-13  # of a goal's scale: a value as small as this is zero
NOISE, PATIENCE = 1e-4, 3  # so is one below this share that is lost in its error on so many meshes


class Step(NamedTuple):
    """A ``solution``, and the ``targets`` of the goal in it."""

    solution: Any
    targets: Targets


class OutOfRoom(Exception):
    """No finer mesh can be solved. The message says why."""


class Adaptation:
    """``step`` is the last solution, and ``records`` lists all so far. All is collective."""

    def __init__(self, solve: Callable[[Stated, Any], Step], tolerance: float) -> None:
        self._solve, self._tolerance = solve, tolerance
        self.records: list[MeshRecord] = []
        self._failures = self._zeros = 0
        self._last_value = math.inf

    def run(self, stated: Stated, guess: Any) -> None:
        """Refine until the tolerance is met, or raise OutOfRoom."""
        self._comm, domain = stated.mesh.comm, stated.domain
        caught = self._solved(stated, guess)
        try:
            while (marks := self._marks()) is not None:
                if len(self.records) == MAX_MESHES:
                    raise OutOfRoom(f"{MAX_MESHES} meshes were not enough.")
                self._require_convergence()
                self._require_room(marks)
                try:
                    domain = domain.refine(marks)
                    with quietly():
                        finer = restated(stated, domain)
                    caught = self._solved(finer, self.step.solution)
                except (InputError, MemoryError) as error:
                    raise OutOfRoom(
                        f"On the next mesh: {str(error) or 'the memory ran out.'}"
                    ) from None
        finally:
            for message in self._comm.bcast(caught):  # only the last mesh's still hold
                warn(self._comm, message)

    def _solved(self, stated: Stated, guess: Any) -> list[str]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            self.step = self._solve(stated, guess)
        return [str(each.message) for each in caught if each.category is UserWarning]

    def _marks(self) -> NDArray | None:
        """The owned cells to refine, or None if the present solution will do."""
        solution, targets = self.step
        mesh = targets[0][0].u.function_space.mesh
        estimator, cells = ask("estimator", targets), mesh.topology.index_map(mesh.topology.dim)
        self.records.append(
            MeshRecord(cells.size_global, solution.report.unknowns, estimator.value, np.nan)
        )
        try:
            with quietly():
                marks = self._judged(estimator, estimator.on_own_mesh())
        except MemoryError:
            raise OutOfRoom("The memory ran out while its error was estimated.") from None
        except InputError as error:
            if len(self.records) == 1 or self._zeros == PATIENCE:
                raise
            raise OutOfRoom(f"While its error was estimated: {error}") from None
        except ConvergenceError as error:
            self._failures += 1
            if self._failures > MAX_FAILURES:
                raise OutOfRoom(f"The solves that estimate the error fail. {error}") from None
            return np.ones(cells.size_local, dtype=bool)
        self._failures = 0
        return None if marks is None else marks | estimator.keeps_grid

    def _judged(self, estimator: Estimator, first: Enriched) -> NDArray | None:
        error = own_error = first.value - estimator.value
        self._refuse_zero(estimator.value, first)
        allowed = SAFETY * self._tolerance * min(abs(estimator.value), abs(first.value))
        is_checked = is_settled = abs(error) <= allowed
        if is_checked:
            value, is_settled = estimator.reference(first, allowed)
            error = value - estimator.value
        self.records[-1] = replace(self.records[-1], error=error)
        if is_settled and abs(error) <= allowed:
            return None
        # Refinement takes about three quarters of a cell's error.
        wanted = 1.6 * (1 - allowed / max(abs(error), first.spread / 2, allowed))
        marks = bulk(self._comm, first.indicators, float(np.clip(wanted, *BULK)))
        if abs(error - own_error) > allowed / 2 or first.spread < abs(error) / 4:
            # The indicators do not explain the error, so the data's own may be to blame.
            rough = estimator.rough_cells(first.stated.domain)
            if anywhere(self._comm, rough.any()):
                return marks | rough
            return marks | (first.spread < abs(own_error) / 4)
        return marks

    def _refuse_zero(self, value: float, first: Enriched) -> None:
        size, error = max(abs(value), abs(first.value)), abs(first.value - value)
        # A small value that is not zero is known at the higher degree long before the lower.
        doubt, self._last_value = 2 * abs(first.value - self._last_value), first.value
        is_lost = size <= NOISE * first.scale and abs(first.value) <= min(doubt, 2 * error)
        self._zeros = PATIENCE if size <= ROUNDING * first.scale else (self._zeros + 1) * is_lost
        if self._zeros == PATIENCE:
            raise InputError(
                f"The goal's value is zero, to within {max(size, ROUNDING * first.scale):.1g}, so "
                "no error is a small share of it. Choose a goal that does not vanish, or judge "
                "the error itself by mesh_error."
            )

    def _require_convergence(self) -> None:
        steps = np.diff([record.value for record in self.records[-1 - STEADY_GROWTH :]])
        if len(steps) == STEADY_GROWTH and np.ptp(steps) < np.abs(steps).min() / 4:
            raise OutOfRoom(
                f"Each of the last {STEADY_GROWTH} meshes has added about {steps.mean():.2g} to "
                "it. So it is probably infinite, as u is at a point source, and an outflow at a "
                "jump of the Dirichlet data."
            )
        problem = self.step.targets[0][0].terms.problem
        is_two_point = problem.scheme.two_point or (
            problem.fluid and problem.fluid.problem.scheme.two_point
        )
        if is_two_point and problem.mesh.topology.cell_name() in SKEWED:
            raise InputError(
                'The goal is not within the tolerance, and scheme="ccfv" does not converge on '
                'refined triangles or tetrahedra, whose faces are skewed. Use scheme="dg".'
            )

    def _require_room(self, marks: NDArray) -> None:
        """The estimate on the next mesh takes the most memory."""
        solution, targets = self.step
        V = targets[0][0].u.function_space
        fields = solution.report.unknowns // V.dofmap.index_map.size_global
        cells = cells_after(V.mesh, marks, all_over=not V.mesh.ufl_cell().is_simplex)
        if not fits_in_memory(V, fields, cells):
            raise OutOfRoom(
                f"The memory cannot hold the next mesh, of about {cells:,} cells. Raise the "
                "tolerance or the degree, or use more machines."
            )
