"""The data of a problem, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.problem import checks
from cdmsgfem.problem.boundary import Boundary
from cdmsgfem.problem.coefficient import Coefficient, with_sharp_jumps
from cdmsgfem.problem.point_sources import PointSources
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.problem.snapshot import Input
from cdmsgfem.problem.timeline import Timeline
from cdmsgfem.problem.values import contains
from cdmsgfem.problem.warnings import warn_of_inflow

SHOWN_DEGREE = 2  # of the functions of x outside a scheme, which samples at its own


class ProblemData:
    """The coefficients, the point sources and the ``boundary``. Construction is collective."""

    def __init__(
        self,
        domain: Domain,
        *,
        diffusion: Any,
        velocity: Any,
        source: Any,
        reaction: Any,
        storage: Any,
        advective: Any,
        point_sources: Any,
        conditions: Mapping[str, Any],
    ) -> None:
        checks.check_mesh(domain.mesh)
        if not isinstance(advective, bool | np.bool_):
            raise InputError(f"advective must be True or False, not {advective!r:.60}.")
        self.domain, self.advective = domain, bool(advective)
        self.sampler = sampler = Sampler(domain.mesh)
        d = sampler.dim

        def coefficient(name: str, given: Any, default: Any) -> Coefficient:
            value = default if given is None else given
            return Coefficient(name, value, domain, sampler, [np.shape(default)])

        self.diffusion = Coefficient("diffusion", diffusion, domain, sampler, [(), (d, d)])
        checks.check_covered(self.diffusion.owner, domain)
        self.velocity = coefficient("velocity", velocity, np.zeros(d))
        self.reaction = coefficient("reaction", reaction, 0.0)
        self.source = coefficient("source", source, 0.0)
        self.storage = coefficient("storage", storage, 1.0)
        checks.check_covered(self.storage.owner, domain, "storage")
        self.point_sources = PointSources(point_sources, sampler)
        self.boundary = Boundary(domain, sampler, conditions)
        self.warned_of_inflow = False
        self._check()

    @property
    def wind_may_change(self) -> bool:
        """Whether b depends on time, or on one of the user's Constants or Functions."""
        changeable = (ufl.classes.Coefficient, ufl.classes.Constant)
        return self.velocity.timed or any(contains(b, changeable) for b in self.velocity.symbolic)

    def inputs(self) -> list[Input]:
        """The Constants and Functions in the data, in the same order on all ranks.

        Those made from numbers count too, since ``pde.source`` and its like hand them out.
        """
        coefficients = (self.diffusion, self.velocity, self.reaction, self.source, self.storage)
        values = [value for each in coefficients for value in each.values]
        values += self.point_sources.rates
        values += [x for parts in self.boundary.parts.values() for p in parts for x in p.values]
        return [
            node
            for value in values
            if isinstance(value, Expr)
            for node in unique_pre_traversal(value)
            if isinstance(node, fem.Constant | fem.Function)
        ]

    def sharp_diffusion(self, timeline: Timeline | None = None) -> Expr:
        """A in UFL, with jumps along the faces kept sharp. Collective."""
        return with_sharp_jumps(self.diffusion.expression(0, timeline), self.sampler)

    def _check(self) -> None:
        """Functions of time wait for their check until the time is known."""
        sampler = self.sampler
        if not self.diffusion.timed:
            checks.check_diffusion(self.sharp_diffusion(), sampler)
        if not self.storage.timed:
            checks.check_storage(self.storage.expression(0), sampler)
        for each in (self.reaction, self.source):
            if not each.timed:
                checks.check_finite(each.name, each.expression(0), sampler)
        self.boundary.check()
        if not self.velocity.timed:
            wind = self.velocity.expression(SHOWN_DEGREE)
            speed = checks.check_finite("velocity", wind, sampler)
            self.warned_of_inflow = warn_of_inflow(wind, speed, self.boundary)
