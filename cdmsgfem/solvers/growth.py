"""Modes that grow, which an L-stable step would damp, and which mark a wrong root.

At a node, the laws and the reaction alone give (s + ∂m/∂u) v′ = (∂r/∂u − c) v. The largest real
part σ of that system's eigenvalues is how fast a small change v may grow there. Transport may carry
it away first, which one solve with the whole Jacobian shows. A mode that grows and oscillates must
be followed round its period too, so half of its frequency counts as its rate if that is more.

A wall's law whose outflow falls as u rises can run away too, as K u² does below zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from cdmsgfem.assembly.vectors import extremes_by_row, largest, largest_by_row
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.discrete.laws import STORED
from cdmsgfem.discrete.nodes import NodalCoefficients
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.solvers.newton import Newton

NOISE = 1e-12  # of the fastest rate at a node, which rounding may add to the others
WEAKEST = 30  # an oscillation is looked at if it grows faster than the limit over this
HARMLESS = 0.1  # a wall's feedback in a stage, over the storage of its node
SAMPLES = 8  # the parts of a line of states, between which growth is looked for
LONGEST_WAIT = 64  # steps between two tests of whether transport overcomes a growth


class Modes(NamedTuple):
    """The largest ``rate`` σ on all ranks, and this rank's ``nodes`` where it exceeds some limit.

    ``matrices`` has (s + ∂m/∂u)⁻¹(∂r/∂u − c) at each of those.
    """

    rate: float
    nodes: NDArray
    matrices: NDArray


class Growth:
    """Looks for growing modes of a system at a state u. All is collective."""

    def __init__(self, newton: Newton) -> None:
        self._newton, self._system = newton, newton.system
        problems = self._system.problems
        self._values = [p.equation.s for p in problems] + [p.reaction for p in problems]
        self._inputs = [
            x for v in self._values for x in (*extract_coefficients(v), *extract_constants(v))
        ]
        self._coefficients: NodalCoefficients | None = None
        self._data: Snapshot | None = None
        self._may_grow = False

    def faster_than(self, limit: float, u: NDArray) -> Modes | None:
        """The nodal modes whose rate exceeds a limit, if any rank has one."""
        system, laws = self._system, self._system.laws
        if not self._follow_data():
            return None
        # A field that is absent everywhere has nothing to grow from.
        is_present = largest_by_row(system.comm, u)[:, None] > 0
        storage = np.where(is_present & ~system.is_fixed, self._storage, -np.inf)
        if laws:
            nodes = laws.may_grow(
                u, storage, self._reaction, limit / (WEAKEST if len(u) > 1 else 1)
            )
        else:
            nodes = np.flatnonzero(
                (storage[0] > 0) & (-self._reaction[0] > limit * self._storage[0])
            )
        matrices, rates = np.zeros((0, len(u), len(u))), np.zeros(0)
        if len(nodes):
            matrices = self._matrices(u, storage[:, nodes], nodes)
            values = matrices[:, 0] if len(u) == 1 else np.linalg.eigvals(matrices)
            growth = values.real - NOISE * np.abs(values).max(axis=1, keepdims=True)
            rates = np.where(growth > 0, np.maximum(growth, np.abs(values.imag) / 2), 0).max(axis=1)
        grows = rates > limit
        rate = largest(system.comm, rates[grows])
        return Modes(rate, nodes[grows], matrices[grows]) if rate else None

    def is_carried_away(self, modes: Modes, u: NDArray, step: float, limit: float) -> bool:
        """Whether transport keeps those modes below the limit, judged by a stage of that step.

        A stage multiplies a mode of the rate σ by 1 / (1 − step σ), and a steady solve by −1 / σ.
        """
        system, newton, nodes = self._system, self._newton, modes.nodes
        (values, right), (others, left) = map(
            np.linalg.eig, (modes.matrices, modes.matrices.swapaxes(1, 2))
        )
        rows, first = np.arange(len(nodes)), values.real.argmax(axis=1)
        right, left = right[rows, :, first].real, left[rows, :, others.real.argmax(axis=1)].real
        if largest(system.comm, values[rows, first].imag):  # an oscillation has no such test
            return False
        # Neighbours get like amplitudes, which diffusion would otherwise cancel.
        leading = np.abs(right * left).argmax(axis=1)
        sizes = largest_by_row(system.comm, u)
        mode, stored = np.zeros((2, *u.shape))
        with np.errstate(all="ignore"):
            mode[:, nodes] = np.nan_to_num(right.T * sizes[leading] / right[rows, leading])
            newton.linearise(u, step, force=True)
            for (i, j), slope in newton.jacobian.terms.stored.items():
                stored[i] += slope * mode[j]
            try:
                image = newton.jacobian.solver.solve_roughly(system.storage(mode, stored), 1e-5)[0]
            except ConvergenceError:
                return False
            gains = (left.T * image[:, nodes]).sum(axis=0) / (left.T * mode[:, nodes]).sum(axis=0)
        most = np.inf if system.steady else 1 / (1 - step * limit)
        return not largest(system.comm, 1.0 * ~((gains > 0) & (gains < most)))

    def runs_away(self, u: NDArray, step: float) -> bool:
        """Whether a wall's law feeds a change of u faster than a stage of that step removes it.

        Let −D be the negative slopes of such laws, and g their gain against the rest of the
        Jacobian J. Then J⁻¹D multiplies by g / (1 − g), which is below −1 just if g > 1.
        """
        system, newton = self._system, self._newton
        if not system.has_wall_laws:
            return False
        feedback = (-step * system.wall_slopes(u)).clip(0)
        if not system.steady:  # a gain that the storage alone keeps low needs no solve
            masses = np.array([system.masses(i) for i in range(len(u))])
            feedback *= feedback > HARMLESS * masses
        if not largest(system.comm, feedback):
            return False
        newton.linearise(u, step, force=True)
        for i in np.flatnonzero(largest_by_row(system.comm, feedback)).tolist():
            load = feedback * (np.arange(len(u)) == i)[:, None]
            try:
                image = newton.jacobian.solver.solve_roughly(load, 1e-5)[0][i]
            except ConvergenceError:
                return True
            if largest(system.comm, 1.0 * (image[feedback[i] > 0] < -1)):
                return True
        return False

    def may_run_away(self, start: NDArray, end: NDArray, step: float) -> bool:
        """Whether a wall does so on the way between two states.

        Where they are far apart, the wall may first drain u to below both.
        """
        if not self._system.has_wall_laws:
            return False
        comm, shares = self._system.comm, np.arange(SAMPLES) / SAMPLES
        least, most = extremes_by_row(comm, np.hstack([start, end]))
        is_far = (SAMPLES * largest_by_row(comm, end - start) > most - least).any()
        ways = [start - end, -end][: 1 + int(is_far)]
        return any(self.runs_away(end + share * way, step) for way in ways for share in shares)

    def _follow_data(self) -> bool:
        """Take the present s and c at the nodes. Returns whether anything could grow."""
        system, first = self._system, self._system.problems[0]
        if self._data is system.data:
            return self._may_grow
        if self._data is None or (self._inputs and system.data.differs(self._data, *self._inputs)):
            self._coefficients = self._coefficients or NodalCoefficients(
                self._values, first.V, first.sampler
            )
            self._storage, self._reaction = np.split(self._coefficients.present(), 2)
            for row, is_unit in zip(self._storage, system.has_unit_storage, strict=True):
                if is_unit or (system.steady and not largest(system.comm, row)):
                    row[:] = 1
            has_rates = system.laws is not None and any(p[0] != STORED for p in system.laws.places)
            self._may_grow = has_rates or largest(system.comm, self._reaction.clip(None, 0)) > 0
        self._data = system.data
        return self._may_grow

    def _matrices(self, u: NDArray, storage: NDArray, nodes: NDArray) -> NDArray:
        """A field that stores nothing at a node is left out there."""
        laws, identity = self._system.laws, np.eye(len(u))
        W, G = np.zeros((2, len(nodes), len(u), len(u)))
        for (kind, i, j), slope in (laws.slopes(u) if laws else {}).items():
            (W if kind == STORED else G)[:, i, j] = slope[nodes]
        stores = np.einsum("nii->ni", W) + storage.T > 0
        pairs = stores[:, :, None] & stores[:, None]
        W = np.where(pairs, W + storage.T.clip(0)[:, None] * identity, identity)
        G = np.where(pairs, G - self._reaction[:, nodes].T[:, None] * identity, 0.0)
        has_inverse = np.linalg.slogdet(W)[0] != 0
        W[~has_inverse], G[~has_inverse] = identity, 0.0
        return np.nan_to_num(np.linalg.solve(W, G), posinf=1e150, neginf=-1e150)


class GrowthLimit:
    """Keeps the steps short enough to follow each mode that grows. All is collective.

    A seed may grow by many powers of ten unseen beside larger values, so this bounds hσ itself.
    Over 20 powers of e, order four then errs by about 2 · ``tolerance``, and order two by 5%.
    """

    def __init__(self, newton: Newton, gamma: float, tolerance: float | None) -> None:
        self._growth, self._gamma = Growth(newton), gamma
        self._exponent = min((100 * tolerance) ** 0.25, 1.0) if tolerance else 0.25
        self._harmless = 0.0  # the nodal rate that transport has been seen to overcome
        self._wait = self._skips = 0

    def longest_step(self, u: NDArray, h: float) -> float:
        """A bound below h on the step from u, or else h."""
        limit, self._harmless = self._exponent / h, 0.0
        if not (modes := self._growth.faster_than(limit * (1 + 1e-9), u)):
            return h
        # The test costs new factors, so it is repeated ever more rarely while it fails.
        self._skips -= 1
        if self._skips < 0:
            if self._growth.is_carried_away(modes, u, self._gamma * h, limit):
                self._harmless, self._wait = modes.rate, 0
                return h
            self._skips = self._wait = min(2 * self._wait + 2, LONGEST_WAIT)
        return self._exponent / modes.rate

    def leaps(self, start: NDArray, end: NDArray, h: float) -> bool:
        """Whether a step of length h may have passed over a wall's unstable root."""
        return self._growth.may_run_away(start, end, self._gamma * h)

    def allows(self, u: NDArray, h: float) -> bool:
        """Whether a stage of a step of length h may be at u."""
        if self._growth.runs_away(u, self._gamma * h):
            return False
        limit = 2 * self._exponent / h
        if not (modes := self._growth.faster_than(max(limit, 1.2 * self._harmless), u)):
            return True
        is_harmless = self._skips <= 0 and self._growth.is_carried_away(
            modes, u, self._gamma * h, limit
        )
        self._harmless = modes.rate if is_harmless else self._harmless
        return is_harmless
