"""The checks and warnings of a problem's sampled data, at first and whenever they change."""

from __future__ import annotations

import weakref
from collections.abc import Callable

from dolfinx import fem
from ufl.core.expr import Expr

from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.data.values import inputs_of
from cdmsgfem.discrete.sampled import SampledProblem
from cdmsgfem.discrete.strong import (
    warn_of_freed_faces,
)
from cdmsgfem.problem import checks, warnings


class DataChecks:
    """Construction is collective, and checks the present data."""

    def __init__(self, problem: SampledProblem) -> None:
        self._problem = weakref.proxy(problem)  # a cycle would keep its mesh alive
        self._settled: set[str] = set()  # the warnings that need no further test
        self._check_coefficients()
        self._warn()

    def again(self, data: Snapshot, before: Snapshot) -> None:
        """Check the data again, after they changed. Each warning is given once. Collective."""
        problem, eq = self._problem, self._problem.stated
        self._check_coefficients()
        if (inputs := inputs_of(eq.A) + inputs_of(eq.b)) and data.differs(before, *inputs):
            fill = checks.check_diffusion(eq.A, problem.sampler)
            self._warn(changed=True, degenerate=fill is not None)

    def _check_coefficients(self) -> None:
        problem, eq = self._problem, self._problem.stated
        self._speed = checks.check_finite("velocity", eq.b, problem.sampler)
        checks.check_finite("reaction", problem.reaction, problem.sampler)
        in_ufl = any(isinstance(rate, Expr) for rate in problem.data.point_sources.rates)
        checks.check_finite("source", eq.f if in_ufl else problem.source, problem.sampler)
        checks.check_finite("storage", eq.s, problem.sampler, signed=False)
        for given, alpha in zip(problem.data.dispersivity, problem.dispersivity, strict=True):
            checks.check_finite(given.name, alpha, problem.sampler, signed=False)
        if eq.g is not None:
            checks.check_finite("body_force", eq.g, problem.sampler)
        if eq.S is not None:
            checks.check_solubility(eq.S, problem.sampler)
        problem.data.check_conditions(problem.timeline.time)

    def _warn(self, changed: bool = False, degenerate: bool = False) -> None:
        problem = self._problem
        eq, data, sampler, p = problem.stated, problem.data, problem.sampler, problem.degree
        t, tests = problem.timeline.time, dict[str, Callable[[], bool]]()
        has_law = problem.has_law_of_A
        if problem.scheme.two_point:
            A = fem.Constant(problem.mesh, 1.0) if has_law else eq.A
            tests["skewness"] = lambda: warnings.warn_of_skewness(A, sampler)
        if not problem.scheme.stabilised and not has_law and self._speed:
            tests["oscillations"] = lambda: warnings.warn_of_oscillations(eq.A, eq.b, p, sampler)
        if self._speed:
            tests["divergence"] = problem.velocity.warn
        if not (data.warned_of_inflow or problem.fluid) and (data.velocity_may_change or changed):
            b = eq.b if problem.velocity.is_examined else data.velocity
            tests["inflow"] = lambda: warnings.warn_of_inflow(b, self._speed, data.boundary, t)
        if degenerate and eq.fixed and not has_law:
            tests["fixed"] = lambda: warn_of_freed_faces(data.boundary, problem.fixed, eq.A, eq.b)
        self._settled |= {
            name for name, test in tests.items() if name not in self._settled and test()
        }
