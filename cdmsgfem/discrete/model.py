"""A model of named fields under one scheme. A single species is the model of one field, u."""

from __future__ import annotations

import basix.ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.signals import Signals
from cdmsgfem.errors import InputError
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport


class DiscreteModel:
    """The ``names`` and ``problems`` of the fields, and the space ``V`` of all. All is collective.

    ``coupling`` is the statement of their laws, which a single species does not have, and
    ``signals`` tells how their data vary in time.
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
        self.problems: list[DiscreteProblem] = []
        for name, pde in fields.items():
            V = self.problems[0].V if self.problems else None
            try:
                problem = DiscreteProblem(pde, scheme, degree, penalty, self.timeline, V)
            except InputError as error:
                if self.coupling is None:
                    raise
                raise InputError(f"{error} (In the species {name!r}.)") from None
            self.problems.append(problem)
        first, count = self.problems[0], len(self.problems)
        self.V, self.comm = first.V, first.mesh.comm
        if count > 1:
            element = basix.ufl.blocked_element(first.V.ufl_element(), (count,))
            self.V = fem.functionspace(first.mesh, element)
        coupling = self.coupling
        self.laws = [*coupling.stored.values(), *coupling.rates.values()] if coupling else []
        self.has_laws = coupling is not None
        self.signals = Signals(self.problems, self.laws, self.timeline)

    def snapshot(self) -> Snapshot:
        """The present values of all data that can change."""
        given = [each for problem in self.problems for each in problem.inputs()]
        nodes = (node for law in self.laws for node in unique_pre_traversal(law))
        given += [node for node in nodes if isinstance(node, fem.Constant | fem.Function)]
        return Snapshot(given, self.comm)
