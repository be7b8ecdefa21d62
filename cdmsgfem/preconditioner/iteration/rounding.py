"""What rounding costs a solution, whichever solver found it."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from cdmsgfem.preconditioner.iteration.accuracy import ERROR_OVER_RTOL, Estimate, Species
from cdmsgfem.preconditioner.iteration.sensitivity import Sensitivity
from cdmsgfem.preconditioner.strategy.statistics import EPSILON
from cdmsgfem.runtime.parallel import warn

# A matrix is singular if rounding can change this share of a species, and leaves that residual.
SINGULAR_SHARE, SINGULAR_RESIDUAL = 1e-2, 1e-4
# A species is constant if rounding explains its range, and is at most this share of its size.
CONSTANT_TO = 1e-6
# An error beyond this share of the range draws a warning.
WORRYING = 1e-3


def rounding_errors(species: Species, sensitivity: Sensitivity, x: np.ndarray) -> np.ndarray:
    """For each species, about the most that rounding the terms of Bx can change it. Collective.

    Assembly on a regular grid comes close to this, since all its rows round alike.
    """
    return EPSILON / 2 * species.largest(sensitivity.condition * x)


def is_singular(estimate: Estimate, rounding: np.ndarray, residual: float, gain: float) -> bool:
    """Whether an iterate is so large that its rounding would explain any residual.

    The ``gain`` ‖x‖ / ‖D⁻¹b‖ shows a null vector that the trial solve has not excited.
    """
    drowned = np.any(rounding > SINGULAR_SHARE * estimate.sizes) or EPSILON * gain > SINGULAR_SHARE
    return bool(drowned and residual > SINGULAR_RESIDUAL)


def relative_error(estimate: Estimate, rounding: np.ndarray) -> float:
    """The largest error of a species over its range; or over its size, where it is constant."""
    ranges, sizes, errors, _ = estimate
    errors = np.maximum(errors, rounding)
    constant = (ranges <= 10 * errors) & (errors <= CONSTANT_TO * sizes)
    # Terms of other species that cancel leave nothing but their rounding.
    vanishing = (errors == 0) | ((rounding >= 0.1 * sizes) & (rounding < 0.1 * sizes).any())
    yardsticks = np.maximum(np.where(constant, sizes, ranges), 0.1 * errors)
    return float((errors[~vanishing] / yardsticks[~vanishing]).max(initial=0))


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
