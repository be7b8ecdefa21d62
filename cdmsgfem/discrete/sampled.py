"""A problem's data as a scheme takes them: sampled, in UFL, and without the laws."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from numpy.typing import NDArray
from ufl.core.expr import Expr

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
from cdmsgfem.discrete.fluid import Fluid, SteadyFlow
from cdmsgfem.discrete.own_laws import OwnLaws, dispersed
from cdmsgfem.discrete.spaces import choose_scheme
from cdmsgfem.discrete.strong import (
    fixed_faces,
)
from cdmsgfem.discrete.velocity import SchemeVelocity
from cdmsgfem.errors import InputError
from cdmsgfem.forms.boundary import CONDITIONS, Condition
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.interfaces import Contact, Held
from cdmsgfem.options import checked_positive
from cdmsgfem.problem import checks
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.problem.flow import Injected
from cdmsgfem.runtime.parallel import anywhere

FIXED = 2**30  # the tag of strongly fixed faces, beyond that of any part of the boundary


class SampledProblem:
    """The ``stated`` equation of a problem under a scheme. Construction is collective.

    ``fixed`` tells which of the boundary's facets are fixed strongly, and ``held_values`` has the
    values of the fixed regions and lines by their tags. ``reaction`` and ``source`` are c and f
    without the wells and the point sources, whose δ are the ``deltas``. ``fluid`` is that of any
    flow. Data that depend on time follow the ``timeline``.
    """

    def __init__(
        self,
        pde: ConvectionDiffusion,
        scheme: str,
        degree: int,
        penalty: float,
        timeline: Timeline,
        laws: OwnLaws,
    ) -> None:
        self.scheme, self.degree = choose_scheme(scheme, degree)
        penalty = checked_positive("penalty", penalty)
        self.data, self.mesh, self.sampler = pde.data, pde.mesh, pde.data.sampler
        self.timeline, self.laws = timeline, laws
        timeline.follow(lambda t: pde.data.sampler.require_unmoved())
        flow = _flow_of(pde, laws)
        self.injected = flow and flow[1]
        inputs = self._given_inputs()
        timeline.follow(lambda t: borrowed.update(inputs))
        if self.scheme.continuous:
            _refuse_jumps(self.data, scheme)
        self.fluid = flow and Fluid(*flow, self.degree, timeline)
        self.stated = self._equation(penalty)

    def snapshot(self) -> Snapshot:
        """The present values of all data that can change. Collective."""
        return Snapshot(self.inputs(), self.mesh.comm)

    def inputs(self) -> list[Input]:
        """Those data."""
        return [*self._given_inputs(), *self.timeline.samples]

    def expressions(self) -> list[Expr]:
        """All that the user has given in UFL, with what the flow injects."""
        values = [x for g in self.injected.coefficients for x in g.values] if self.injected else []
        values += self.injected.wells if self.injected else []
        return [*self.data.expressions(), *(value for value in values if isinstance(value, Expr))]

    @property
    def has_law_of_A(self) -> bool:
        """Whether A depends on the state, by its own law or by the velocity's."""
        moves = "velocity" in self.laws.terms or self.laws.flow is not None
        return "diffusion" in self.laws.terms or (moves and bool(self.dispersivity))

    def _given_inputs(self) -> list[Input]:
        return [each for value in self.expressions() for each in inputs_of(value)]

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
        self.dispersivity = [each.expression(0, timeline) for each in data.dispersivity]
        self.deltas = None
        if (points := data.point_sources).rates:
            self.deltas = Deltas(points, points.shares(A), p, rule)
            f += points.density(self.deltas, timeline)
        self.reaction, self.wells = c, None
        if data.wells.rates:
            flow = self.velocity.with_divergence
            self.wells = well_terms(data.wells, A, flow, data.advective, rule, timeline)
            c, f = c + self.wells.reaction, f + self.wells.source
        A = dispersed(A, b, self.dispersivity)
        fill = checks.check_diffusion(A, sampler)

        self.fixed = np.zeros(len(boundary.facets), dtype=bool)
        if self.scheme.continuous:
            steady_velocity = None if data.velocity_may_change else b
            is_degenerate = fill is not None and not self.has_law_of_A
            if "velocity" in self.laws.terms:
                steady_velocity = None
            self.fixed = fixed_faces(boundary, A, steady_velocity, is_degenerate)
        inner = data.interfaces.in_ufl(p, timeline)
        self.held_values = {each.tag: each.values[0] for each in inner if isinstance(each, Held)}
        if self.scheme.continuous:
            inner = [each for each in inner if each.tag not in self.held_values]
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
