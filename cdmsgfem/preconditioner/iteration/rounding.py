"""What rounding costs a solution, whichever solver found it."""

from __future__ import annotations

import itertools

from mpi4py import MPI

import numpy as np

from cdmsgfem.preconditioner.iteration.accuracy import ERROR_OVER_RTOL, Estimate, Species
from cdmsgfem.preconditioner.iteration.attempt import Attempt
from cdmsgfem.preconditioner.iteration.sensitivity import Sensitivity
from cdmsgfem.preconditioner.strategy.statistics import EPSILON
from cdmsgfem.runtime.parallel import warn

# A matrix is singular if rounding can change this share of a species, and leaves that residual.
SINGULAR_SHARE, SINGULAR_RESIDUAL = 1e-2, 1e-4
# An error beyond this share of the range draws a warning.
WORRYING = 1e-3


def rounding_errors(species: Species, sensitivity: Sensitivity, x: np.ndarray) -> np.ndarray:
    """For each species, about the most that rounding the terms of Bx can change it. Collective.

    Assembly on a regular grid comes close to this, since all its rows round alike.
    """
    return EPSILON / 2 * species.largest(sensitivity.condition * x)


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
    errors = np.maximum(errors, rounding)
    constant = _are_constant(attempt, WORRYING * ranges <= errors)
    # Terms of other species that cancel leave nothing but their rounding.
    vanishing = (errors == 0) | ((rounding >= 0.1 * sizes) & (rounding < 0.1 * sizes).any())
    yardsticks = np.maximum(np.where(constant, sizes, ranges), 0.1 * errors)
    return float((errors[~vanishing] / yardsticks[~vanishing]).max(initial=0))


def _are_constant(attempt: Attempt, candidates: np.ndarray) -> np.ndarray:
    """Which of some species a constant would do for, up to the rounding of their equations."""
    if not candidates.any():
        return candidates
    system, species, x = attempt.system, Species(attempt.system), attempt.x.copy()
    fixed = np.zeros(len(x), dtype=bool)
    fixed[attempt.residual.fixed] = True
    for rows in itertools.compress(species.rows, candidates):
        # Fixed values are exact, so the constant has to be theirs.
        for values in x[rows][fixed[rows]], x[rows]:
            if count := system.comm.allreduce(len(values)):
                x[rows] = system.comm.allreduce(values.sum()) / count
                break
    terms = np.abs(system.diagonal * x) + np.abs(system.times((system.noise - 1.5) * x))
    left = np.abs(attempt.residual.load - system.times(x))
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
