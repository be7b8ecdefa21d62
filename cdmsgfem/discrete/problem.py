"""A problem under one scheme: all that solving it, and reading its solution, draw on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.data_checks import DataChecks
from cdmsgfem.discrete.lumped import Openings
from cdmsgfem.discrete.own_laws import OwnLaws, dispersed
from cdmsgfem.discrete.penalty import coercive_penalty
from cdmsgfem.discrete.sampled import SampledProblem
from cdmsgfem.discrete.spaces import space_for
from cdmsgfem.discrete.strong import (
    cells_at,
    held_conditions,
    strong_conditions,
)
from cdmsgfem.forms.boundary import AddedFlux, dirichlet_tags
from cdmsgfem.forms.equation import Equation, Forms
from cdmsgfem.forms.terms import dilation, mixing, positive_part, storage, summed
from cdmsgfem.forms.upwind import shock_capturing
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion

FIRST_ADDED = 2**20  # times a species' number: the first tag of its added fluxes
LAW_MARGIN = 2.0  # of the penalty, for a diffusion whose variation in a cell is not known before


class DiscreteProblem(SampledProblem):
    """The space ``V``, the ``equation``, its ``forms`` and the strong conditions ``bcs``.

    ``held`` has the strong conditions inside the domain by their tags. The ``laws`` depend on the
    Functions of a ``state``, in which this species has a ``place``. ``by_rates`` is the part of f
    that is a law, and ``own_terms`` are c and f without a flow's. Construction is collective.
    """

    def __init__(
        self,
        pde: ConvectionDiffusion,
        scheme: str,
        degree: int,
        penalty: float,
        timeline: Timeline | None = None,
        V: fem.FunctionSpace | None = None,
        laws: OwnLaws = OwnLaws(),  # noqa: B008
        state: Sequence[fem.Function] = (),
        place: int = 0,
    ) -> None:
        self.V = V = V or space_for(pde, scheme, degree)
        super().__init__(pde, scheme, degree, penalty, timeline or Timeline(), laws)
        self.checks, self._state = DataChecks(self), state
        self._tags = count(FIRST_ADDED * (1 + place))
        continuous, inner = self.scheme.continuous, self.data.interfaces
        self.equation = self._with_laws(self.stated)
        if self.degree and (not continuous or dirichlet_tags(self.equation)):
            self.equation = replace(self.equation, penalty=self._coercive_penalty())
        self._let_in()
        self.held = held_conditions(V, inner, self.held_values, self.timeline)
        self.bcs = list(self.held.values())
        if continuous:
            self.bcs += strong_conditions(
                V, self.data.boundary, self.fixed, self.timeline, self.bcs
            )

    @cached_property
    def forms(self) -> Forms:
        """The scheme's. They depend on the state as on any other data."""
        return self.forms_of(ufl.TrialFunction(self.V), self.equation)

    def forms_of(self, u: Expr, eq: Equation) -> Forms:
        """The same for any u in the space, and for the equation with a split of that u."""
        v, fluid = ufl.TestFunction(self.V), self.fluid
        a, L, energy, m = self.scheme.forms(u, v, eq)
        if self.degree and (wells := fluid if fluid and fluid.deltas else self.wells):
            a += mixing(u, v, wells.turnover, eq.dx)
        if self.degree:
            a += shock_capturing(u, v, eq)
        if fluid:
            a, L = summed([(a, L), fluid.forms(u, v)])
            if drift := self.laws.terms.get("velocity"):  # only the flow's own part is advective
                own = replace(eq, b=drift.value, normal_velocities=None)
                a += dilation(u, v, own, self.scheme.continuous)
        return Forms(a, L, energy, m)

    def add_flux(self, value: Expr, facets: NDArray) -> None:
        """Add an outward flux on some owned facets of the boundary, before the forms are made."""
        eq, tag = self.equation, next(self._tags)
        marks = meshtags(self.mesh, self.sampler.dim - 1, facets, tag)
        added = AddedFlux(tag, (value,), eq.ds.reconstruct(subdomain_data=marks))
        self.equation = replace(eq, conditions=(*eq.conditions, added))

    @cached_property
    def linear_forms(self) -> list[ufl.Form]:
        """The terms of a and of L that do not depend on the state."""
        found = [self._terms_of(form, with_state=False) for form in self.forms[:2]]
        for k, form in enumerate(self.forms[:2]):
            if found[k].empty():  # which could not be compiled
                zero = fem.Constant(self.mesh, 0.0)
                found[k] = math.prod(form.arguments(), start=zero) * self.equation.dx
        return found

    @cached_property
    def nonlinear_forms(self) -> list[ufl.Form]:
        """The others."""
        return [self._terms_of(form, with_state=True) for form in self.forms[:2]]

    @cached_property
    def linear_integrals(self) -> Sequence[Integrals]:
        """The ``linear_forms``, compiled. Collective at first."""
        return integrals(self.mesh, *self.linear_forms) if self._state else self.integrals

    @cached_property
    def integrals(self) -> tuple[Integrals, Integrals]:
        """a and L, compiled. Collective at first."""
        a, L = integrals(self.mesh, self.forms.a, self.forms.L)
        return a, L

    @cached_property
    def storage(self) -> Integrals:
        """m, which only a problem in time compiles. Collective at first."""
        return integrals(self.mesh, self.forms.m)[0]

    @cached_property
    def weighting(self) -> Integrals:
        """m with a storage of one, which tests the laws of a species. Collective at first."""
        plain = replace(self.stated, s=fem.Constant(self.mesh, 1.0), dx=self.equation.dx_laws)
        v, u = self.forms.a.arguments()
        if self.scheme.streamlined:
            return integrals(self.mesh, self.scheme.forms(u, v, plain).m)[0]
        return integrals(self.mesh, storage(u, v, plain.s, plain.dx))[0]

    @cached_property
    def openings(self) -> Openings:
        """Where u can pass the boundary. Collective at first."""
        return Openings(self.data.boundary, self.V, self.equation, self.scheme.continuous)

    @cached_property
    def fixed_unknowns(self) -> NDArray:
        """The owned ones that the strong conditions fix."""
        owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in self.bcs)]
        return np.concatenate([np.zeros(0, dtype=np.int32), *owned])

    def strong_values(self) -> Iterator[tuple[fem.DirichletBC, Any, NDArray, bool]]:
        """Each strong condition, its value, the owned cells that give it, and if by their mean."""
        inner, sampler = self.data.interfaces, self.sampler
        parts = {part.tag: part for part in inner.all_parts}
        for tag, condition in self.held.items():
            if tag in inner.regions:
                cells = np.flatnonzero(inner.holders[: sampler.owned] == tag)
                yield condition, self.held_values[tag], cells, True
            else:
                cells = np.flatnonzero(
                    cells_at(self.V, condition.dof_indices()[0])[: sampler.owned]
                )
                yield condition, parts[tag].values[0], cells, False
        walls = self.data.boundary.parts["dirichlet"] if self.scheme.continuous else []
        for condition, part in zip(self.bcs[len(self.held) :], walls, strict=True):
            yield condition, part.values[0], np.unique(sampler.faces(part.facets)[0]), False

    def given_values(self) -> dict[str, NDArray]:
        """What Dirichlet faces, fixed parts and injecting wells hold u at now. Collective."""
        boundary, t = self.data.boundary, self.timeline.time
        values = {
            p.name: boundary.at_centres(p, p.values[0], t) for p in boundary.parts["dirichlet"]
        }
        if self.wells:
            rates, injected = self.wells.flows.value
            values["wells"] = injected[rates > 0]
        if self.fluid and self.fluid.deltas:
            rates, injected = self.fluid.wells.value
            values["injected"] = injected[rates > 0]
        for g in self.injected.coefficients if self.injected and self.fluid else ():
            runs = self.sampler.in_cells(self.fluid.value(g)) if self.fluid else ()
            found = [
                x.ravel() if g.keys is None else x[g.owner[run] >= 0].ravel() for run, x in runs
            ]
            values[g.name] = np.concatenate([values.get(g.name, []), *found])
        inner = self.data.interfaces
        for part in (part for part in inner.all_parts if part.tag in self.held_values):
            if part.tag in inner.regions:
                bc = self.held[part.tag]
                values[part.name] = bc.g.x.array[bc.dof_indices()[0]]
            else:
                values[part.name] = inner.at_centres(part, part.values[0], t)
        return values

    def _with_laws(self, eq: Equation) -> Equation:
        """The stated equation with the flow and the laws in it, and its solubility in A and g."""
        rates = self.laws.terms.get("rates")
        self.by_rates: Expr | float = rates.value if rates else 0.0
        eq = replace(eq, A=self.diffusion.A, f=eq.f + self.by_rates)
        self.own_terms = eq.c, eq.f
        if fluid := self.fluid:
            c, f, normal = eq.c + fluid.reaction, eq.f + fluid.source, fluid.normal_velocities
            dx = eq.dx if normal is None else fluid.problem.equation.dx_flux
            eq = replace(eq, b=fluid.b, c=c, f=f, normal_velocities=normal, dx_velocity=dx)
        eq = self.laws.applied(eq, self.degree)
        A, g, S = dispersed(eq.A, eq.b, self.dispersivity), eq.g, eq.S
        if S is None:
            return replace(eq, A=A)
        return replace(eq, A=S * A, A_energy=S * eq.A_energy, g=g if g is None else g / S)

    def _let_in(self) -> None:
        """Have the fluid that enters through faces without a condition bring what is injected."""
        for g, chosen in self.injected.inlets if self.injected and self.fluid else ():
            assert self.fluid is not None
            entering = positive_part(-self.equation.outward) * self.fluid.value(g)
            self.add_flux(-entering, self.data.boundary.facets[chosen])

    def _coercive_penalty(self) -> Expr:
        """α by cell. Where A is a law, it is that of a uniform A, with a margin for the rest."""
        eq, has_law = self.stated, self.has_law_of_A
        A, varying = eq.A, np.full(len(self.sampler.cells), bool(self.dispersivity) and not has_law)
        if has_law:
            one = fem.Constant(self.mesh, 1.0)
            A = one if self.dispersivity else self.laws.with_uniform(A, one)
        if eq.S is not None:
            A, varying = eq.S * A, varying | (not is_cellwise_constant(eq.S))
        penalty = coercive_penalty(
            replace(eq, A=A), self.V, self.data, self.diffusion, varying, self.timeline
        )
        return LAW_MARGIN * penalty if has_law else penalty

    def _terms_of(self, form: ufl.Form, with_state: bool) -> ufl.Form:
        if not self._state:
            return ufl.Form([]) if with_state else form
        state = set(self._state)
        return ufl.Form(
            [x for x in form.integrals() if state.isdisjoint(extract_coefficients(x)) != with_state]
        )
