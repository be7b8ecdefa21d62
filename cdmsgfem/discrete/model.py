"""A model of named fields under one scheme. A single species is the model of one field, u."""

from __future__ import annotations

from contextlib import nullcontext

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.data import borrowed
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import inputs_of
from cdmsgfem.discrete.flux_laws import FluxLaws
from cdmsgfem.discrete.laws import NodalLaws
from cdmsgfem.discrete.own_laws import OwnLaws
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.signals import Signals
from cdmsgfem.discrete.spaces import choose_scheme, space_for
from cdmsgfem.errors import InputError
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport


class DiscreteModel:
    """The ``names`` and ``problems`` of the fields, and the space ``V`` of all. All is collective.

    ``coupling`` is the statement of their laws, which a single species does not have.
    ``flux_laws`` has those that are not taken at the nodes, if there are any, and ``signals``
    tells how their data vary in time.
    """

    def __init__(
        self,
        stated: ConvectionDiffusion | ReactiveTransport,
        scheme: str,
        degree: int,
        penalty: float,
        timeline: Timeline | None = None,
    ) -> None:
        self.coupling = stated if isinstance(stated, ReactiveTransport) else None
        fields = stated.species if isinstance(stated, ReactiveTransport) else {"u": stated}
        self.names, self.timeline = list(fields), timeline or Timeline()
        V, coupling = space_for(next(iter(fields.values())), scheme, degree), self.coupling
        self.flux_laws = laws = None
        if coupling and coupling.has_flux_laws:
            self.flux_laws = laws = FluxLaws(coupling, V, choose_scheme(scheme, degree)[0])
        flows, made = coupling.flows if coupling else {}, dict[str, DiscreteProblem]()
        # A flow comes before the species that it carries, with all of its conditions.
        for names in [name for name in fields if name not in flows], list(flows):
            for name in names:
                own, state = (laws.of(name), laws.state) if laws else (OwnLaws(), [])
                if laws and name in flows:
                    head, injected = flows[name]
                    own = own._replace(flow=(laws.flow_of(head, made[head]), injected))
                arguments = scheme, degree, penalty, self.timeline, V, own, state
                try:
                    made[name] = DiscreteProblem(fields[name], *arguments, self.names.index(name))
                except InputError as error:
                    if coupling is None:
                        raise
                    raise InputError(f"{error} (In the species {name!r}.)") from None
            if laws:
                laws.add_fluxes(made, names)
        self.problems = [made[name] for name in fields]
        self.is_carried = np.array([name in flows for name in fields])
        first, count = self.problems[0], len(self.problems)
        self.V, self.comm = first.V, first.mesh.comm
        if count > 1:
            element = basix.ufl.blocked_element(first.V.ufl_element(), (count,))
            self.V = fem.functionspace(first.mesh, element)
        self.laws = coupling.terms if coupling else []
        self._inputs = inputs = [each for law in self.laws for each in inputs_of(law)]
        self.timeline.follow(lambda t: borrowed.update(inputs))
        self.has_laws = coupling is not None
        self.signals = Signals(self.problems, self.laws, self.timeline)

    def snapshot(self) -> Snapshot:
        """The present values of all data that can change."""
        given = [each for problem in self.problems for each in problem.inputs()]
        return Snapshot(given + self._inputs, self.comm)

    def with_state(self, data: Snapshot, u: NDArray) -> Snapshot:
        """Those data and a state by field, under which each field's own terms are linear."""
        if (laws := self.flux_laws) is None:
            return data
        with data.restored() if laws.face_values else nullcontext():
            laws.set(u)
        return data.extended(laws.inputs)

    def nodal_laws(self, steady: bool) -> NodalLaws | None:
        """A new evaluator of the laws at the nodes, if there are any, without m if ``steady``."""
        if self.coupling is None:
            return None
        laws = NodalLaws(self.coupling, self.problems[0].V, self.problems[0].sampler, steady)
        if self.flux_laws:
            laws.continued |= self.flux_laws.continued
        return laws

    def set_state(self, u: NDArray) -> None:
        """Have the coefficients that are laws take their values at u."""
        if self.flux_laws:
            self.flux_laws.set(u)

    def check_laws(self, u: NDArray, is_guess: bool = False) -> None:
        """Refuse a state at which a diffusion is negative."""
        if self.flux_laws:
            self.flux_laws.check(u, self.problems, is_guess)
