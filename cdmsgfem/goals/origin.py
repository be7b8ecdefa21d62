"""What a steady solution came from, and so what can be asked about its goals."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.vectors import filled, owned_part
from cdmsgfem.data.snapshot import Input
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.goals.gradient import Derivatives
from cdmsgfem.goals.kinds import goal_of
from cdmsgfem.goals.lagrangian import Goals, Lagrangian, linearised
from cdmsgfem.goals.parameters import checked_parameters, holds, require_smooth_use, written_in
from cdmsgfem.goals.reference import Estimator
from cdmsgfem.goals.restating import Stated, origin_of
from cdmsgfem.goals.settings import Settings
from cdmsgfem.goals.through_flow import carriers, goal_of_flow
from cdmsgfem.results.state import State
from cdmsgfem.runtime.parallel import anywhere, warn

Targets = list[tuple[State, Any]]  # some species, each with the user's goal for it


@dataclass(frozen=True)
class Origin:
    """The ``stated`` problem, its ``model``, and its steady state ``u`` before any bounds.

    ``solve`` takes another problem, a guess and settings. The goal of some targets is the sum of
    theirs. All is collective.
    """

    stated: Stated
    settings: Settings
    model: DiscreteModel
    u: NDArray
    solve: Callable[[Stated, Any, Settings], Any]

    def value(self, targets: Targets) -> float:
        with targets[0][0].data.restored():
            return sum(goal_of(goal)._value(state) for state, goal in targets)

    def estimator(self, targets: Targets) -> Estimator:
        """It must be used while the data are as they were at the solve."""
        V = self.model.problems[0].V
        fields = [filled(fem.Function(V), row) for row in self.u]
        return Estimator(
            self.stated, self.settings, self._goals(targets), fields, self.value(targets)
        )

    def mesh_error(self, targets: Targets) -> float:
        with targets[0][0].data.restored(), quietly():
            estimator = self.estimator(targets)
            try:
                value, is_settled = estimator.reference()
            except ConvergenceError as error:
                message = f"The finer solve that estimates the mesh's error failed. {error}"
                raise ConvergenceError(message, error.report, error.u) from None
        if not is_settled:
            warn(
                self.model.comm,
                "The goal's error may be far larger than estimated, since it had not settled on "
                "the finer meshes. Give solve the goal and a tolerance, and check that its exact "
                "value is finite.",
            )
        return value - estimator.value

    def gradient(self, targets: Targets, given: Any) -> Any:
        parameters, goals, comm = checked_parameters(given), self._goals(targets), self.model.comm
        for k, (state, _) in zip(goals, targets, strict=True):
            if anywhere(comm, not np.array_equal(owned_part(state.u.x), self.u[k])):
                raise InputError(
                    "The bounds have changed this solution, and the way they move mass has no "
                    "derivative. Solve without bounds for a gradient."
                )
        found = self._derivatives(targets[0][0], goals, parameters, is_first=True)
        return found if isinstance(given, list | tuple) else found[0]

    def _derivatives(
        self, state: State, goals: Goals, parameters: list[Input], is_first: bool = False
    ) -> list[Any]:
        """Those through this model, plus those through each steady flow that carries it."""
        with state.data.restored():
            with ExitStack() as cleanup:
                system, newton = linearised(self.model, self.u, self.settings.controls, cleanup)
                lagrangian = Lagrangian(system, self.u, goals)
                if is_first:
                    require_smooth_use(parameters, self._written() + lagrangian.integrands)
                z = lagrangian.dual(newton, self.u, self.settings.controls.rtol)
                derivatives = Derivatives(lagrangian, z, parameters)
            found = derivatives.all()
            upstream = [
                (flow._steady(), goal_of_flow(fluids, derivatives.slopes))
                for flow, fluids in carriers(self.model.problems)
                if holds(origin_of(flow._steady())._written(), parameters)
            ]
        del system, newton, lagrangian, derivatives  # whose matrices the next solve has no use for
        for flow, goal in upstream:
            origin = origin_of(flow)
            more = origin._derivatives(flow, origin._goals([(flow, goal)]), parameters)
            found = list(map(_added, found, more))
        return found

    def _written(self) -> list[Expr]:
        """The user's expressions, with those of the flows."""
        flows = (origin_of(flow._steady()) for flow, _ in carriers(self.model.problems))
        return written_in(self.model) + [x for flow in flows for x in flow._written()]

    def _goals(self, targets: Targets) -> Goals:
        places = {id(problem): k for k, problem in enumerate(self.model.problems)}
        return {places[id(state.terms.problem)]: goal_of(goal) for state, goal in targets}


def _added(first: Any, second: Any) -> Any:
    if not isinstance(first, fem.Function):
        return first + second
    first.x.array[:] += second.x.array
    return first


@contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings of a problem that the user has not stated."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
