"""The systems of several species on one space, coupled by their laws.

    M ∂u/∂t + N ∂m(u)/∂t + Ku − load − N r(u) = 0

N is the scheme's mass matrix without the storage, so SUPG tests the laws along the streamlines too.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.matrices import BlockedMatrix, Matrix
from cdmsgfem.assembly.vectors import filled
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.discrete.laws import NodalLaws
from cdmsgfem.discrete.operators import Operators
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.errors import InputError
from cdmsgfem.problem.reactive_transport import ReactiveTransport
from cdmsgfem.runtime.limits import require_fit


class DiscreteModel:
    """The ``problems`` of the species under one scheme, their ``laws``, and the space ``V`` of all.

    Construction is collective.
    """

    def __init__(
        self,
        model: ReactiveTransport,
        scheme: str,
        degree: int,
        penalty: float,
        timeline: Timeline | None = None,
    ) -> None:
        self.names, self.timeline = list(model.species), timeline or Timeline()
        self.problems: list[DiscreteProblem] = []
        for name, pde in model.species.items():
            V = self.problems[0].V if self.problems else None
            try:
                self.problems.append(
                    DiscreteProblem(pde, scheme, degree, penalty, self.timeline, V)
                )
            except InputError as error:
                raise InputError(f"{error} (In the species {name!r}.)") from None
        first, count = self.problems[0], len(self.problems)
        element = basix.ufl.blocked_element(first.V.ufl_element(), (count,))
        self.V = fem.functionspace(first.mesh, element) if count > 1 else first.V
        self.laws = NodalLaws(model, first.V, first.sampler, steady=timeline is None)

    def snapshot(self) -> Snapshot:
        """The present values of all data that can change. Collective."""
        given = [each for problem in self.problems for each in problem.inputs()] + self.laws.inputs
        return Snapshot(given, self.V.mesh.comm)


class Terms(NamedTuple):
    """A ``residual``, the sum of its terms' ``squares`` on this rank, and ∂m/∂t and r."""

    residual: NDArray
    squares: NDArray
    slopes: NDArray


class CoupledSystem:
    """Arrays are by species and by owned node; the Jacobian ``matrix`` is by node and by species.

    A state in time has three such arrays in a row: u, m and the integral of r. Stepping all three
    keeps the mass at any step size. ``cleanup`` gets the PETSc objects. All is collective.
    """

    def __init__(self, model: DiscreteModel, cleanup: ExitStack, steady: bool) -> None:
        self.model, self.problems, self.laws = model, model.problems, model.laws
        self.V, self.timeline, self.steady = model.V, model.timeline, steady
        require_fit(self.V)
        self.data = model.snapshot()
        first = Operators(self.problems[0], self.data, cleanup)
        self.parts = [first, *(Operators(p, self.data, cleanup, first) for p in self.problems[1:])]
        self.comm, self.clock, self.pattern = first.comm, first.clock, first.pattern
        self.shape = 3, len(self.parts), len(first.load)
        with self.clock("assembly"):
            self._J = BlockedMatrix(first.pattern, len(self.parts))
            cleanup.callback(self._J.petsc.destroy)
        self.matrix = self._J.petsc
        self.is_fixed = np.zeros(self.shape[1:], dtype=bool)
        for row, part in zip(self.is_fixed, self.parts, strict=True):
            row[part.fixed] = True
        self.fixed = np.flatnonzero(self.is_fixed)

    def move_to(self, time: float) -> None:
        """Bring the data to a time."""
        self.timeline.set(time)
        self.data = self.data.retaken()
        for part in self.parts:
            part.follow(self.data)

    def functions(self, state: NDArray) -> dict[str, fem.Function]:
        """Each species' u by its name."""
        u = state.reshape(self.shape)[0] if state.ndim == 1 else state
        V, pairs = self.problems[0].V, zip(self.model.names, u, strict=True)
        return {name: filled(fem.Function(V, name=name), values) for name, values in pairs}

    last = functions  # what an error hands back

    def fixed_values(self) -> NDArray:
        """What the strong conditions ask for, in a row for each species that is 0 elsewhere."""
        values = np.zeros(self.shape[1:])
        for row, part in zip(values, self.parts, strict=True):
            row[part.fixed] = part.fixed_values()
        return values

    def terms(self, u: NDArray, k: NDArray, m: NDArray, step: float, inertia: float) -> Terms:
        """Mk + N ((m(u) − m) / step + inertia k − r(u)) + Ku − load, but for the fixed rows."""
        with self.clock("assembly"):
            slopes = self.laws.values(u)
            slopes[0] = (slopes[0] - m) / step
            residual, squares = np.zeros(u.shape), np.zeros(len(u))
            for i, part in enumerate(self.parts):
                by_laws = slopes[0, i] + inertia * k[i] - slopes[1, i]
                terms = [part.times(part.K, u[i]) - part.load, part.times(part.N, by_laws)]
                for term in terms + ([] if self.steady else [part.times(part.M, k[i])]):
                    term[part.fixed] = 0
                    residual[i] += term
                    squares[i] += term @ term
        return Terms(residual, squares, slopes)

    def linearise(self, u: NDArray, step: float, inertia: float) -> tuple[NDArray, NDArray]:
        """Make ``matrix`` the derivative of those terms by k, if u moves by step k.

        Returns the sizes of the diagonal's linear part, and those of its laws by pair of species.
        """
        count, size = u.shape
        linear, by_laws = np.zeros(u.shape), np.zeros((count, count, size))
        with self.clock("assembly"):
            slopes = self.laws.slopes(u, step)
            terms: list[tuple[int, int, Matrix, NDArray | float]] = []
            for i, part in enumerate(self.parts):
                slopes[i, i] = slopes.get((i, i), np.zeros(size)) + inertia
                for matrix, weight in [(part.K, step)] + ([] if self.steady else [(part.M, 1.0)]):
                    terms.append((i, i, matrix, weight))
                    linear[i] += weight * np.abs(matrix.diagonal())
            masses = self.masses()
            for (i, j), slope in slopes.items():
                terms.append((i, j, self.parts[i].N, slope))
                by_laws[i, j] = np.abs(masses[i] * slope)
            self._J.combine(terms)
            if any(problem.bcs for problem in self.problems):
                rows = np.flatnonzero(self.is_fixed.T) + self.matrix.getOwnershipRange()[0]
                self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        return linear, by_laws

    def law_of(self, i: int, u: NDArray, step: float, inertia: float, own: NDArray) -> NDArray:
        """The laws' term of species i at each node alone, if it had its ``own`` values."""
        changed = u.copy()
        changed[i] = own
        stored, rates = self.laws.values(changed)[:, i]
        return np.abs(self.parts[i].N.diagonal()) * (stored - step * rates + inertia * own)

    def masses(self) -> NDArray:
        """The diagonal of N."""
        return np.abs([part.N.diagonal() for part in self.parts])

    def storage(self, slopes: NDArray) -> NDArray:
        """M ∂u/∂t + N ∂m/∂t, for the slopes of a state."""
        k, stored, _ = slopes.reshape(self.shape)
        parts = zip(self.parts, k, stored, strict=True)
        return np.array([part.times(part.M, a) + part.times(part.N, b) for part, a, b in parts])
