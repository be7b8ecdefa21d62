"""Newton's method for the equation of a stage, or of a steady state.

Each field is solved until its own residual and its own error are small. A linear problem takes one
solve, unless rounding calls for iterative refinement, which is the same iteration. Nodal laws get
no line search: a stiff rate raises the residual even where a correction is right, and where the
iteration fails, a shorter step in time is the surer remedy. The laws of the fluxes get one, and
where that cuts Newton's correction short, the next one is Picard's.
"""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes_by_row, largest_by_row
from cdmsgfem.discrete.system import System
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.linalg.accuracy import ERROR_OVER_RTOL, RESOLUTION
from cdmsgfem.linalg.attempt import Fluxes
from cdmsgfem.linalg.rounding import WORRYING, warn_of_rounding
from cdmsgfem.report import Report
from cdmsgfem.runtime.parallel import anywhere
from cdmsgfem.solvers.anderson import Anderson
from cdmsgfem.solvers.convergence import SLOW, ConvergenceTest, Iterate, Verdict
from cdmsgfem.solvers.damping import searched
from cdmsgfem.solvers.jacobian import Jacobian
from cdmsgfem.solvers.linear import EPSILON, Controls, no_solve
from cdmsgfem.solvers.scales import TRACE, Scales, largest_ratio
from cdmsgfem.solvers.walls import Walls

FAST = 0.05  # a correction over the last, below which an old Jacobian's rate is not trusted to stay
LOOSEST = 1e-2  # the tolerance of a linear solve
CONSTANT = 1e-11  # a range over the size, below which a field counts as constant
ROUNDING_IN_TIME = 1e-5  # of the range: more than this is for a shorter step to cure
APART = 64 * EPSILON  # by which u may differ from what its slope makes of the start
SHORT = 0.2  # the share of Newton's correction, below which Picard's is tried
RESCALINGS = 20  # of a linear solve, each of which gains six digits in the units of its unknowns
HALVINGS = 10  # of a correction that leads to where a law has no value


class Implicit(NamedTuple):
    """The stage whose state is ``start`` + ``step`` times its slope. A steady step is 1."""

    start: NDArray
    step: float


class Newton:
    """Solves the implicit equations of a ``system``. Arrays are by field. All is collective."""

    def __init__(self, system: System, controls: Controls, cleanup: ExitStack) -> None:
        self.system, self._comm, self.rtol = system, system.comm, controls.rtol
        self.jacobian = Jacobian(system, controls, cleanup)
        self.scales, self._walls = Scales(system.comm, system.shape[1]), Walls(system)
        self._law_sizes = np.zeros(system.shape[1])
        self._rate, self._count, self._has_warned = 1.0, 0, False
        self._floors_are_due, self._floors_step = True, 0.0
        self._residual = self._rounding = 0.0  # the worst since the last report
        self._error: float | None = 0.0

    def reach(self, u: NDArray) -> None:
        """Count a state among those that set the scales."""
        self.scales.reach(u)
        self._scale_laws(self.scales.sizes, is_reached=True)
        self._floors_are_due = True

    def share_laws_with(self, other: Newton) -> None:
        """Continue the laws as another solver does, so that its state on a ramp is on ours."""
        self._resize_laws(other._law_sizes, other._law_sizes > 0)

    def solve(
        self, equation: Implicit, guess: NDArray | None, max_iterations: int, is_far: bool = False
    ) -> Iterate:
        """The root near a guess at ∂u/∂t; or raise. A linear problem's has no residual or norms.

        From a guess that ``is_far``, such as a constant, the first correction is Picard's.
        """
        system, (start, step) = self.system, equation
        k = np.zeros(start[0].shape) if guess is None or system.is_linear else guess
        u = start[0] + step * k
        if system.has_fixed:
            u = np.where(system.is_fixed, system.fixed_values(), u)
            k = np.where(system.is_fixed, (u - start[0]) / step, k)
        with np.errstate(all="ignore"):
            iterate = self._finite(self._evaluated(equation, u, k))
            if system.is_linear:
                iterate, is_accurate = self._solved_at_once(equation, iterate, guess)
                if is_accurate:
                    return iterate
                iterate = self._evaluated(equation, iterate.u, iterate.slopes[0])
                return self._refined(equation, iterate, max_iterations)
            sizes = self._law_sizes.copy()
            self.jacobian.is_exact = not is_far
            try:
                return self._iterated(equation, iterate, max_iterations)
            except ConvergenceError:  # an iterate that went astray must not widen the ramps
                self._resize_laws(np.where(sizes > 0, sizes, 1.0), self._law_sizes != sizes)
                self._law_sizes, self.scales.ramps = sizes, self.scales.ramps * (sizes > 0)
                raise
            finally:
                self.jacobian.is_exact = True

    def linearise(self, u: NDArray, step: float, force: bool = False) -> bool:
        """Update the Jacobian, and what follows from it. Returns whether it is new."""
        sizes = np.maximum(self.scales.sizes, self._law_sizes)
        if self.jacobian.update(u, step, sizes, force):
            if self._floors_are_due or step != self._floors_step:
                self.scales.floors = self.jacobian.floors(sizes)
                self._floors_are_due, self._floors_step = False, step
            return True
        return False

    def collect(self) -> Report:
        """The report of all solves since the last call. It warns once of harm by rounding."""
        system, count, error = self.system, self._count, self._error
        self._has_warned = self._has_warned or warn_of_rounding(
            self._comm, self._rounding, self.rtol
        )
        what = "linear solve" if system.is_linear else "Newton iteration"
        # The reason of a lone solve is the solver's own. That of a correction would mislead.
        is_lone = system.steady and not system.laws and count <= 1
        reason = None if is_lone else f"{count} {what}{'s' * (count != 1)}"
        residual, self._count = self._residual, 0
        self._residual = self._error = self._rounding = 0.0
        return self.jacobian.solver.collect(residual, error, reason)

    def failure(self, message: str) -> ConvergenceError:
        """The error to raise. The next solve starts with a new Jacobian."""
        self._rate = 1.0
        self.jacobian.discard()
        return ConvergenceError(
            message, replace(no_solve(self.system.V), converged=False, reason=message, error=None)
        )

    def _solved_at_once(
        self, equation: Implicit, at_rest: Iterate, guess: NDArray | None
    ) -> tuple[Iterate, bool]:
        """The solution of a linear problem, and whether rounding has left it accurate.

        In time the unknown is the slope, which ties the tolerance to the fluxes on any datum. In a
        steady state it is u itself, with its fixed values, against whose range the error is set.
        """
        system, step, k = self.system, equation.step, at_rest.slopes[0]
        self.linearise(at_rest.u, step)
        solver, b = self.jacobian.solver, -at_rest.residual
        for _ in range(RESCALINGS):
            if system.steady:
                u = guess = np.where(system.is_fixed, k, solver.solve(b + k, self.rtol, guess))
            else:
                change = solver.solve(b, self.rtol, None, self._fluxes(at_rest, step))
                u = at_rest.u + step * change
            self._count += 1
            if not solver.units.follow(u):
                break
            self.linearise(u, step, force=True)
        else:
            raise self.failure("The solubilities differ by more than the solver can follow.")
        k, error = u if system.steady else k + change, solver.error
        if not system.steady and error and error > ERROR_OVER_RTOL * self.rtol:
            # Rounding may swamp the slope of a u at rest, and yet be nothing to u.
            moved = 2 * step * largest_by_row(self._comm, change)
            error *= min(largest_ratio(moved, self._yardsticks(u)), 1.0)
        if system.steady:
            # The bound on rounding is far above its harm, and refinement costs another solve.
            bearable = np.clip(WORRYING * self.rtol / 1e-8, 1e-8, WORRYING)
            is_accurate = not error or error <= max(bearable, ERROR_OVER_RTOL * self.rtol)
            is_accurate = is_accurate or not system.conserve_exactly(step, 0.0)
        else:
            self.jacobian.guard_mass()
            rounding = float(EPSILON * solver.condition())
            is_accurate = rounding <= ERROR_OVER_RTOL * max(self.rtol, 1e-8)
        if is_accurate:
            self._record(solver.residual, error)
        return at_rest._replace(u=u, slopes=self._slopes(equation, u, k)), is_accurate

    def _refined(self, equation: Implicit, iterate: Iterate, max_iterations: int) -> Iterate:
        """Iterative refinement of a linear problem's solution.

        What stays is the rounding of each flux between two unknowns. It adds up along a line across
        the mesh, whose number of cells is about the square root of the condition number.
        """
        residual = max(self._residual, self.jacobian.solver.residual)
        iterate = self._iterated(equation, iterate, max_iterations)
        self._residual = residual  # against the load, and not against what one solve left of it
        sizes = largest_by_row(self._comm, iterate.u)
        rounding = EPSILON * math.sqrt(self.jacobian.solver.condition()) * sizes
        self._record(0.0, largest_ratio(rounding, self._yardsticks(iterate.u)))
        return iterate

    def _iterated(self, equation: Implicit, iterate: Iterate, max_iterations: int) -> Iterate:
        jacobian, step, may_renew = self.jacobian, equation.step, not self.system.is_linear
        if not iterate.norms.any():
            return iterate
        noise, least_range = partial(self._noise, equation), TRACE if may_renew else CONSTANT
        renew, first, steady = self._rate > SLOW, iterate.norms, self.system.steady
        # In a steady state, the terms of a flux law hold their own load, and so cancel in advance.
        load = 0.01 * first * (steady and self.system.flux_laws is not None)
        test = ConvergenceTest(
            self.scales, self.rtol, noise, least_range, load, may_renew and steady
        )
        anderson = Anderson(self._comm)
        for _ in range(max_iterations):
            is_fresh = self.linearise(iterate.u, step, renew and may_renew)
            change, is_checked = self._correction(iterate, step, test.excess)
            if is_fresh:
                anderson.restart()
            if self.system.flux_laws:  # whose Jacobian costs several residuals
                change = anderson.improved(iterate.u, change, jacobian.solver.units.by_field())
            after = self._corrected(equation, iterate, change)
            if is_fresh and self.system.flux_laws:
                after, is_newton_s = self._damped(equation, iterate, after, change)
                if not is_newton_s:
                    iterate, renew = after, True
                    test.restart()
                    continue
            # With a new Jacobian the convergence speeds up, so that the last rate is a bound.
            least_rate = max(0.0 if is_fresh else FAST, jacobian.solver.error or 0.0)
            moved = self.system.error_norms(change, after.u)
            verdict = test.judge(iterate, after, moved, step, least_rate)
            renew = verdict.is_slow
            if renew and may_renew and not is_fresh:
                continue
            test.accept(verdict)
            iterate = after
            if verdict.rate is not None and not verdict.is_stalled:
                jacobian.note_rate(verdict.rate)
                self._rate = verdict.rate

            has_new_laws = verdict.has_new_sizes and self._scale_laws(test.sizes)
            if jacobian.guard_mass() or has_new_laws:
                iterate = self._finite(self._evaluated(equation, iterate.u, iterate.slopes[0]))
                test.restart()
                anderson.restart()
                renew |= has_new_laws
            elif is_checked and (test.excess <= 1 or self._is_rounding(verdict, iterate.u)):
                residual = min(verdict.residual, largest_ratio(iterate.norms, first))
                self._record(residual, verdict.error)
                return iterate
        method = "Newton's method" if may_renew else "Iterative refinement against rounding"
        raise self.failure(f"{method} did not converge.")

    def _correction(self, iterate: Iterate, step: float, excess: float) -> tuple[NDArray, bool]:
        """Newton's change of u, and whether its linear solve has estimated its own error."""
        jacobian, laws = self.jacobian, self.system.laws
        # Digits beyond those that the laws let stand, or that are wanted, would be wasted.
        rtol = min(max(0.3 * self._rate, 0.3 / excess, 1e-10), LOOSEST)
        may_be_last = excess * self._rate < 1 or self.system.is_linear
        fluxes = self._fluxes(iterate, step) if may_be_last and not self.system.steady else None
        change, is_checked = jacobian.solver.solve_roughly(
            iterate.residual, rtol, may_be_last, fluxes
        )
        change *= -step
        self._count += 1
        if laws:
            for i in laws.curved:
                laws.follow_law(i, iterate.u, step, jacobian.own_slopes(i), change[i])
        return change, is_checked

    def _damped(
        self, equation: Implicit, before: Iterate, after: Iterate, change: NDArray
    ) -> tuple[Iterate, bool]:
        """The iterate that the line search finds, and whether it is that of a whole Newton step."""
        jacobian, was_exact = self.jacobian, self.jacobian.is_exact

        def corrected(share: float) -> Iterate:
            return self._corrected(equation, before, share * change)

        found, share = searched(before, after, corrected, jacobian, self.scales, self.system.steady)
        jacobian.is_exact = not was_exact or share > SHORT
        if not (share or was_exact):  # Picard's correction need not lower the residual to be good
            found = corrected(0.5)
        return found, was_exact and share == 1

    def _corrected(self, equation: Implicit, iterate: Iterate, change: NDArray) -> Iterate:
        start, step = equation.start[0], equation.step
        for _ in range(HALVINGS):
            u, k = iterate.u + change, iterate.slopes[0] + change / step
            # An iterate that went far astray has left its rounding in the difference of the two.
            is_apart = np.abs(start + step * k - u) > APART * (np.abs(start) + np.abs(u))
            k[is_apart] = (u - start)[is_apart] / step
            after = self._evaluated(equation, u, k)
            if math.isfinite(sum(after.norms.tolist())):
                return after
            change /= 2
        return self._finite(after)

    def _evaluated(self, equation: Implicit, u: NDArray, k: NDArray) -> Iterate:
        slopes = self._slopes(equation, u, k)
        is_zero = self.system.laws is None and not anywhere(self._comm, k.any())
        terms = self.system.residual(u, None if is_zero else slopes)
        residual = terms.sum(axis=0)
        squares = np.empty((2, len(u)))
        np.einsum("in,in->i", residual, residual, out=squares[0])
        np.einsum("tin,tin->i", terms, terms, out=squares[1])
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        norms = np.sqrt(squares)
        return Iterate(u, slopes, residual, norms[0], norms[1])

    def _slopes(self, equation: Implicit, u: NDArray, k: NDArray) -> NDArray:
        if not (laws := self.system.laws):
            return k[None]
        slopes = np.concatenate([k[None], laws.values(u)])
        slopes[1] -= equation.start[1]
        slopes[1] /= equation.step
        return slopes

    def _finite(self, iterate: Iterate) -> Iterate:
        if not math.isfinite(iterate.norms.sum()) and self.system.laws:
            raise self.failure(self.system.fault(iterate.u) or "The residual overflows.")
        return iterate

    def _fluxes(self, iterate: Iterate, step: float) -> Fluxes | None:
        """A direct solve gets the fluxes right in any case."""
        is_direct = self.jacobian.solver.is_direct
        return None if is_direct else self._walls.fluxes(iterate.u, step, self.rtol)

    def _noise(self, equation: Implicit, iterate: Iterate) -> NDArray:
        """The residuals of an error in the last bit of u, or of one that is nothing to a trace."""
        u = RESOLUTION * np.abs(iterate.u) + self.rtol * self.scales.floors[:, None]
        moved, laws = self.jacobian.term_sizes(u) / equation.step, self.system.laws
        for i in np.flatnonzero(laws.acts_on).tolist() if laws else ():
            amounts = np.abs(equation.start[1, i]) / equation.step + np.abs(iterate.slopes[2, i])
            moved[i] += RESOLUTION * self.system.weights(i) * amounts
        return np.sqrt(self._comm.allreduce(np.einsum("in,in->i", moved, moved)))

    def _yardsticks(self, u: NDArray) -> NDArray:
        """What harm by rounding is set against: a field's range, or its size if it is constant."""
        least, most = extremes_by_row(self._comm, u)
        sizes = np.max([most, -least, self.scales.sizes], axis=0)
        ranges = np.where(most - least > CONSTANT * sizes, most - least, sizes)
        return np.maximum(ranges, self.scales.of(u, np.zeros(u.shape))[0])

    def _is_rounding(self, verdict: Verdict, u: NDArray) -> bool:
        """Whether the iteration has stalled at rounding, and no shorter step should cure that."""
        if not verdict.is_stalled:
            return False
        error = largest_ratio(verdict.moved, self._yardsticks(u))
        if not self.system.steady and error > ROUNDING_IN_TIME:
            return False
        self._rounding = max(self._rounding, error)
        return True

    def _scale_laws(self, sizes: NDArray, is_reached: bool = False) -> bool:
        """Tell the continued laws about how large each field gets. Returns whether they change."""
        known, laws = self._law_sizes, self.system.laws
        sizes = np.maximum(sizes, self.scales.sizes)
        is_news = (sizes > 4 * known) | ((sizes > 0) & (4 * sizes < known))
        if laws and not self.system.steady:
            # A field that sits on a ramp, or is on its way there, would shrink with that ramp.
            is_news &= ~laws.ramped | (sizes > (TRACE if is_reached else 1) * known)
        if not is_news.any():
            return False
        self._resize_laws(sizes, is_news)
        return bool(laws and (laws.continued & is_news).any())

    def _resize_laws(self, sizes: NDArray, which: NDArray) -> None:
        self._law_sizes[which] = sizes[which]
        if laws := self.system.laws:
            laws.sizes[which] = sizes[which]
            self.scales.ramps = TRACE * self._law_sizes * laws.ramped

    def _record(self, residual: float, error: float | None) -> None:
        self._residual = max(self._residual, residual)
        self._error = None if error is None or self._error is None else max(self._error, error)
