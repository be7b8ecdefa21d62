"""The mass balance of one solution, with the data as they were when it was found."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.problem.snapshot import Snapshot
from cdmsgfem.results.account import Account
from cdmsgfem.results.budget import Budget, budget_of
from cdmsgfem.results.flux import reconstruct
from cdmsgfem.results.ledger import Ledger
from cdmsgfem.assembly.vectors import filled, owned_part


@dataclass
class Refinement:
    """Solves on from a steady solution to the level of rounding, at most once.

    The error of an outflow is a weighted sum of the residual's entries, with weights of about 0 to
    1. So a solution resolves the amounts down to ``resolved``: their sum, over the accuracy wanted.
    """

    solve: Callable[[fem.Function], fem.Function]
    resolved: float
    _refined: fem.Function | None = None

    def of(self, u: fem.Function) -> fem.Function:
        """Collective."""
        if self._refined is None:
            self._refined = self.solve(u)
        return self._refined


@dataclass(frozen=True)
class Balance:
    """``rate`` is the ∂u/∂t with which u solves its equation, and None if it solves none.

    A steady solution has a ``refinement``, for amounts that its own residual would swamp. One in
    time has the ``account`` of its past. The methods are collective.
    """

    ledger: Ledger
    data: Snapshot
    rate: NDArray | float | None
    refinement: Refinement | None = None
    account: Account | None = None

    def outflow(self, u: fem.Function, key: Any) -> float:
        """The present flux out through a part of the boundary, or with None through all."""
        boundary = self.ledger.model.data.boundary
        chosen = slice(None) if key is None else boundary.select("boundary", key)

        def through(u: fem.Function) -> float:
            _, faces = self.ledger.split(self._entries(u))
            return boundary.sampler.comm.allreduce(float(faces[chosen].sum()))

        amount = through(u)
        return amount if (better := self._resolving(u, [amount])) is u else through(better)

    def budget(self, u: fem.Function) -> Budget:
        """The present rates, or in time the totals since the start."""
        with self.data.restored():
            noise = self.ledger.rounding(*self._state(u))
        if self.account is not None:
            entries, noise = self.account.entries(), noise * self.account.duration
            # Over a long time rounding can add up to a change of the content, which must show.
            stored = np.abs(self.ledger.split(entries)[0]["storage"]).sum()
            with self.data.restored():
                content = self.ledger.rounding(0 * owned_part(u.x), owned_part(u.x), data=False)
            if u.function_space.mesh.comm.allreduce(stored) > 1e6 * content:
                noise = 0.0
            return budget_of(entries, self.ledger, noise, cumulative=True)
        budget = budget_of(self._entries(u), self.ledger, noise, cumulative=False)
        better = self._resolving(u, map(max, budget.rows.values()))
        return (
            budget if better is u else budget_of(self._entries(better), self.ledger, noise, False)
        )

    def flux(self, u: fem.Function) -> fem.Function:
        """−A∇u + bu in H(div)."""
        model = self.ledger.model
        rate = None if self.rate is None else filled(fem.Function(model.V), self._state(u)[1])
        with self.data.restored():
            # To a second problem, the residual of this one would be a source.
            if self.refinement and not model.scheme.continuous:
                u = self.refinement.of(u)
            return reconstruct(model, u, rate)

    def _resolving(self, u: fem.Function, amounts: Iterable[float]) -> fem.Function:
        """u, or its refinement if u cannot resolve one of these amounts."""
        refinement = self.refinement
        if refinement is None or not any(0 < abs(x) < refinement.resolved for x in amounts):
            return u
        with self.data.restored():
            return refinement.of(u)

    def _entries(self, u: fem.Function) -> NDArray:
        with self.data.restored():
            return self.ledger.of_solution(*self._state(u)) + self.ledger.of_data()

    def _state(self, u: fem.Function) -> tuple[NDArray, NDArray]:
        values = owned_part(u.x)
        return values, np.broadcast_to(0.0 if self.rate is None else self.rate, values.shape)
