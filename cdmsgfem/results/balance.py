"""The mass balance of one solution, with the data as they were when it was found."""

from __future__ import annotations

from collections.abc import Callable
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
from cdmsgfem.runtime.assembly import filled, owned_part

NOISE = 4.0  # amounts below this multiple of the residual's mass are the solver's error


@dataclass(frozen=True)
class Balance:
    """``rate`` is the ∂u/∂t with which u solves its equation, and None if it solves none.

    A steady solution has ``refine``, which solves on from u to the level of rounding. One in time
    has the ``account`` of its past. The methods are collective.
    """

    ledger: Ledger
    data: Snapshot
    rate: NDArray | float | None
    refine: Callable[[fem.Function], fem.Function] | None = None
    account: Account | None = None

    def outflow(self, u: fem.Function, key: Any) -> float:
        """The present flux out through a part of the boundary, or with None through all."""
        boundary = self.ledger.model.data.boundary
        chosen = slice(None) if key is None else boundary.select("boundary", key)
        _, faces = self.ledger.split(self._entries(u))
        return boundary.sampler.comm.allreduce(float(faces[chosen].sum()))

    def budget(self, u: fem.Function) -> Budget:
        """The present rates, or in time the totals since the start."""
        noise = 0.0
        if self.rate is not None:
            with self.data.restored():
                noise = NOISE * self.ledger.unsolved(*self._state(u))
        if self.account is None:
            return budget_of(self._entries(u), self.ledger, noise, cumulative=False)
        noise *= self.account.duration
        return budget_of(self.account.entries(), self.ledger, noise, cumulative=True)

    def flux(self, u: fem.Function) -> fem.Function:
        """−A∇u + bu in H(div)."""
        model = self.ledger.model
        rate = None if self.rate is None else filled(fem.Function(model.V), self._state(u)[1])
        with self.data.restored():
            # To a second problem, the residual of this one would be a source.
            if self.refine and not model.scheme.continuous:
                u = self.refine(u)
            return reconstruct(model, u, rate)

    def _entries(self, u: fem.Function) -> NDArray:
        with self.data.restored():
            return self.ledger.of_solution(*self._state(u)) + self.ledger.of_data()

    def _state(self, u: fem.Function) -> tuple[NDArray, NDArray]:
        values = owned_part(u.x)
        return values, np.broadcast_to(0.0 if self.rate is None else self.rate, values.shape)
