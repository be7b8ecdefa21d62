"""A goal's value that is far more exact than a solution's, so that the difference is its error.

It starts as the value at one degree more. That is enough where the mesh resolves the data and the
solution. Elsewhere the mesh of the higher degree is refined: first where the data are rough, and
then by the indicators, until the value has settled. All is collective.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.data.sampling import Sampler
from cdmsgfem.data.values import inputs_of
from cdmsgfem.forms.boundary import CONDITIONS
from cdmsgfem.goals.enriched import Enriched, enriched
from cdmsgfem.goals.lagrangian import Goals
from cdmsgfem.goals.restating import Stated, restated, species_of, with_flows
from cdmsgfem.goals.roughness import Roughness
from cdmsgfem.goals.settings import Settings
from cdmsgfem.goals.sizes import cells_after, cells_of, fits_in_memory, unknowns_per_cell
from cdmsgfem.meshes import Domain
from cdmsgfem.meshes.children import bisected, halved, triangulated
from cdmsgfem.meshes.refinement import divided
from cdmsgfem.problem.reactive_transport import ReactiveTransport
from cdmsgfem.runtime.parallel import anywhere

CHEAP = 100_000  # the unknowns up to which any reference may grow
GROWTH = 4.0  # and beyond that, the factor by which it may
SMALL = 10_000  # the unknowns up to which a first value is always checked by a second
ACCURATE = 0.01  # of the value: an error and a spread within which a first value is not checked
SETTLED = 0.2  # the change from one value to the next, over the error
FALLING = 0.8  # that change over the one before; a goal that is infinite keeps it at one
SPREAD = 1.0  # the sum of the indicators over the error, below which the higher degree is trusted
BULK = 0.9, 0.7, 0.5  # the share of the indicators' sum to refine: the first that is affordable
DATA_LEVELS = 6  # of refinement by the data alone
MAX_LEVELS = 14
ROUNDING = 1e-10  # of the goal's scale
AT_POINTS = ("point_sources", "wells")  # the arguments that have no values in between
BY_RATIO = ("diffusion", "solubility")  # those whose least values matter as much as their greatest


class Reference(NamedTuple):
    """The ``value``, and whether it ``is_settled`` or has only been refined as far as allowed."""

    value: float
    is_settled: bool


class Estimator:
    """For the ``goals`` of a solution with the fields ``u``, which has the ``value``."""

    def __init__(
        self,
        stated: Stated,
        settings: Settings,
        goals: Goals,
        u: Sequence[fem.Function],
        value: float,
    ) -> None:
        self._stated, self._settings, self._goals = stated, settings, goals
        self._u, self.value, self._comm = u, value, stated.mesh.comm
        # Only the cells of a grid conduct along a raster's partings, so it has to stay one.
        problems = [pde for each in with_flows(stated) for pde in species_of(each)]
        inputs = [x for pde in problems for A in pde.data.diffusion.symbolic for x in inputs_of(A)]
        self.keeps_grid = any(getattr(each, "has_partings", False) for each in inputs)

    def on_own_mesh(self) -> Enriched:
        """The higher degree alone."""
        return self._on(self._stated.domain, self._u)

    def rough_cells(self, domain: Domain) -> NDArray:
        """Which owned cells of this domain, or of a finer one, have rough data."""
        roughness = Roughness(domain, Sampler(domain.mesh))
        for stated in with_flows(self._stated):
            for name, value in (x for pde in species_of(stated) for x in pde.data.given.items()):
                if name not in AT_POINTS:
                    roughness.add(value, name in CONDITIONS, name in BY_RATIO)
            if isinstance(stated, ReactiveTransport):
                roughness.add([stated.terms, stated._locators])
        for k, goal in self._goals.items():
            in_cells, on_faces = goal._shapes(self._u[k])
            roughness.add(in_cells)
            roughness.add(on_faces, on_faces=True)
        return roughness.marks

    def reference(self, first: Enriched | None = None, negligible: float = 0.0) -> Reference:
        """From the ``first`` value on the solution's mesh, if that is known.

        An error need not be known better than one that is ``negligible``.
        """
        domain, has_seen_data = self._resolving_data()
        if first is None or domain is not self._stated.domain:
            first = self._on(domain, self._u)
        last, changes = first, list[float]()
        while True:
            error = max(abs(last.value - self.value), negligible, ROUNDING * last.scale)
            small = max(ACCURATE * abs(last.value), negligible)
            change = changes[-1] if changes else SETTLED * last.spread
            is_falling = change <= max(FALLING * min(changes[-2:-1], default=math.inf), error / 50)
            if changes:
                is_done = change <= SETTLED * error and last.spread <= SPREAD * error and is_falling
            else:
                is_done = last.unknowns > SMALL and max(error, last.spread) <= small
            if is_done or len(changes) == MAX_LEVELS:
                break
            choices = (bulk(self._comm, last.indicators, share) for share in BULK)
            marks = next((each for each in choices if self._affords(domain, each)), None)
            if marks is None:
                break
            domain = _finer(domain, marks, self.keeps_grid)
            before, last = last, self._on(domain, last.u)
            changes.append(abs(last.value - before.value))
        # Two values may agree by chance, while their cells are still far from resolved.
        is_settled = max(change, SETTLED**2 * last.spread) <= max(is_falling * error, small) / 2
        return Reference(last.value, has_seen_data and is_settled)

    def _resolving_data(self) -> tuple[Domain, bool]:
        """The domain, refined where its data are rough; and whether that could be done at all."""
        domain = self._stated.domain
        for level in range(DATA_LEVELS):
            if not anywhere(self._comm, (rough := self.rough_cells(domain)).any()):
                break
            # The first level is due at any cost, and the others leave room for the indicators.
            if not self._affords(domain, rough, 0.5 if level else math.inf):
                return domain, level > 0
            domain = _finer(domain, rough, self.keeps_grid)
        return domain, True

    def _affords(self, domain: Domain, marks: NDArray, share: float = 1.0) -> bool:
        """Whether a refinement stays within the memory, and within a share of the size allowed."""
        V, mesh, fields = self._u[0].function_space, domain.mesh, len(self._u)
        cell, cheap = mesh.topology.cell_name(), CHEAP / unknowns_per_cell(V, fields)
        cells = cells_after(mesh, marks, all_over=self.keeps_grid or cell == "hexahedron")
        allowed = share * max(cheap, GROWTH * cells_of(V.mesh))
        return cells <= allowed and fits_in_memory(V, fields, cells)

    def _on(self, domain: Domain, guess: Sequence[fem.Function]) -> Enriched:
        stated = restated(self._stated, domain, is_enriched=True)
        return enriched(stated, self._settings, self._goals, guess)


def bulk(comm: MPI.Comm, indicators: NDArray, share: float) -> NDArray:
    """Dörfler's marking: about the fewest cells that have a share of the indicators' sum."""
    largest = comm.allreduce(indicators.max(initial=0.0), op=MPI.MAX)
    if not largest > 0:
        return np.ones(len(indicators), dtype=bool)
    # Eight classes to each factor of two spare the ranks a sort, and treat equal cells alike.
    classes = (-8 * np.log2((indicators / largest).clip(2.0**-60)) + 1e-3).astype(int)
    sums = np.cumsum(comm.allreduce(np.bincount(classes, indicators, 8 * 60 + 1)))
    return classes <= np.searchsorted(sums, share * sums[-1])


def _finer(domain: Domain, marks: NDArray, all_over: bool) -> Domain:
    """Quadrilaterals become triangles first, so that the refinement can stay local."""
    mesh, cells = domain.mesh, np.flatnonzero(marks | all_over)
    if mesh.topology.cell_name() == "quadrilateral" and not all_over:
        domain, arrivals = divided(domain, children := triangulated(mesh), {})
        mesh, cells = domain.mesh, np.flatnonzero(arrivals(marks[children.parents]))
    return divided(
        domain, bisected(mesh, cells) if mesh.ufl_cell().is_simplex else halved(mesh), {}
    )[0]
