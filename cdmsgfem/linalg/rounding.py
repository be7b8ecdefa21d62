"""What rounding costs a solution, whichever solver found it."""

from __future__ import annotations

import itertools

from mpi4py import MPI

import numpy as np

from cdmsgfem.linalg.accuracy import ERROR_OVER_RTOL, Estimate, Species
from cdmsgfem.linalg.attempt import Attempt
from cdmsgfem.linalg.sensitivity import TRIAL_ITERATIONS, Sensitivity, Trial
from cdmsgfem.preconditioner.strategy.statistics import EPSILON
from cdmsgfem.runtime.parallel import warn

# A matrix is singular if rounding can change this share of a species, and leaves that residual.
SINGULAR_SHARE, SINGULAR_RESIDUAL = 1e-2, 1e-4
# An error beyond this share of the range draws a warning.
WORRYING = 1e-3
# An assembled entry sums the terms of up to some twenty cells, and so errs by this many roundings.
ROUNDINGS = 4.0


def rounding_errors(species: Species, sensitivity: Sensitivity, x: np.ndarray) -> np.ndarray:
    """For each species, about the most that rounding the terms of Bx can change it. Collective.

    Assembly on a regular grid comes close to this, since all its rows round alike.
    """
    return EPSILON / 2 * species.largest(sensitivity.condition * x)


def rounding_of_iterate(
    attempt: Attempt, sensitivity: Sensitivity, estimate: Estimate
) -> np.ndarray:
    """The same for an attempt's x. Where that is large, a solve with x's own terms sharpens it."""
    species = Species(attempt.system)
    rounding = rounding_errors(species, sensitivity, attempt.x)
    if np.all(rounding <= WORRYING / 10 * estimate.ranges):
        return rounding
    sizes = np.where(estimate.sizes > 0, estimate.sizes, estimate.sizes.max() * sensitivity.sizes)
    floor = species.units(sizes)
    floor = np.ones(len(attempt.x)) if floor is None else floor
    w = Trial(sensitivity.gmres, np.abs(attempt.x), floor).run(TRIAL_ITERATIONS)
    return rounding if w is None else np.minimum(rounding, EPSILON / 2 * species.largest(w))


def is_singular(
    attempt: Attempt, sensitivity: Sensitivity, estimate: Estimate, rounding: np.ndarray
) -> bool:
    """Whether an iterate is so large that its rounding would explain any residual. Collective."""
    if attempt.reached <= max(SINGULAR_RESIDUAL, attempt.rtol):
        return False
    # ‖x‖ / ‖D⁻¹b‖ shows a null vector that the trial solve has not excited.
    with np.errstate(all="ignore"):
        loads = Species(attempt.system).largest(attempt.residual.at_rest / attempt.system.diagonal)
        gain = max(estimate.sizes / sensitivity.sizes) / max(loads / sensitivity.sizes)
    drowned = np.any(rounding > SINGULAR_SHARE * estimate.sizes)
    return bool(drowned or EPSILON * gain > SINGULAR_SHARE)


def relative_error(attempt: Attempt, estimate: Estimate, rounding: np.ndarray) -> float:
    """The largest error of a species over its range, or over its size where that range is itself
    rounding. Collective.
    """
    ranges, sizes, errors, _ = estimate
    errors = np.maximum(errors, ROUNDINGS * rounding)
    worrying = max(WORRYING, ERROR_OVER_RTOL * attempt.rtol)
    constant = _are_constant(attempt, worrying * ranges <= errors)
    # Terms of other species that cancel leave nothing but their rounding.
    vanishing = (errors == 0) | ((rounding >= 0.1 * sizes) & (rounding < 0.1 * sizes).any())
    yardsticks = np.maximum(np.where(constant, sizes, ranges), 0.1 * errors)
    return float((errors[~vanishing] / yardsticks[~vanishing]).max(initial=0))


def _are_constant(attempt: Attempt, candidates: np.ndarray) -> np.ndarray:
    """Which of some species a constant would do for, up to the rounding of their equations."""
    if not candidates.any():
        return candidates
    system, species, x = attempt.system, Species(attempt.system), attempt.x.copy()
    load, diagonal = attempt.residual.load, np.where(system.diagonal == 0, np.inf, system.diagonal)
    for rows in itertools.compress(species.rows, candidates):
        # The constant of the least residual: the mean of x has all of x's error.
        x[rows], ones = 0.0, np.zeros(len(x))
        ones[rows] = 1.0
        image, wanted = ((v / diagonal)[rows] for v in (system.times(ones), load - system.times(x)))
        x[rows] = system.comm.allreduce(image @ wanted) / (
            system.comm.allreduce(image @ image) or 1
        )
    terms = np.abs(system.diagonal * x) + np.abs(system.times((system.noise - 1.5) * x))
    left = np.abs(load - system.times(x))
    return candidates & (species.largest(1.0 * (left > 1000 * EPSILON * terms)) == 0)


def warn_of_rounding(comm: MPI.Comm, error: float | None, rtol: float) -> bool:
    """Warn of a large error that was not asked for. Returns whether it did. Collective."""
    if worrying := error is not None and error > max(WORRYING, ERROR_OVER_RTOL * rtol):
        warn(
            comm,
            f"Rounding may have changed the solution by up to {error:.0e} of its range, as it "
            "would under any solver. Subtract a datum from the data, lower the contrast, or tie "
            "the level of the solution more firmly to a boundary condition.",
        )
    return worrying
