"""What a steady solution came from, and so what can be asked about its goals."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import filled, owned_part
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.system import System
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.goals.gradient import Derivatives, checked_parameters
from cdmsgfem.goals.kinds import goal_of
from cdmsgfem.goals.lagrangian import Goals, Lagrangian
from cdmsgfem.goals.reference import Estimator
from cdmsgfem.goals.restating import Stated
from cdmsgfem.goals.settings import Settings
from cdmsgfem.results.state import State
from cdmsgfem.runtime.parallel import anywhere, warn
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers.newton import Newton

Targets = list[tuple[State, Any]]  # some species, each with the user's goal for it


@dataclass(frozen=True)
class Origin:
    """The ``stated`` problem, its ``model``, and its steady state ``u`` before any bounds.

    The goal of some targets is the sum of theirs. All is collective.
    """

    stated: Stated
    settings: Settings
    model: DiscreteModel
    u: NDArray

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
                "The mesh is so coarse for this goal that its error may well be larger than "
                "estimated: the finer solves had not settled. Give solve the goal and a tolerance.",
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
        with targets[0][0].data.restored(), ExitStack() as cleanup:
            system = System(self.model, cleanup, steady=True)
            newton = Newton(system, self.settings.controls, cleanup)
            newton.reach(self.u)
            lagrangian = Lagrangian(system, self.u, goals)
            with single_threaded():
                z = lagrangian.dual(newton, self.u, self.settings.controls.rtol)
            found = Derivatives(lagrangian, z, parameters).all() if parameters else []
        return found if isinstance(given, list | tuple) else found[0]

    def _goals(self, targets: Targets) -> Goals:
        places = {id(problem): k for k, problem in enumerate(self.model.problems)}
        return {places[id(state.terms.problem)]: goal_of(goal) for state, goal in targets}


@contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings of a problem that the user has not stated."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
