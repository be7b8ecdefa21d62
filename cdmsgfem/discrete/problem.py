"""A problem under one scheme: all that solving it, and reading its solution, draw on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.data import borrowed
from cdmsgfem.data.diffusion import SampledDiffusion
from cdmsgfem.data.loads import Loads
from cdmsgfem.data.point_sources import Deltas
from cdmsgfem.data.points import reference_centre
from cdmsgfem.data.sampling import quadrature, set_cells
from cdmsgfem.data.snapshot import Input, Snapshot
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import inputs_of
from cdmsgfem.data.wells import well_terms
from cdmsgfem.discrete.fluid import Fluid, SpeciesFlow, SteadyFlow
from cdmsgfem.discrete.lumped import Openings
from cdmsgfem.discrete.penalty import coercive_penalty
from cdmsgfem.discrete.strong import (
    cells_at,
    fixed_faces,
    held_conditions,
    strong_conditions,
    warn_of_freed_faces,
)
from cdmsgfem.discrete.velocity import SchemeVelocity
from cdmsgfem.errors import InputError
from cdmsgfem.forms import SCHEMES
from cdmsgfem.forms.boundary import CONDITIONS, AddedFlux, Condition, dirichlet_tags
from cdmsgfem.forms.equation import Drift, Equation, Forms, Own
from cdmsgfem.forms.flow import dispersion
from cdmsgfem.forms.interfaces import Contact, Held
from cdmsgfem.forms.laws import slope_of
from cdmsgfem.forms.quadrature import lumping, with_vertices
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.forms.terms import dilation, mixing, positive_part, semi_definite, summed
from cdmsgfem.forms.upwind import shock_capturing
from cdmsgfem.options import checked_positive
from cdmsgfem.problem import checks, warnings
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.problem.flow import Injected
from cdmsgfem.problem.laws import Term
from cdmsgfem.runtime import limits
from cdmsgfem.runtime.parallel import anywhere

FIXED = 2**30  # the tag of strongly fixed faces, beyond that of any part of the boundary
FIRST_ADDED = 2**20  # times a species' number: the first tag of its added fluxes
LAW_MARGIN = 2.0  # of the penalty, for a diffusion whose variation in a cell is not known before


class OwnLaws(NamedTuple):
    """A species' ``state``, its laws' ``terms`` by argument, and whether it ``stores`` by a law.

    Its ``flow`` may be another species.
    """

    state: Own | None = None
    terms: Mapping[str, Term] = {}
    stores: bool = False
    flow: tuple[SpeciesFlow, Injected] | None = None


class DiscreteProblem:
    """The space ``V``, the ``equation``, its ``forms`` and the strong conditions ``bcs``.

    ``fixed`` tells which of the boundary's facets are fixed strongly, and ``held`` has the strong
    conditions inside the domain by their tags. ``reaction`` is c without the wells, and
    ``by_rates`` the part of f that is a law. Data that depend on time follow the ``timeline``. The
    ``laws`` depend on the Functions of a ``state``. Construction is collective, and checks the
    present data.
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
        self.scheme, self.degree = choose_scheme(scheme, degree)
        penalty = checked_positive("penalty", penalty)
        self.data, self.mesh, self.sampler = pde.data, pde.mesh, pde.data.sampler
        self.timeline, self._laws, self._state = timeline or Timeline(), laws, state
        self.timeline.follow(lambda t: pde.data.sampler.require_unmoved())
        flow = _flow_of(pde, laws)
        self._tags, self.injected = count(FIRST_ADDED * (1 + place)), flow and flow[1]
        inputs = self._given_inputs()
        self.timeline.follow(lambda t: borrowed.update(inputs))
        continuous, inner = self.scheme.continuous, self.data.interfaces
        if continuous:
            _refuse_jumps(self.data, scheme)
        self.fluid = flow and Fluid(*flow, self.degree, self.timeline)
        self._stated = self._equation(penalty)
        self._settled: set[str] = set()  # the warnings that need no further test
        self._check_coefficients()
        self._warn()

        self.equation = self._with_laws(self._stated)
        if self.degree and (not continuous or dirichlet_tags(self.equation)):
            self.equation = replace(self.equation, penalty=self._coercive_penalty())
        self._let_in()
        self.held = held_conditions(V, inner, self._held_values, self.timeline)
        self.bcs = list(self.held.values())
        if continuous:
            self.bcs += strong_conditions(
                V, self.data.boundary, self.fixed, self.timeline, self.bcs
            )

    @cached_property
    def forms(self) -> Forms:
        """The scheme's. They depend on the state as on any other data."""
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        eq, fluid = self.equation, self.fluid
        a, L, energy, m = self.scheme.forms(u, v, eq)
        if self.degree and (wells := fluid if fluid and fluid.deltas else self.wells):
            a += mixing(u, v, wells.turnover, eq.dx)
        if self.degree:
            a += shock_capturing(u, v, eq)
        if fluid:
            a, L = summed([(a, L), fluid.forms(u, v)])
            if drift := self._laws.terms.get("velocity"):  # only the flow's own part is advective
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

    def snapshot(self) -> Snapshot:
        """The present values of all data that can change. Collective."""
        return Snapshot(self.inputs(), self.mesh.comm)

    def inputs(self) -> list[Input]:
        """Those data."""
        return [*self._given_inputs(), *self.timeline.samples]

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
        plain = replace(self._stated, s=fem.Constant(self.mesh, 1.0), dx=self.equation.dx_laws)
        v, u = self.forms.a.arguments()
        return integrals(self.mesh, self.scheme.forms(u, v, plain).m)[0]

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
                yield condition, self._held_values[tag], cells, True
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
        for part in (part for part in inner.all_parts if part.tag in self._held_values):
            if part.tag in inner.regions:
                bc = self.held[part.tag]
                values[part.name] = bc.g.x.array[bc.dof_indices()[0]]
            else:
                values[part.name] = inner.at_centres(part, part.values[0], t)
        return values

    def check(self) -> None:
        """Check the data again, after they changed. Each warning is given once. Collective."""
        fill = checks.check_diffusion(self._stated.A, self.sampler)
        self._check_coefficients()
        self._warn(changed=True, degenerate=fill is not None)

    def _equation(self, penalty: float) -> Equation:
        data, mesh, sampler, boundary = self.data, self.mesh, self.sampler, self.data.boundary
        p, timeline = self.degree, self.timeline
        q = max(p, 1)
        self.velocity = SchemeVelocity(data, self.scheme, p, timeline)
        b, fluid = self.velocity.b, self.fluid
        if fluid and isinstance(fluid.flow, SteadyFlow):
            b = fluid.b
        self._quadrature_degree = rule = self._choose_quadrature()
        loads = Loads(sampler, p, self._quadrature_degree, timeline)
        c, f = data.reaction.expression(q, timeline), loads.source(data.source)
        self.source = f
        check = partial(checks.check_diffusion_samples, sampler=sampler)
        self.diffusion = SampledDiffusion(
            data.diffusion, p, self._quadrature_degree, timeline, check
        )
        A, S = self.diffusion.A, None
        if data.solubility is not None:
            S = SampledDiffusion(data.solubility, q, 2 * q + 2, timeline, lambda *_: None).A
        self._dispersivity = [each.expression(0, timeline) for each in data.dispersivity]
        self.deltas = None
        if (points := data.point_sources).rates:
            self.deltas = Deltas(points, points.shares(A), p, rule)
            f += points.density(self.deltas, timeline)
        self.reaction, self.wells = c, None
        if data.wells.rates:
            flow = self.velocity.with_divergence
            self.wells = well_terms(data.wells, A, flow, data.advective, rule, timeline)
            c, f = c + self.wells.reaction, f + self.wells.source
        A = self._dispersed(A, b)
        fill = checks.check_diffusion(A, sampler)

        self.fixed = np.zeros(len(boundary.facets), dtype=bool)
        if self.scheme.continuous:
            steady_velocity = None if data.velocity_may_change else b
            is_degenerate = fill is not None and not self._has_law_of_A
            if "velocity" in self._laws.terms:
                steady_velocity = None
            self.fixed = fixed_faces(boundary, A, steady_velocity, is_degenerate)
        inner = data.interfaces.in_ufl(p, timeline)
        self._held_values = {each.tag: each.values[0] for each in inner if isinstance(each, Held)}
        if self.scheme.continuous:
            inner = [each for each in inner if each.tag not in self._held_values]
        marks = np.where(self.fixed, FIXED, boundary.marks).astype(np.int32)
        tags = meshtags(mesh, sampler.dim - 1, boundary.facets[marks > 0], marks[marks > 0])
        metadata = {"quadrature_degree": self._quadrature_degree}
        identity = ufl.Identity(sampler.dim) if A.ufl_shape else 1
        return Equation(
            s=data.storage.expression(q, timeline, signed=False),
            A=A,
            A_energy=A
            + (fem.Function(sampler.space(0)) if fill is None else sampler.cellwise(fill))
            * identity,
            b=b,
            c=c,
            f=f,
            advective=data.advective or fluid is not None,
            conditions=self._weak_conditions(marks, loads),
            fixed=(FIXED,) if anywhere(mesh.comm, self.fixed.any()) else (),
            penalty=fem.Constant(mesh, penalty),
            dx=(dx := ufl.Measure("dx", mesh, metadata=metadata)),
            dx_flux=dx,
            dx_laws=dx,
            dx_velocity=dx,
            dS=ufl.Measure("dS", mesh, metadata=metadata, subdomain_data=data.interfaces.tags()),
            ds=ufl.Measure("ds", mesh, metadata=metadata, subdomain_data=tags),
            S=S,
            S_centre=None if S is None or p else self._at_centres(S),
            g=data.body_force and data.body_force.expression(q, timeline),
            interfaces=tuple(inner),
        )

    def _at_centres(self, value: Expr) -> fem.Function:
        sampler, function = self.sampler, fem.Function(self.sampler.space(0))
        evaluate = sampler.evaluator(value, reference_centre(self.mesh))
        self.timeline.track(
            [function], lambda t: set_cells(function, sampler.cells, evaluate(sampler.cells)), False
        )
        return function

    def _with_laws(self, eq: Equation) -> Equation:
        """The stated equation with the laws in it, and with its solubility in A and g."""
        terms, identity = self._laws.terms, ufl.Identity(self.sampler.dim)
        self.by_rates: Expr | float = terms["rates"].value if "rates" in terms else 0.0
        A, b, g = self.diffusion.A, eq.b, eq.g
        self.own_terms = eq.c, eq.f + self.by_rates
        if fluid := self.fluid:
            c, f, b = eq.c + fluid.reaction, eq.f + fluid.source, fluid.b
            eq = replace(eq, c=c, f=f, normal_velocities=fluid.normal_velocities)
            if fluid.normal_velocities:
                eq = replace(eq, dx_velocity=fluid.problem.equation.dx_flux)
        if law := terms.get("diffusion"):
            A = _replaced(A, semi_definite(law.value), law.holds, identity)
            if self._laws.state and self._laws.state.value in extract_coefficients(A):
                is_lumped = self._laws.stores and self.degree == 1
                eq = replace(
                    eq,
                    own=self._laws.state,
                    dx_flux=with_vertices(eq.dx) if self.degree else eq.dx,
                    dx_laws=lumping(eq.dx) if is_lumped else eq.dx,
                )
        if law := terms.get("velocity"):
            b, own = b + law.value, replace(eq, b=law.value, normal_velocities=None)
            if eq.normal_velocities:
                eq = replace(
                    eq, normal_velocities=(eq.across + own.across, eq.outward + own.outward)
                )
            if (state := self._laws.state) and state.value in extract_coefficients(law.value):
                u = state.value
                eq = replace(eq, drift=Drift(u, law.value, law.value + u * slope_of(law.value, u)))
        if law := terms.get("body_force"):
            g = law.value if g is None else g + law.value
        A = self._dispersed(A, b)
        eq = replace(eq, A=A, b=b, g=g, f=eq.f + self.by_rates)
        if eq.S is None:
            return eq
        return replace(eq, A=eq.S * A, A_energy=eq.S * eq.A_energy, g=g if g is None else g / eq.S)

    def _let_in(self) -> None:
        """Have the fluid that enters through faces without a condition bring what is injected."""
        for g, chosen in self.injected.inlets if self.injected and self.fluid else ():
            assert self.fluid is not None
            entering = positive_part(-self.equation.outward) * self.fluid.value(g)
            self.add_flux(-entering, self.data.boundary.facets[chosen])

    def _dispersed(self, A: Expr, b: Expr) -> Expr:
        if not self._dispersivity:
            return A
        D = dispersion(b, *self._dispersivity)
        if A.ufl_shape == D.ufl_shape:
            return A + D
        return sum(x if x.ufl_shape else x * ufl.Identity(self.sampler.dim) for x in (A, D))

    @property
    def _has_law_of_A(self) -> bool:
        """Whether A depends on the state, by its own law or by the velocity's."""
        moves = "velocity" in self._laws.terms or self._laws.flow is not None
        return "diffusion" in self._laws.terms or (moves and bool(self._dispersivity))

    def expressions(self) -> list[Expr]:
        """All that the user has given in UFL, with what the flow injects."""
        values = [x for g in self.injected.coefficients for x in g.values] if self.injected else []
        values += self.injected.wells if self.injected else []
        return [*self.data.expressions(), *(value for value in values if isinstance(value, Expr))]

    def _given_inputs(self) -> list[Input]:
        return [each for value in self.expressions() for each in inputs_of(value)]

    def _coercive_penalty(self) -> Expr:
        """α by cell. Where A is a law, it is that of a uniform A, with a margin for the rest."""
        eq, law = self._stated, self._laws.terms.get("diffusion")
        A, varying = eq.A, np.full(len(self.sampler.cells), bool(self._dispersivity))
        if self._has_law_of_A and self._dispersivity:
            A, varying[:] = fem.Constant(self.mesh, 1.0), False
        elif law:
            A = _replaced(
                A, fem.Constant(self.mesh, 1.0), law.holds, ufl.Identity(self.sampler.dim)
            )
        if eq.S is not None:
            A, varying = eq.S * A, varying | (not is_cellwise_constant(eq.S))
        penalty = coercive_penalty(
            replace(eq, A=A), self.V, self.data, self.diffusion, varying, self.timeline
        )
        return LAW_MARGIN * penalty if self._has_law_of_A else penalty

    def _terms_of(self, form: ufl.Form, with_state: bool) -> ufl.Form:
        if not self._state:
            return ufl.Form([]) if with_state else form
        state = set(self._state)
        return ufl.Form(
            [x for x in form.integrals() if state.isdisjoint(extract_coefficients(x)) != with_state]
        )

    def _weak_conditions(self, marks: NDArray, loads: Loads) -> tuple[Condition, ...]:
        """The conditions with their data in UFL, but for those whose faces are all fixed."""
        boundary, conditions = self.data.boundary, []
        for kind, condition in CONDITIONS.items():
            tags = [part.tag for part in boundary.parts[kind]]
            if not (
                tags := [tag for tag in tags if anywhere(self.mesh.comm, (marks == tag).any())]
            ):
                continue
            values = [
                replace(loads, signed=datum.is_signed).on_boundary(boundary, kind, entry)
                if datum.is_load
                else boundary.expressions(kind, self.degree, self.timeline, entry)
                for entry, datum in enumerate(condition.data)
            ]
            conditions += [condition(tag, tuple(each[tag] for each in values)) for tag in tags]
        return tuple(conditions)

    def _choose_quadrature(self) -> int:
        """UFL's own estimate grows without need with every quotient and every coefficient.

        The weights must be positive for the diffusion's matrix to be semi-definite.
        """
        p, curvature = self.degree, self.mesh.ufl_domain().ufl_coordinate_element().degree - 1
        degree = max(2 * (p + curvature) if p else 1, self.velocity.quadrature_degree)
        if self.fluid and isinstance(self.fluid.flow, SteadyFlow):  # b·n times u and v on a face
            degree = max(degree, self.fluid.problem.degree + 2 * p)
        while quadrature(self.mesh.basix_cell(), degree)[1].min() <= 0:
            degree += 1
        return degree

    def _check_coefficients(self) -> None:
        eq = self._stated
        self._speed = checks.check_finite("velocity", eq.b, self.sampler)
        checks.check_finite("reaction", self.reaction, self.sampler)
        in_ufl = any(isinstance(rate, Expr) for rate in self.data.point_sources.rates)
        checks.check_finite("source", eq.f if in_ufl else self.source, self.sampler)
        checks.check_finite("storage", eq.s, self.sampler, signed=False)
        for given, alpha in zip(self.data.dispersivity, self._dispersivity, strict=True):
            checks.check_finite(given.name, alpha, self.sampler, signed=False)
        if eq.g is not None:
            checks.check_finite("body_force", eq.g, self.sampler)
        if eq.S is not None:
            checks.check_solubility(eq.S, self.sampler)
        self.data.check_conditions(self.timeline.time)

    def _warn(self, changed: bool = False, degenerate: bool = False) -> None:
        eq, data, sampler, p = self._stated, self.data, self.sampler, self.degree
        t, tests = self.timeline.time, dict[str, Callable[[], bool]]()
        has_law = self._has_law_of_A
        if self.scheme.two_point:
            A = fem.Constant(self.mesh, 1.0) if has_law else eq.A
            tests["skewness"] = lambda: warnings.warn_of_skewness(A, sampler)
        if not self.scheme.stabilised and not has_law:
            tests["oscillations"] = lambda: warnings.warn_of_oscillations(eq.A, eq.b, p, sampler)
        if self._speed:
            tests["divergence"] = self.velocity.warn
        if not (data.warned_of_inflow or self.fluid) and (data.velocity_may_change or changed):
            b = eq.b if self.velocity.is_examined else data.velocity
            tests["inflow"] = lambda: warnings.warn_of_inflow(b, self._speed, data.boundary, t)
        if degenerate and eq.fixed and not has_law:
            tests["fixed"] = lambda: warn_of_freed_faces(data.boundary, self.fixed, eq.A, eq.b)
        self._settled |= {
            name for name, test in tests.items() if name not in self._settled and test()
        }


def space_for(pde: ConvectionDiffusion, scheme: str, degree: int) -> fem.FunctionSpace:
    """That of a scheme on a problem's mesh, if the memory can hold it. Collective."""
    if not isinstance(pde, ConvectionDiffusion):
        raise InputError(f"pde must be a ConvectionDiffusion, not a {type(pde).__name__}.")
    chosen, degree = choose_scheme(scheme, degree)
    if not chosen.continuous:
        checks.check_ghosts(pde.mesh, f'scheme="{scheme}"')
    limits.require_space(pde.mesh, degree, not chosen.continuous)
    element = ("Lagrange" if chosen.continuous else "DG", degree)
    return fem.functionspace(pde.mesh, element) if degree else pde.data.sampler.space(0)


def _flow_of(pde: ConvectionDiffusion, laws: OwnLaws) -> tuple[Any, Injected] | None:
    """The flow that carries a problem, and what it injects."""
    flow, injected = pde.data.flow, pde.data.injected
    if not isinstance(flow, str):
        return None if flow is None or injected is None else (flow._as_flow(), injected)
    if laws.flow is None:
        raise InputError(
            f"flow={flow!r} names a species, but the problem is solved by itself. Put both into a "
            "ReactiveTransport, or give the Solution of a steady flow."
        )
    if pde.data.dispersivity and not laws.flow[0].problem.degree:
        raise InputError(
            'scheme="ccfv" cannot take a dispersivity in the flow of a species, since it has no '
            'velocity within the cells. Use scheme="dg".'
        )
    return laws.flow


def _refuse_jumps(data: ProblemData, scheme: str) -> None:
    has_contact = any(part.kind is Contact for part in data.interfaces.all_parts)
    if has_contact or data.solubility is not None:
        raise InputError(
            f'scheme="{scheme}" cannot take a {"contact" if has_contact else "solubility"}, at '
            'which u jumps. Use scheme="dg" or "ccfv".'
        )


def _replaced(A: Expr, other: Expr, where: Expr | None, identity: Expr) -> Expr:
    """Another diffusion in place of A where a condition holds, or else everywhere."""
    if where is None:
        return other
    if A.ufl_shape != other.ufl_shape:
        A, other = (each if each.ufl_shape else each * identity for each in (A, other))
    return ufl.conditional(where, other, A)


def choose_scheme(name: Any, degree: Any) -> tuple[Scheme, int]:
    """The scheme that a name and a degree select, and the degree of its space."""
    if not isinstance(name, str) or name not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {name!r}.")
    scheme, volumes = SCHEMES[name], SCHEMES["ccfv"]
    whole = isinstance(degree, Integral) and not isinstance(degree, bool)
    if scheme is volumes and not (whole and degree in (0, 1)):  # 1 is the argument's default
        raise InputError(
            f'degree={degree!r} does not apply to scheme="ccfv", which has one value for each '
            'cell. Leave it out, or use scheme="dg".'
        )
    if scheme is volumes or (whole and degree == 0 and not scheme.continuous):
        return volumes, 0
    if not (whole and degree in scheme.degrees):
        raise InputError(
            f"degree must be a whole number from {int(scheme.continuous)} to "
            f'{scheme.degrees[-1]} for scheme="{name}", not {degree!r}.'
        )
    return scheme, int(degree)
