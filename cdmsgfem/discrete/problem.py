"""A problem under one scheme: all that solving it, and reading its solution, draw on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.data import borrowed
from cdmsgfem.data.diffusion import SampledDiffusion
from cdmsgfem.data.loads import Loads
from cdmsgfem.data.sampling import quadrature
from cdmsgfem.data.snapshot import Input, Snapshot
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.wells import well_terms
from cdmsgfem.discrete.lumped import Openings
from cdmsgfem.discrete.penalty import with_coercive_penalty
from cdmsgfem.discrete.strong import fixed_faces, strong_conditions, warn_of_freed_faces
from cdmsgfem.discrete.velocity import SchemeVelocity
from cdmsgfem.errors import InputError
from cdmsgfem.forms import SCHEMES
from cdmsgfem.forms.boundary import CONDITIONS, Condition, dirichlet_tags
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.forms.terms import mixing
from cdmsgfem.options import checked_positive
from cdmsgfem.problem import checks, warnings
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.runtime import limits
from cdmsgfem.runtime.parallel import anywhere

FIXED = 2**30  # the tag of strongly fixed faces, beyond that of any part of the boundary


class DiscreteProblem:
    """The space ``V``, the ``equation``, its ``forms`` and the strong conditions ``bcs``.

    ``fixed`` tells which of the boundary's facets are fixed strongly, and ``reaction`` is c without
    the wells. Data that depend on time follow the ``timeline``. Construction is collective, and
    checks the present data.
    """

    def __init__(
        self,
        pde: ConvectionDiffusion,
        scheme: str,
        degree: int,
        penalty: float,
        timeline: Timeline | None = None,
        V: fem.FunctionSpace | None = None,
    ) -> None:
        if not isinstance(pde, ConvectionDiffusion):
            raise InputError(f"pde must be a ConvectionDiffusion, not a {type(pde).__name__}.")
        self.scheme, self.degree = choose_scheme(scheme, degree)
        penalty = checked_positive("penalty", penalty)
        self.data, self.mesh, self.sampler = pde.data, pde.mesh, pde.data.sampler
        self.timeline = timeline or Timeline()
        self.timeline.follow(lambda t: pde.data.sampler.require_unmoved())
        inputs = pde.data.inputs()
        self.timeline.follow(lambda t: borrowed.update(inputs))
        continuous = self.scheme.continuous
        if not continuous:
            checks.check_ghosts(self.mesh, f'scheme="{scheme}"')
        limits.require_space(self.mesh, self.degree, not continuous)
        self.equation = self._equation(penalty)
        self._settled: set[str] = set()  # the warnings that need no further test
        self._check_coefficients()
        self._warn()

        element = ("Lagrange" if continuous else "DG", self.degree)
        if V is None:
            V = fem.functionspace(self.mesh, element) if self.degree else self.sampler.space(0)
        self.V = V
        if self.degree and (not continuous or dirichlet_tags(self.equation)):
            self.equation = with_coercive_penalty(
                self.equation, V, self.data.boundary, self._diffusion, self.timeline
            )
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.forms = self.scheme.forms(u, v, self.equation)
        if self.wells and self.degree:
            stirred = mixing(u, v, self.wells.turnover, self.equation.dx)
            self.forms = self.forms._replace(a=self.forms.a + stirred)
        self.bcs = []
        if continuous:
            self.bcs = strong_conditions(self.V, self.data.boundary, self.fixed, self.timeline)

    def snapshot(self) -> Snapshot:
        """The present values of all data that can change. Collective."""
        return Snapshot(self.inputs(), self.mesh.comm)

    def inputs(self) -> list[Input]:
        """Those data."""
        return [*self.data.inputs(), *self.timeline.samples]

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
        plain = replace(self.equation, s=fem.Constant(self.mesh, 1.0))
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

    def given_values(self) -> dict[str, NDArray]:
        """What this rank's Dirichlet faces and the injecting wells hold u at now. Collective."""
        boundary, t = self.data.boundary, self.timeline.time
        values = {
            p.name: boundary.at_centres(p, p.values[0], t) for p in boundary.parts["dirichlet"]
        }
        if self.wells:
            rates, injected = self.wells.flows.value
            values["wells"] = injected[rates > 0]
        return values

    def check(self) -> None:
        """Check the data again, after they changed. Each warning is given once. Collective."""
        fill = checks.check_diffusion(self.equation.A, self.sampler)
        self._check_coefficients()
        self._warn(changed=True, degenerate=fill is not None)

    def _equation(self, penalty: float) -> Equation:
        data, mesh, sampler, boundary = self.data, self.mesh, self.sampler, self.data.boundary
        p, timeline = self.degree, self.timeline
        q = max(p, 1)
        self.velocity = SchemeVelocity(data, self.scheme, p, timeline)
        b = self.velocity.b
        self._quadrature_degree = self._choose_quadrature()
        loads = Loads(sampler, p, self._quadrature_degree, timeline)
        c, f = data.reaction.expression(q, timeline), loads.source(data.source)
        self._source = f
        check = partial(checks.check_diffusion_samples, sampler=sampler)
        self._diffusion = SampledDiffusion(
            data.diffusion, p, self._quadrature_degree, timeline, check
        )
        A = self._diffusion.A
        fill = checks.check_diffusion(A, sampler)
        f += data.point_sources.density(p, self._quadrature_degree, timeline)
        self.reaction, self.wells = c, None
        if data.wells.rates:
            flow, rule = self.velocity.with_divergence, self._quadrature_degree
            self.wells = well_terms(data.wells, flow, data.advective, rule, timeline)
            c, f = c + self.wells.reaction, f + self.wells.source

        self.fixed = np.zeros(len(boundary.facets), dtype=bool)
        if self.scheme.continuous:
            steady_velocity = None if data.velocity_may_change else b
            self.fixed = fixed_faces(boundary, A, steady_velocity, fill is not None)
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
            advective=data.advective,
            conditions=self._weak_conditions(marks, loads),
            fixed=(FIXED,) if anywhere(mesh.comm, self.fixed.any()) else (),
            penalty=fem.Constant(mesh, penalty),
            dx=ufl.Measure("dx", mesh, metadata=metadata),
            dS=ufl.Measure("dS", mesh, metadata=metadata),
            ds=ufl.Measure("ds", mesh, metadata=metadata, subdomain_data=tags),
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
        while quadrature(self.mesh.basix_cell(), degree)[1].min() <= 0:
            degree += 1
        return degree

    def _check_coefficients(self) -> None:
        eq = self.equation
        self._speed = checks.check_finite("velocity", eq.b, self.sampler)
        checks.check_finite("reaction", self.reaction, self.sampler)
        in_ufl = any(isinstance(rate, Expr) for rate in self.data.point_sources.rates)
        checks.check_finite("source", eq.f if in_ufl else self._source, self.sampler)
        checks.check_finite("storage", eq.s, self.sampler, signed=False)
        self.data.boundary.check(self.timeline.time)

    def _warn(self, changed: bool = False, degenerate: bool = False) -> None:
        eq, data, sampler, p = self.equation, self.data, self.sampler, self.degree
        t, tests = self.timeline.time, dict[str, Callable[[], bool]]()
        if self.scheme.two_point:
            tests["skewness"] = lambda: warnings.warn_of_skewness(eq.A, sampler)
        if not self.scheme.stabilised:
            tests["oscillations"] = lambda: warnings.warn_of_oscillations(eq.A, eq.b, p, sampler)
        if self._speed:
            tests["divergence"] = self.velocity.warn
        if not data.warned_of_inflow and (data.velocity_may_change or changed):
            b = eq.b if self.velocity.is_examined else data.velocity
            tests["inflow"] = lambda: warnings.warn_of_inflow(b, self._speed, data.boundary, t)
        if degenerate and eq.fixed:
            tests["fixed"] = lambda: warn_of_freed_faces(data.boundary, self.fixed, eq.A, eq.b)
        self._settled |= {
            name for name, test in tests.items() if name not in self._settled and test()
        }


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
