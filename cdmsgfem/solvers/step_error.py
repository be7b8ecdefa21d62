"""The error of a step, over what it may be if each frame is to keep the tolerance.

The embedded method gives an estimate e. With the storage S = M + N ∂m/∂u and the Jacobian J of a
stage, d = J⁻¹Se is e without its stiff parts. For a mode of the rate λ, d = e / (1 + γhλ), so the
Rayleigh quotient dᵀSe / dᵀSd − 1 is γh Re λ: it tells how much of an error survives a step. So a
wave that the velocity carries far does not pass for one that decays. Where the errors of n steps
survive together, each may be only 1/n of the tolerance. And one that dies long before the next
frame, as at a front that sharpens itself, may be several times larger.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest_by_row
from cdmsgfem.runtime.parallel import anywhere
from cdmsgfem.solvers.linear import EPSILON
from cdmsgfem.solvers.newton import Newton
from cdmsgfem.solvers.runge_kutta import Stage, Tableau
from cdmsgfem.solvers.scales import largest_ratio

ROUGH = 1e-3  # the tolerance of a solve that only estimates an error
FORESIGHT = 1e-3  # the share of a refused step's range that counts as reached
NOISE = 64.0  # times one sample of rounding, which neither refuses a step nor keeps it short
MOST_NOISE = 1e-5  # of |u|: more rounding than this is for shorter steps to cure
SHARE = 2.0  # of the tolerance, for a step whose error adds to no other
MOST_DISCOUNT = 8.0  # for an error that decays, since a slower one may hide beside it


def switching_error(
    newton: Newton, stages: list[Stage], start: NDArray, step: float, h: float
) -> float:
    """A bound on the error of a rate that jumps within a step from u = ``start``, over the range.

    The stages cannot tell when it did. An amount that should have stopped at zero overshoots by up
    to a third of h times the jump, which the embedded method does not see. Collective.
    """
    system, laws, u = newton.system, newton.system.laws, stages[-1].state[0]
    if laws is None or not laws.has_switches:
        return 0.0
    switches = [laws.switches(each) for each in (start, *(stage.state[0] for stage in stages))]
    has_switched = (np.ptp(switches, axis=0) > 1e-3).any(axis=0)
    if not anywhere(system.comm, has_switched.any()):
        return 0.0
    rates = np.array([laws.values(start)[1], *(stage.slope[2] for stage in stages)])
    # The stage that differs most from the last gives a change that keeps what the rates conserve.
    changes = rates - rates[-1]
    units = np.abs(changes).max(axis=(0, 2), initial=0.0)[:, None] + 1e-300
    farthest = (np.abs(changes) / units).sum(axis=1).argmax(axis=0)
    jumps = changes[farthest, :, np.arange(u.shape[1])].T * has_switched
    newton.linearise(u, step, force=True)
    errors = newton.jacobian.solver.solve_roughly(system.weighted(h / 3 * jumps), ROUGH)[0]
    return largest_ratio(largest_by_row(system.comm, errors), newton.scales.of(u, u - start)[0])


class StepError:
    """Judges the steps from an initial state on. Arrays are by field. All is collective."""

    def __init__(self, newton: Newton, gamma: float, tolerance: float) -> None:
        self._newton, self._system, self._gamma = newton, newton.system, gamma
        self._tolerance, count = tolerance, newton.system.shape[1]
        self._foreseen, self._foreseen_until = np.zeros(count), -math.inf
        self._rounding: tuple[float, NDArray] = (
            0.0,
            np.zeros(count),
        )  # a step, and its share of |u|
        # The sum of the earlier steps' scales, each times what is left of its error; and the last.
        self._surviving, self._scales, self._count = np.zeros(count), np.zeros(count), 0

    def of(
        self,
        stages: list[Stage],
        tableau: Tableau,
        start: NDArray,
        h: float,
        remaining: float,
        can_shrink: bool,
    ) -> float:
        """The error of the step just solved for from u = ``start``, over what is allowed.

        So much time is ``remaining`` to the next frame. Unless the step ``can_shrink`` much
        further, all that a stage damps is taken to decay.
        """
        system, last = self._system, stages[-1]
        estimate: Any = sum(
            h * w * stage.slope[:2] for w, stage in zip(tableau.error, stages, strict=True) if w
        )
        amounts = system.storage(estimate[0], estimate[1] if system.laws else None)
        self._newton.linearise(last.state[0], self._gamma * h)
        damped = self._newton.jacobian.solver.solve_roughly(amounts, ROUGH)[0]
        errors = system.error_norms(damped, last.state[0])
        survival, jointly, magnification = self._decay(amounts, damped)
        scales, sizes = self._scales_at(last, start, h, survival)
        if can_shrink:
            undamped = errors * magnification
            errors = np.maximum(errors, undamped * survival)
            if not system.is_linear:  # J tells what becomes of small deviations only
                errors = np.maximum(errors, undamped * np.minimum(undamped / scales, 1))

        # An oscillation passes its error from field to field, and so only seems to damp each.
        survival = np.maximum(survival, jointly)
        self._pending = survival * self._surviving + scales, scales
        steps = np.minimum(self._pending[0] / scales, self._count + 1)
        kept = np.clip(survival * np.maximum(self._scales / scales, 1), 1e-3, 1)
        discount = np.minimum(
            1 - np.log(kept) * remaining / h / 4 * (self._count > 0), MOST_DISCOUNT
        )
        allowed = SHARE * self._tolerance * scales * discount / steps
        if (allowed < MOST_NOISE * sizes).any() and (errors > 0.05 * allowed).any():
            noise = np.minimum(NOISE * self._noise(last.state[0], sizes, h), MOST_NOISE)
            allowed = np.maximum(allowed, noise * sizes)
        return largest_ratio(errors, allowed)

    def accept(self) -> None:
        """Count the last step as taken."""
        (self._surviving, self._scales), self._count = self._pending, self._count + 1

    def _decay(self, amounts: NDArray, damped: NDArray) -> tuple[NDArray, float, NDArray]:
        """The share of the error that survives a step, in each field and in all; and |e| / |d|."""
        system, slopes = self._system, self._newton.jacobian.terms.stored
        stored = np.zeros(damped.shape)
        for (i, j), slope in slopes.items():
            stored[i] += slope * damped[j]
        held, sums = system.storage(damped, stored), np.zeros((5, len(damped)))
        for i, (d, e, s) in enumerate(zip(damped, amounts, held, strict=True)):
            masses = system.masses(i) + system.weights(i) * np.abs(slopes.get((i, i), 0.0))
            divisors = np.where(masses > 0, masses, np.inf)
            sums[:, i] = d @ e, d @ s, e @ (e / divisors), s @ (s / divisors), masses.sum()
        de, ds, ee, ss, volumes = system.comm.allreduce(sums)
        scales = self._newton.scales
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(1 / (volumes * (scales.high - scales.low) ** 2), posinf=0.0)
            de, ds = np.append(de, weights @ de), np.append(ds, weights @ ds)
            survival = np.exp(-np.where(ds > 0, de / ds - 1, np.inf).clip(0) / self._gamma)
            return survival[:-1], survival[-1], np.where(ss > 0, np.sqrt(ee / ss), 1.0)

    def _scales_at(
        self, last: Stage, start: NDArray, h: float, survival: NDArray
    ) -> tuple[NDArray, NDArray]:
        """What each field's error is set against at the end of a step, and its size."""
        so_far, u = self._newton.scales, last.state[0]
        scales, sizes, is_mixed = so_far.of(u, u - start)
        # A well-mixed field keeps the scale of its earlier changes for as long as their errors.
        scales = np.maximum(scales, is_mixed * np.minimum(survival * self._scales, sizes))
        # A u that leaves rest like t⁵ has the same relative error in each step, however short.
        if last.time - h >= self._foreseen_until:
            self._foreseen, self._foreseen_until = FORESIGHT * scales, last.time
        is_early = so_far.high - so_far.low < self._foreseen
        return np.maximum(scales, np.where(is_early, self._foreseen, 1e-300)), sizes

    def _noise(self, u: NDArray, sizes: NDArray, h: float) -> NDArray:
        """How far a stage moves, over the size of u, when its terms change in the last bit.

        That grows with the step, the mesh and the contrast, so it is measured for each length.
        """
        if h != self._rounding[0]:
            jacobian = self._newton.jacobian
            signs = np.random.default_rng(0).uniform(-1, 1, u.shape) * ~self._system.is_fixed
            moved = jacobian.solver.solve_roughly(signs * jacobian.term_sizes(np.abs(u)), ROUGH)[0]
            share = largest_by_row(self._system.comm, moved) / (sizes + 1e-300)
            self._rounding = h, EPSILON * np.maximum(share, 1.0)
        return self._rounding[1]
