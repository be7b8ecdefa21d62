"""The fluid that carries a species: its velocity, and where it is added and taken.

That of a steady solution is a Raviart-Thomas field, which suits any scheme and degree. That of a
species is written in its head, with the fluxes of its own scheme, so that UFL differentiates it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.data.boundary import Part
from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.data.formula import Formula
from cdmsgfem.data.point_sources import Deltas
from cdmsgfem.data.sampling import set_cells
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.traces import tag_marks
from cdmsgfem.data.values import is_timed
from cdmsgfem.forms import flow as forms
from cdmsgfem.forms import terms
from cdmsgfem.forms.interfaces import Contact
from cdmsgfem.meshes.geometry import cell_measures
from cdmsgfem.problem.flow import Injected

if TYPE_CHECKING:
    from cdmsgfem.discrete.problem import DiscreteProblem

OFFSET = 2**28  # of the tags of the flow's faces, in the forms of a species that it carries
FLUSHING = 1e-10  # of the fastest exchange: so slowly the still water of a fixed region is renewed
SLOWEST = 1e-30  # and at this rate, if its velocity is exactly zero


class SteadyFlow(NamedTuple):
    """A solved ``problem``, its ``data`` at that solve, its flux ``sigma``, its wells' ``rates``.

    ``taken`` has, by tag, what each river and fixed part takes out of each local cell.
    """

    problem: DiscreteProblem
    data: Snapshot
    sigma: fem.Function
    rates: NDArray
    taken: dict[int, NDArray]


class SpeciesFlow(NamedTuple):
    """The ``problem`` of a species, the Function of its ``head``, and its law's ``rate``."""

    problem: DiscreteProblem
    head: fem.Function
    rate: Expr | float


class Inlet(NamedTuple):
    """Fluid that is ``added`` in the cells, or that both sides of some faces lose at ``taken``.

    It has the value ``g``. The ``part`` of the flow's interfaces is None for its sources.
    """

    part: Part | None
    g: Expr
    added: Expr | None = None
    taken: tuple[Expr, Expr] | None = None


@dataclass
class Fluid:
    """The velocity ``b`` of a ``flow`` for a species of some degree. Construction is collective.

    ``reaction`` and ``source`` are its parts of c and f, and ``forms`` gives its other terms.
    ``wells`` holds the present rates of the flow's wells, and then the values that they inject.
    """

    flow: SteadyFlow | SpeciesFlow
    injected: Injected
    degree: int
    timeline: Timeline

    def __post_init__(self) -> None:
        self.problem = problem = self.flow.problem
        self._sampler, self._zero = problem.sampler, fem.Constant(problem.mesh, 0.0)
        self._parts = {p.tag: p for p in problem.data.interfaces.all_parts if p.kind is not Contact}
        self.value = cache(self._value)
        self.normal_velocities: tuple[Expr, Expr] | None = None
        self.is_free: Expr | float = 1.0
        if problem.data.interfaces.regions:
            self.is_free = self._sampler.cellwise(1.0 * (problem.data.interfaces.holders == 0))
        entering, carried, net = self._take_wells()
        if isinstance(self.flow, SteadyFlow):
            self.b, self.inlets, still = self._of_solution(self.flow, net)
        else:
            self.b, self.inlets, still = self._of_species(self.flow)
        self.reaction, self.source = entering, carried
        for inlet in self.inlets:
            if inlet.added is not None:
                added = terms.positive_part(inlet.added)
                self.reaction, self.source = self.reaction + added, self.source + added * inlet.g
        # Nothing else would give u a steady value in a lake through which no fluid passes.
        for tag in problem.data.interfaces.regions.keys() & self._parts.keys():
            renewal = self._sampler.cellwise(still * (problem.data.interfaces.holders == tag))
            self.reaction += renewal
            self.source += renewal * self.value(self.injected.parts.get(tag))

    def forms(self, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        """(a, L) of the terms on faces that the advective form lacks."""
        if isinstance(self.flow, SteadyFlow):
            return 0, 0
        eq, scheme = self._darcy, self.problem.scheme
        pairs = [
            forms.injection(u, v, inlet.taken, inlet.g, eq.dS(inlet.part.tag))
            for inlet in self.inlets
            if inlet.part and inlet.taken
        ]
        a, L = terms.summed([(forms.lifting(u, v, self.flow.head, eq, scheme), 0), *pairs])
        if self.degree and self.normal_velocities:
            a += forms.stabilisation(u, v, self.b, self.normal_velocities, eq)
        return _retagged(a, self.problem.mesh), _retagged(L, self.problem.mesh)

    def _value(self, given: Coefficient | None) -> Expr:
        if given is None:
            return self._zero
        varies = any(isinstance(each, Formula) and not each.is_uniform for each in given.values)
        return given.expression(max(self.degree, 1) * varies, self.timeline)

    def _of_solution(self, flow: SteadyFlow, wells: Expr) -> tuple[Expr, list[Inlet], float]:
        """The sources are all of div σ that is not the wells' or a part's."""
        volumes, inlets, fastest = cell_measures(self.problem.mesh), [], 0.0
        for tag, taken in flow.taken.items():
            g, added = self.value(self.injected.parts.get(tag)), -taken / volumes
            inlets.append(Inlet(self._parts[tag], g, self._sampler.cellwise(added)))
            fastest = max(fastest, self._sampler.largest(np.abs(added)))
        rest = (
            ufl.div(flow.sigma)
            - wells
            - sum(x for inlet in inlets if (x := inlet.added) is not None)
        )
        sources = Inlet(None, self.value(self.injected.sources), rest)
        return flow.sigma, [sources, *inlets], FLUSHING * fastest or SLOWEST

    def _of_species(self, flow: SpeciesFlow) -> tuple[Expr, list[Inlet], float]:
        problem, h = self.problem, flow.head
        self._darcy = eq = replace(problem.equation, b=ufl.zero(self._sampler.dim))
        marks = cache(partial(tag_marks, self._sampler))
        across, outward = forms.normal_fluxes(h, eq, problem.scheme, marks)
        self.normal_velocities = across, self.is_free * outward
        added = self.is_free * (
            problem.source + problem.by_rates + flow.rate - problem.reaction * h
        )
        inlets = [Inlet(None, self.value(self.injected.sources), added)]
        for each in (each for each in eq.interfaces if each.tag in self._parts):
            g, taken = (
                self.injected.parts.get(each.tag),
                each.taken(h, eq, problem.scheme.wall(h, eq)),
            )
            inlets.append(Inlet(self._parts[each.tag], self.value(g), taken=taken))
        return self.is_free * eq.diffusive_flux(h), inlets, SLOWEST

    def _take_wells(self) -> tuple[Any, Any, Any]:
        """The densities Σ q⁺δ, Σ q⁺gδ and Σ qδ, with the δ of the flow's own scheme."""
        problem, sampler, values = self.problem, self._sampler, self.injected.wells
        self.deltas: Deltas | None = problem.deltas
        if (deltas := self.deltas) is None:
            return 0, 0, 0
        points, flow = problem.data.point_sources, self.flow
        given = list(flow.rates) if isinstance(flow, SteadyFlow) else points.rates
        read_rates, timed = points.reader(given, deltas.shares), any(map(is_timed, given + values))
        read_values = points.reader(values, deltas.shares)
        self.wells = fem.Constant(problem.mesh, np.full((2, len(values)), np.nan))
        self.densities = densities = [fem.Function(deltas.V) for _ in range(3)]
        self.turnover = turnover = fem.Function(sampler.space(0))
        cells, place = np.unique(points.hits.cells, return_inverse=True)

        def fill(t: float) -> None:
            self.wells.value[:] = rates, injected = read_rates(t), read_values(t)
            weights = rates.clip(0), rates.clip(0) * injected, rates
            for function, each in zip(densities, weights, strict=True):
                deltas.fill(function, each)
            passing = np.abs(rates)[points.hits.points] * deltas.shares / deltas.volumes
            set_cells(turnover, cells, np.bincount(place, passing, len(cells)))
            turnover.x.scatter_forward()

        self.timeline.track([*densities, turnover, self.wells], fill, timed)
        is_free = self.is_free if isinstance(flow, SpeciesFlow) else 1
        return is_free * densities[0], is_free * densities[1], densities[2]


def _retagged(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """A form on the flow's measures, with tags that no species has itself."""

    @cache
    def moved(tags: Any) -> Any:
        return meshtags(mesh, tags.dim, tags.indices, tags.values + OFFSET)

    def integral(old: ufl.Integral) -> ufl.Integral:
        if (tag := old.subdomain_id()) == "everywhere":
            return old
        return old.reconstruct(
            subdomain_id=tag + OFFSET, subdomain_data=moved(old.subdomain_data())
        )

    return ufl.Form(list(map(integral, form.integrals()))) if isinstance(form, ufl.Form) else 0
