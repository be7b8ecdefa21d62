"""The residual of a model and its Jacobian, on arrays: all that a solver sees of a problem.

    F = M ∂u/∂t + N (∂m(u)/∂t − r(u)) + Ku − load + T(u) = 0

M, K and the load are those of each field's own scheme. N is its mass matrix without the storage, so
that SUPG tests the laws along the streamlines too. T has the terms whose coefficients are laws, and
is assembled at each u.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.matrices import BlockedMatrix, Matrix
from cdmsgfem.assembly.vectors import extremes_by_row, filled, largest, largest_by_row
from cdmsgfem.discrete.laws import STORED
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.nodes import NodalCoefficients
from cdmsgfem.discrete.nonlinear import NonlinearTerms
from cdmsgfem.discrete.operators import Operators
from cdmsgfem.runtime.limits import require_fit

NEARLY_LEVEL = 1e-2  # of the size of u / S: the least that counts as its range


class Linearisation(NamedTuple):
    """What the Jacobian M + step K + N ∂g/∂u was made of, where g = m − step r.

    ``diagonal`` is that of |M| + step |K|. ``by_laws`` holds ∂gᵢ/∂uⱼ at the nodes by (i, j), and
    ``stored`` likewise ∂mᵢ/∂uⱼ. ``version`` is that of the system's data.
    """

    step: float
    version: int
    diagonal: NDArray
    by_laws: dict[tuple[int, int], NDArray]
    stored: dict[tuple[int, int], NDArray]


class System:
    """Arrays are by field and by owned node; the Jacobian ``matrix`` is by node and by field.

    A *state* has the ``shape`` of one such array, u, or with laws of three: u, m and ∫r dt.
    Stepping m as an unknown of its own keeps the mass at any step size. A ``steady`` system has no
    M and no m. In ``pseudo_time``, a field that stores nothing gets a storage of one.

    ``version`` counts the changes of the data that the Jacobian depends on. The fields that are
    ``idle`` have no equation for the time being, and so stay as they are. While it
    ``omits_rates``, the Jacobian is that of the transport alone. ``cleanup`` gets the PETSc
    objects. All is collective.
    """

    def __init__(
        self, model: DiscreteModel, cleanup: ExitStack, steady: bool, pseudo_time: bool = False
    ) -> None:
        require_fit(model.V)
        self.model, self.problems, self.steady = model, model.problems, steady
        self.V, self.comm, self.timeline = model.V, model.comm, model.timeline
        self.data, self.version = model.snapshot(), 0
        self.idle: list[int] = []
        self.omits_rates = False
        self.flux_laws = laws = model.flux_laws
        self._nonlinear = {
            i: NonlinearTerms(problem, i, laws.state, cleanup)
            for i, problem in enumerate(self.problems)
            if laws and not all(form.empty() for form in problem.nonlinear_forms)
        }
        others = [problem.linear_integrals[0] for problem in self.problems[1:]]
        others += [form for each in self._nonlinear.values() for form in each.forms.values()]
        first = Operators(self.problems[0], self.data, cleanup, others=others)
        self.parts = [first, *(Operators(p, self.data, cleanup, first) for p in self.problems[1:])]
        self.clock, self.pattern = first.clock, first.pattern
        self.laws = model.nodal_laws(steady)
        self.is_linear = self.laws is None or (self.laws.is_linear and not self._nonlinear)
        self.has_wall_laws = bool(model.coupling and model.coupling.fluxes)
        self.shape = 3 if self.laws else 1, len(self.parts), len(first.load)
        self._has_laws = [
            self.laws is not None and self.laws.acts_on[i] for i in range(self.shape[1])
        ]
        self.has_unit_storage = [
            pseudo_time and self.stores_nothing(i) for i in range(self.shape[1])
        ]

        # The Jacobian of a steady species is K itself, so that there is one matrix only,
        # unless the solver is to scale it by a solubility.
        self._jacobian: BlockedMatrix | None = None
        if self.laws or not steady or self.solubilities:
            with self.clock("assembly"):
                self._jacobian = BlockedMatrix(self.pattern, len(self.parts))
            cleanup.callback(self._jacobian.petsc.destroy)
        self.matrix = (self._jacobian or first.K).petsc
        self.is_fixed = np.zeros(self.shape[1:], dtype=bool)
        for row, part in zip(self.is_fixed, self.parts, strict=True):
            row[part.fixed] = True
        self._fixed = np.flatnonzero(self.is_fixed)
        self.has_fixed = any(problem.bcs for problem in self.problems)

    def move_to(self, time: float) -> None:
        """Bring the data to a time."""
        self.timeline.set(time)
        before, self.data = self.data, self.data.retaken()
        self.version += sum(part.follow(self.data) for part in self.parts)
        if self.laws and self.laws.inputs and self.data.differs(before, *self.laws.inputs):
            self.laws.follow()
            self.version += 1

    def functions(self, u: NDArray) -> dict[str, fem.Function]:
        """A copy of each field, by its name."""
        V, pairs = self.problems[0].V, zip(self.model.names, u, strict=True)
        return {name: filled(fem.Function(V, name=name), values) for name, values in pairs}

    def last_iterate(self, u: NDArray) -> fem.Function | dict[str, fem.Function]:
        """What a ConvergenceError hands back."""
        return self.functions(u) if self.laws else self.functions(u)["u"]

    def fixed_values(self) -> NDArray:
        """What the strong conditions ask for, in a row for each field that is 0 elsewhere."""
        values = np.zeros(self.shape[1:])
        for row, part in zip(values, self.parts, strict=True):
            row[part.fixed] = part.fixed_values()
        return values

    def residual(self, u: NDArray, slopes: NDArray | None) -> NDArray:
        """The terms of F, one after the other, which vanish in the fixed rows.

        The ``slopes`` are those of a state: ∂u/∂t, and with laws ∂m/∂t and r. None stands for zero.
        """
        terms = np.zeros((2 + bool(self.laws) + bool(self._nonlinear), *u.shape))
        for i, each in self._nonlinear_at(u):
            with self.clock("assembly"):
                terms[3, i] = each.residual()
        for i, part in enumerate(self.parts):
            terms[0, i] = part.transport(u[i]) - part.load
            if slopes is not None and not self.steady:
                terms[1, i] = part.times(self._mass(i), slopes[0, i])
            if slopes is not None and self._has_laws[i]:
                terms[2, i] = part.times(part.N, slopes[1, i] - slopes[2, i])
        terms[:, self.idle] = 0
        if self.has_fixed:
            terms.reshape(len(terms), -1)[:, self._fixed] = 0
        return terms

    def linearise(self, u: NDArray, step: float, is_exact: bool = True) -> Linearisation:
        """Make ``matrix`` the derivative of F by ∂u/∂t, if u moves by step times that.

        The fixed unknowns get unit rows and columns. Unless it ``is_exact``, the coefficients that
        are laws count as frozen, as in Picard's iteration.
        """
        terms: list[tuple[int, int, Matrix, NDArray | float]] = []
        diagonal, by_laws, stored = np.zeros(u.shape), dict[tuple[int, int], NDArray](), {}
        with self.clock("assembly"):
            for i, part in enumerate(self.parts):
                for matrix, weight in [(part.K, step)] + (
                    [] if self.steady else [(self._mass(i), 1)]
                ):
                    terms.append((i, i, matrix, weight))
                    diagonal[i] += weight * matrix.diagonal()
            for i, each in self._nonlinear_at(u):
                for j, matrix in each.derivatives(self.pattern, is_exact).items():
                    terms.append((i, j, matrix, step))
                    diagonal[i] += step * matrix.diagonal() * (i == j)
            slopes = self.laws.slopes(u) if self.laws and not self.omits_rates else {}
            for (kind, i, j), slope in slopes.items():
                if kind == STORED:
                    by_laws[i, j] = stored[i, j] = slope
                else:
                    by_laws[i, j] = by_laws.get((i, j), 0) - step * slope
            terms += [(i, j, self.parts[i].N, slope) for (i, j), slope in by_laws.items()]
            if self.idle:
                terms = [term for term in terms if {term[0], term[1]}.isdisjoint(self.idle)]
                terms += [(i, i, self.parts[i].N, 1.0) for i in self.idle]
            if self._jacobian:
                self._jacobian.combine(terms)
            if self.has_fixed:
                self.matrix.zeroRowsColumns(self._fixed_rows)
                if not self._jacobian:
                    self.parts[0].forget()
        return Linearisation(step, self.version, diagonal, by_laws, stored)

    def storage(self, change: NDArray, stored: NDArray | None) -> NDArray:
        """M δu + N δm, but for the fixed rows. A steady system has N in place of M."""
        amounts = np.empty(change.shape)
        for i, part in enumerate(self.parts):
            amounts[i] = part.times(self._mass(i), change[i])
            if stored is not None and self.laws and self.laws.stores[i]:
                amounts[i] += part.times(part.N, stored[i])
        amounts[self.is_fixed] = 0
        return amounts

    def weighted(self, amounts: NDArray) -> NDArray:
        """N times amounts of the laws, but for the fixed rows."""
        rows = zip(self.parts, np.ascontiguousarray(amounts), self._has_laws, strict=True)
        products = np.array([part.times(part.N, x) if has else 0 * x for part, x, has in rows])
        return np.where(self.is_fixed, 0.0, products)

    def losses(self, i: int, u: NDArray) -> NDArray:
        """What the free unknowns of a field lose for each unit of one: the column sums of K.

        The coefficients that are laws count as frozen at u.
        """
        part, is_free = self.parts[i], 1.0 * ~self.is_fixed[i]
        frozen = [each.frozen(self.pattern) for k, each in self._nonlinear_at(u) if k == i]
        matrices = [matrix for matrix in (part.K, *frozen) if matrix]
        return is_free * sum(part.times(matrix, is_free, transposed=True) for matrix in matrices)

    def wall_slopes(self, u: NDArray) -> NDArray:
        """How much more each free unknown loses by the walls' laws, if its field rises by one."""
        slopes = np.zeros(u.shape)
        for i, each in self._nonlinear_at(u):
            if (found := each.wall_slopes()) is not None:
                slopes[i] = found
        return slopes * ~self.is_fixed

    def error_norms(self, error: NDArray, u: NDArray) -> NDArray:
        """The maximum norm of each field's error at a state u.

        With a solubility it is more, if the error of u / S is a larger share of that one's range.
        A material that takes up little would otherwise go unwatched.
        """
        norms = largest_by_row(self.comm, error)
        for i, solubility in self.solubilities.items():
            S = solubility.present()[0]
            least, most = extremes_by_row(self.comm, np.array([u[i], u[i] / S, error[i] / S]))
            ranges, sizes = most - least, np.maximum(most, -least)
            if level := max(ranges[1], NEARLY_LEVEL * sizes[1]):
                norms[i] = max(norms[i], sizes[2] / level * max(ranges[0], 0.0))
        return norms

    def fault(self, u: NDArray) -> str:
        """Which law has no finite value at u, and where; or nothing."""
        found = self.laws.fault(u) if self.laws else ""
        return found or (self.flux_laws.fault(u) if self.flux_laws else "")

    def law_sizes(self) -> NDArray | None:
        """A copy of the sizes of the fields, for which any laws are now continued."""
        return self.laws.sizes.copy() if self.laws else None

    def masses(self, i: int) -> NDArray:
        """The size of the diagonal of a field's M."""
        return self._mass(i).diagonal()

    def weights(self, i: int) -> NDArray | float:
        """The size of the diagonal of a field's N, or zero if it has no laws."""
        return self.parts[i].N.diagonal() if self._has_laws[i] else 0.0

    def conserve_exactly(self, step: float, stiffness: float) -> bool:
        """Let each field in which step K exceeds M by that ``stiffness`` take its fluxes in pairs.

        Returns whether that is new for any.
        """
        before = self.version
        for i, part in enumerate(self.parts):
            if not part.is_pairwise:
                stored = 0.0 if self.steady else stiffness * self.masses(i)
                if largest(self.comm, (step * part.K.diagonal() - stored).clip(0)):
                    part.take_pairs()
                    self.version += 1
        return self.version > before

    def _nonlinear_at(self, u: NDArray) -> Iterable[tuple[int, NonlinearTerms]]:
        if self.flux_laws and self.laws:
            self.flux_laws.set(u, self.laws.sizes)
        return self._nonlinear.items()

    def _mass(self, i: int) -> Matrix:
        return self.parts[i].N if self.steady or self.has_unit_storage[i] else self.parts[i].M

    def stores_nothing(self, i: int) -> bool:
        """Whether a field has neither a storage nor a law m."""
        stores = self.laws is not None and self.laws.stores[i]
        return not stores and not largest(self.comm, self.parts[i].M.diagonal())

    @cached_property
    def solubilities(self) -> dict[int, NodalCoefficients]:
        """Those of the fields that have one."""
        return {
            i: NodalCoefficients([problem.equation.S], problem.V, problem.sampler)
            for i, problem in enumerate(self.problems)
            if problem.equation.S is not None
        }

    @cached_property
    def _fixed_rows(self) -> NDArray:
        rows = np.flatnonzero(self.is_fixed.T) + self.matrix.getOwnershipRange()[0]
        return rows.astype(PETSc.IntType)
