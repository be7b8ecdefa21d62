"""The data of a problem, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from cdmsgfem.data.boundary import Boundary, Part
from cdmsgfem.data.coefficient import Coefficient, with_sharp_jumps
from cdmsgfem.data.interfaces import Interfaces
from cdmsgfem.data.point_sources import PointSources
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.data.snapshot import Input
from cdmsgfem.data.values import contains, inputs_of, kept
from cdmsgfem.data.wells import Wells
from cdmsgfem.errors import InputError
from cdmsgfem.forms.boundary import CONDITIONS
from cdmsgfem.meshes import Domain
from cdmsgfem.meshes.checks import require_valid
from cdmsgfem.problem import checks
from cdmsgfem.problem.flow import Injected, SolvedFlow, checked_flow, dispersivities
from cdmsgfem.problem.warnings import warn_of_inflow


class ProblemData:
    """The coefficients, the point sources and the ``boundary``, from what is ``given`` by name.

    Construction is collective. Functions of time wait for their check until the time is known.
    """

    def __init__(self, domain: Domain, given: Mapping[str, Any]) -> None:
        self.given = given = {k: kept(v) for k, v in given.items() if k not in ("self", "domain")}
        checks.check_mesh(domain.mesh)
        require_valid(domain.mesh)
        if not isinstance(advective := given["advective"], bool | np.bool_):
            raise InputError(f"advective must be True or False, not {advective!r:.60}.")
        self.domain, self.advective = domain, bool(advective)
        self.sampler = sampler = Sampler(domain.mesh)
        d, sizes = sampler.dim, {}

        def coefficient(name: str, default: Any) -> Coefficient:
            def check(value: Expr) -> None:
                sizes[name] = checks.check_finite(name, value, sampler, signed=name != "storage")

            value = default if given[name] is None else given[name]
            return Coefficient(name, value, domain, sampler, [np.shape(default)], check)

        def check_diffusion(A: Expr) -> None:
            checks.check_diffusion(with_sharp_jumps(A, sampler), sampler)

        self.diffusion = Coefficient(
            "diffusion", given["diffusion"], domain, sampler, [(), (d, d)], check_diffusion
        )
        checks.check_covered(self.diffusion.owner, domain)
        self.velocity = coefficient("velocity", np.zeros(d))
        self.reaction, self.source = coefficient("reaction", 0.0), coefficient("source", 0.0)
        self.storage = coefficient("storage", 1.0)
        checks.check_covered(self.storage.owner, domain, "storage")
        self.body_force: Coefficient | None = None
        if given["body_force"] is not None:
            self.body_force = coefficient("body_force", np.zeros(d))
        self.solubility: Coefficient | None = None
        if given["solubility"] is not None:
            self.solubility = S = Coefficient(
                "solubility", given["solubility"], domain, sampler, [()]
            )
            checks.check_covered(S.owner, domain, "solubility")
            if not S.timed:
                checks.check_solubility(S.expression(0), sampler)
        self.point_sources = PointSources(given["point_sources"], sampler)
        self.wells = Wells(given["wells"], sampler)
        self.interfaces = inner = Interfaces(domain, sampler, given)
        conditions = {kind: given[kind] for kind in CONDITIONS} | {"robin": inner.outer_robin}
        self.boundary = Boundary(domain, sampler, conditions, np.flatnonzero(inner.holders))
        self.check_conditions()
        self.dispersivity: list[Coefficient] = []
        if given["dispersivity"] is not None:
            self.dispersivity = dispersivities(given["dispersivity"], self)
        for alpha in (each for each in self.dispersivity if not each.timed):
            checks.check_finite(alpha.name, alpha.expression(0), sampler, signed=False)
        self.flow = checked_flow(given, self)
        self.injected: Injected | None = None
        if isinstance(self.flow, SolvedFlow):
            self.injected = Injected(given["injected"], self, self.flow._stated())
        speed = sizes.get("velocity", 0.0)
        # A scheme may yet close the walls of a computed velocity, so that one is tested there.
        is_computed = any(contains(b, ufl.classes.Coefficient) for b in self.velocity.symbolic)
        self.warned_of_inflow = not is_computed and warn_of_inflow(
            self.velocity, speed, self.boundary, 0.0
        )

    def check_conditions(self, t: float | None = None) -> None:
        """Refuse data on faces that are not finite at present, and a negative h. Collective."""
        self.boundary.check(t)
        self.interfaces.check(t)

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that have values in the cells."""
        always = [self.source, self.diffusion, self.velocity, self.reaction, self.storage]
        given = [each for each in (self.body_force, self.solubility) if each is not None]
        return [*always, *given, *self.dispersivity, *self.interfaces.regions.values()]

    @property
    def parts(self) -> list[Part]:
        """All that have values on faces."""
        return [*self.boundary.all_parts, *self.interfaces.all_parts]

    @property
    def velocity_may_change(self) -> bool:
        """Whether b depends on time, or on one of the user's Constants or Functions."""
        changeable = (ufl.classes.Coefficient, ufl.classes.Constant)
        return self.velocity.timed or any(contains(b, changeable) for b in self.velocity.symbolic)

    def inputs(self) -> list[Input]:
        """The Constants and Functions in the data, in the same order on all ranks.

        Those made from numbers count too, since ``pde.source`` and its like hand them out.
        """
        return [each for value in self.expressions() for each in inputs_of(value)]

    def expressions(self) -> list[Expr]:
        """All values that are in UFL."""
        values = [value for each in self.coefficients for value in each.values]
        values += self.point_sources.rates + self.wells.rates + self.wells.values
        values += [value for part in self.parts for value in part.values]
        return [value for value in values if isinstance(value, Expr)]
