"""The equation of a stage, or of a steady state, for the slope k of coupled species.

Each species is solved until its own residual and its own error are small. Only a correction whose
linear solve has estimated its error can end the iteration.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes_by_row, largest_by_row
from cdmsgfem.discrete.coupled import CoupledSystem, Terms
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.linalg.accuracy import ERROR_OVER_RTOL, RESOLUTION
from cdmsgfem.linalg.rounding import warn_of_rounding
from cdmsgfem.report import Report
from cdmsgfem.runtime.parallel import anywhere
from cdmsgfem.solvers import kinks
from cdmsgfem.solvers.jacobian import TRACE, Jacobian
from cdmsgfem.solvers.linear import Controls, no_solve
from cdmsgfem.solvers.snes import Snes

FAST = 0.05  # a correction over the last, below which no rate is trusted to stay
MISLEADING = 0.3  # and from which on an old Jacobian's correction is not even taken
LOOSEST = 1e-2  # the tolerance of a linear solve


class Implicit(NamedTuple):
    """u = start + step k, from the ``stored`` m; N ``inertia`` k joins the residual."""

    start: NDArray
    stored: NDArray
    step: float
    inertia: float = 0.0


class Newton:
    """Solves the implicit equations of a ``system``. Arrays are by species. All is collective."""

    def __init__(self, system: CoupledSystem, controls: Controls, cleanup: ExitStack) -> None:
        self.system, self._comm = system, system.comm
        self.jacobian, self.sizes = Jacobian(system, controls, cleanup), np.zeros(system.shape[1])
        self._snes = None if system.laws.is_linear else Snes(system.matrix, cleanup)
        self.worst = np.zeros(2)  # the residual and the error, since the last report
        self.corrections, self.contraction = 0, 1.0
        self.meets_kinks = True  # as it did in the last solve
        self._rtol, self._has_warned = controls.rtol, False

    def solve(
        self, equation: Implicit, guesses: Sequence[NDArray], rtol: float, most: int
    ) -> tuple[NDArray, Terms]:
        """k and its terms; or raise, if so many corrections do not get there.

        It starts from the first of some guesses at u, or from a later one of a smaller residual.
        """
        system, (start, _, step, _) = self.system, equation
        k = np.where(system.is_fixed, (system.fixed_values() - start) / step, 0.0)
        self.note_sizes(np.where(system.is_fixed, start + step * k, guesses[0]))
        slopes = [np.where(system.is_fixed, k, (u - start) / step) for u in guesses]
        iteration = _Iteration(self, equation, rtol, most)
        if self._snes is None:
            k = iteration.solved_at_once(k, slopes[-1])
        else:
            k = iteration.solved(self._snes, slopes)
        return k, iteration.terms_at(k)

    def collect(self) -> Report:
        """The report of all solves since the last call."""
        report, count = self.jacobian.report or no_solve(self.system.V), self.corrections
        (residual, error), self.worst = self.worst.tolist(), np.zeros(2)
        self.jacobian.report, self.corrections = None, 0
        self._has_warned = self._has_warned or warn_of_rounding(self._comm, error, self._rtol)
        what = "Newton iteration" if self._snes else "linear solve"
        return replace(
            report, residual=residual, error=error, reason=f"{count} {what}{'s' * (count != 1)}"
        )

    def note_sizes(self, u: NDArray) -> None:
        """Count a state among those that set the scale of the continued laws."""
        self.sizes = np.maximum(self.sizes, largest_by_row(self._comm, u))
        self.scale_laws(self.sizes)

    def scale_laws(self, sizes: NDArray) -> None:
        """Take these sizes. Where one is zero, any other serves until it is known."""
        self.system.laws.sizes.value[:] = np.where(sizes > 0, sizes, 1.0)


class _Iteration:
    """One solve. SNES sees k in one row, and each residual as the share of u that it would move."""

    def __init__(self, newton: Newton, equation: Implicit, rtol: float, most: int) -> None:
        self._newton, self._equation, self._rtol, self._most = newton, equation, rtol, most
        self._system, self._comm = newton.system, newton.system.comm
        self._shape, self._jacobian = equation.start.shape, newton.jacobian
        self._known: tuple[NDArray, Terms] | None = None
        self._minds_kinks, newton.meets_kinks = newton.meets_kinks, False

    def terms_at(self, k: NDArray) -> Terms:
        if self._known is None or anywhere(self._comm, not np.array_equal(k, self._known[0])):
            _, stored, step, inertia = self._equation
            self._known = k.copy(), self._system.terms(self._u(k), k, stored, step, inertia)
        return self._known[1]

    def solved_at_once(self, k: NDArray, guess: NDArray) -> NDArray:
        newton = self._newton
        self._finite_norms(k)
        self._linearise(k, renew=False)
        k = k + self._jacobian.inverse_times(-self.terms_at(k).residual, self._rtol, guess - k)
        newton.corrections += 1
        last, (least, most) = (
            self._jacobian.last,
            extremes_by_row(self._comm, self._equation.step * k),
        )
        share = _ratio(most - least, self._ranges(k)[0])
        self._record(last.residual, (last.error or 0.0) * min(share, 1.0))
        return k

    def solved(self, snes: Snes, guesses: list[NDArray]) -> NDArray:
        newton, kinked, k = self._newton, self._system.laws.kinked, guesses[0]
        self._first = self._finite_norms(k)
        if not self._first.any():
            self._record(0.0, 0.0)
            return k
        for guess in guesses[1:]:
            if (self._norms(self.terms_at(guess).residual) <= self._first).all():
                k = guess
        self._linearise(k, newton.contraction > (FAST if self._minds_kinks else MISLEADING))
        sizes = self._sizes(k)
        if not sizes[kinked].all():  # a continued law needs to know about how large u gets
            sizes = self._sizes(k - self._jacobian.inverse_times(self.terms_at(k).residual, 1e-3))
            self._rescale(sizes, k)
        for _ in range(self._most):
            k = self._converged(snes, k)
            assumed, sizes = sizes, self._sizes(k)
            if not (kinked & (sizes > 0) & ((assumed == 0) | (assumed > 100 * sizes))).any():
                return k
            self._rescale(sizes, k)
        raise self._failure("Newton's method did not converge.")

    def _converged(self, snes: Snes, start: NDArray) -> NDArray:
        """Full corrections come first: a stiff rate raises the residual even where they are right.

        The line search sees no progress within rounding, so full ones also come last.
        """
        k = start
        for backtracks in (False, True, False):
            self._change: NDArray | None = None
            self._backtracks, self._rate = backtracks, 0.0
            if backtracks:
                self._rescale(self._sizes(k := start), start)
            sizes = self._sizes(k) + self._jacobian.floors
            scale = self._jacobian.diagonal() * np.where(sizes, sizes, 1)[:, None]
            self._weights = self._equation.step / np.where(scale > 0, scale, np.inf)
            try:
                x, solved = snes.solve(self, k.ravel(), self._most, backtracks)
            except ConvergenceError:  # of a linear solve, perhaps at an iterate that has run away
                if backtracks or self._change is None:
                    raise
                continue
            k = x.reshape(self._shape)
            if solved:
                return k
            if backtracks and not self._is_noise:
                break
        raise self._failure("Newton's method did not converge.")

    def residual(self, x: NDArray) -> NDArray:
        return (self._weights * self.terms_at(x.reshape(self._shape)).residual).ravel()

    def derivative(self, y: NDArray) -> NDArray:
        return (self._weights * self._jacobian.times(y.reshape(self._shape))).ravel()

    def correction(self, x: NDArray) -> NDArray:
        newton, jacobian, k = self._newton, self._jacobian, x.reshape(self._shape)
        u, step, before, renew = self._u(k), self._equation.step, self._change, self._backtracks
        renew |= self._rate > (FAST if newton.meets_kinks else MISLEADING) and not self._is_noise
        # Digits beyond those that the laws let stand, or that are wanted, would be wasted.
        rtol = min(max(0.3 * newton.contraction, 0.3 / self._shortfall, 1e-10), LOOSEST)
        may_be_last = self._shortfall * newton.contraction < 1 or self._is_noise
        while True:
            is_new, b = before is not None and self._linearise(k, renew), self.terms_at(k).residual
            self._is_checked = may_be_last or not jacobian.has_exact_factors
            y = jacobian.inverse_times(b, rtol) if self._is_checked else jacobian.factors_times(b)
            self._change, ranges = step * largest_by_row(self._comm, y), self._ranges(k - y)[0]
            if before is not None:
                self._rate = _ratio(self._change, ranges) / (_ratio(before, ranges) or math.inf)
                jacobian.note(self._rate)
                newton.contraction = self._rate
            if is_new or self._rate < MISLEADING or self._is_noise:
                break
            renew = True
        newton.corrections, self._is_first = newton.corrections + 1, before is None
        self._minds_kinks |= self._rate > MISLEADING or self._backtracks
        for i in np.flatnonzero(self._system.laws.kinked & self._minds_kinks).tolist():
            law = partial(self._system.law_of, i, u, *self._equation[2:])
            slopes, size = (
                (jacobian.linear[i], jacobian.by_laws[i, i]),
                self._system.laws.sizes.value[i],
            )
            change = kinks.corrected(self._comm, u[i], -step * y[i], law, slopes, size)
            if change is not None:
                y[i], newton.meets_kinks = change / -step, True
        return y.ravel()

    def is_solved(self, x: NDArray) -> bool:
        k = x.reshape(self._shape)
        terms, (ranges, sizes) = self.terms_at(k), self._ranges(k)
        left, noise = self._norms(terms.residual), self._noise(k, terms)
        reference = np.maximum(self._first, np.sqrt(self._comm.allreduce(terms.squares)))
        self._shortfall = _ratio(left, np.maximum(self._rtol * reference, noise)) + 1e-300
        self._is_noise = bool((left <= 10 * noise).all())
        if self._change is None or not (self._is_checked or not left.any()):
            return False
        rate = 0.5 if self._is_first else max(self._rate, FAST, self._jacobian.last.error or 0.0)
        errors = self._change * min(rate / max(1 - rate, 1e-9), 10.0)
        if not left.any():  # no correction would follow, however large the last one was
            errors = RESOLUTION * sizes
        allowed = np.maximum(ERROR_OVER_RTOL * self._rtol * ranges, RESOLUTION * sizes)
        is_rounding = self._rate > 0.5 and self._is_noise
        self._shortfall = max(self._shortfall, _ratio(errors, allowed))
        if solved := bool(is_rounding or self._shortfall <= 1):
            self._record(_ratio(left, np.maximum(reference, noise)), _ratio(errors, ranges))
        return solved

    def _u(self, k: NDArray) -> NDArray:
        return self._equation.start + self._equation.step * k

    def _norms(self, rows: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return np.sqrt(self._comm.allreduce(np.einsum("in,in->i", rows, rows)))

    def _finite_norms(self, k: NDArray) -> NDArray:
        norms = self._norms(self.terms_at(k).residual)
        if not np.isfinite(norms).all():
            raise self._failure(self._system.laws.fault(self._u(k)) or "The residual overflows.")
        return norms

    def _sizes(self, k: NDArray) -> NDArray:
        return np.maximum(self._newton.sizes, largest_by_row(self._comm, self._u(k)))

    def _ranges(self, k: NDArray) -> tuple[NDArray, NDArray]:
        """What each species' error is set against, and its size."""
        least, most = extremes_by_row(self._comm, self._u(k))
        sizes = np.maximum(most, -least)
        return np.max([most - least, TRACE * sizes, self._jacobian.floors], axis=0), sizes

    def _noise(self, k: NDArray, terms: Terms) -> NDArray:
        """The residuals of an error in the last bit of u, or of one that is nothing to a trace."""
        jacobian = self._jacobian
        u = RESOLUTION * np.abs(self._u(k)) + self._rtol * jacobian.floors[:, None]
        amounts = np.abs(self._equation.stored) + self._equation.step * np.abs(terms.slopes[1])
        moved = jacobian.linear * u + np.einsum("ijn,jn->in", jacobian.by_laws, u)
        return (
            self._norms(moved + RESOLUTION * self._system.masses() * amounts) / self._equation.step
        )

    def _rescale(self, sizes: NDArray, k: NDArray) -> None:
        self._newton.scale_laws(sizes)
        self._known = None
        self._linearise(k, renew=True)

    def _linearise(self, k: NDArray, renew: bool) -> bool:
        _, _, step, inertia = self._equation
        return self._jacobian.take(self._u(k), step, inertia, self._newton.sizes, renew)

    def _record(self, residual: float, error: float) -> None:
        newton = self._newton
        newton.worst = np.maximum(newton.worst, (residual, error))

    def _failure(self, message: str) -> ConvergenceError:
        self._newton.contraction, self._newton.meets_kinks = 1.0, True
        report = self._jacobian.report or no_solve(self._system.V)
        return ConvergenceError(
            message, replace(report, converged=False, reason=message, error=None)
        )


def _ratio(values: NDArray, limits: NDArray) -> float:
    with np.errstate(all="ignore"):
        return float(np.where(values == 0, 0, values / limits).max())
