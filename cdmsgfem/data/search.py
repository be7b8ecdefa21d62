"""The search for the patches in which a scheme's quadrature misses the mass of a function.

The function is sampled on a regular lattice in every patch, which no feature a twentieth of a patch
wide can slip through. Where that gives another mass than the scheme's rule, the patch and those
around it are subdivided, and get the polynomial that has the function's true moments.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.patches import Patches, at_points
from cdmsgfem.data.sampling import chunks, legendre, quadrature
from cdmsgfem.data.subdivision import Integrand, exact_weights, subdivided_moments, touching
from cdmsgfem.runtime.parallel import anywhere, together

TOLERANCE = 1e-3  # of the sum of the patches' errors in ∫ f, over ∫|f|
# Along an edge, by dimension. Every disk of diameter 1/20 holds a point, and every such cube.
INTERVALS = {1: 29, 2: 29, 3: 21}
FULLY_SEARCHED = 10_000  # patches
MAX_POINTS = 10_000_000  # of a search of more patches than that, on all ranks together
POINTS_PER_STAGE = 200_000  # of a search that goes on at the next stage of a time step
INSET = 1e-3  # of the lattice, which keeps it off a jump along a face
WITNESSES = 50_000  # samples that are kept to tell whether a function has kept its shape


class Corrections(NamedTuple):
    """Some patches, and on each the Legendre coefficients of a polynomial."""

    rows: NDArray
    coefficients: NDArray


class Search:
    """Corrects one function on some patches, at one time after another. All is collective.

    The scheme samples the function by the ``rule``, a pair of points and weights. It tests what it
    gets with polynomials of a ``degree``, by the quadrature of ``quadrature_degree``. Unless the
    function is ``signed``, its polynomials are flattened until they keep one sign there.
    """

    def __init__(
        self,
        patches: Patches,
        rule: tuple[NDArray, NDArray],
        degree: int,
        quadrature_degree: int,
        signed: bool = True,
    ) -> None:
        self._signed = signed
        self._patches, self._rule, self._degree = patches, rule, degree
        self._comm, self._quadrature = (
            patches.sampler.comm,
            quadrature(patches.shape, quadrature_degree),
        )
        d, self._rows = patches.dim, np.arange(len(patches.cells))
        self._intervals = INTERVALS[d]
        if patches.count > FULLY_SEARCHED:
            cubes = patches.count * basix.cell.volume(patches.shape)
            affordable = int((MAX_POINTS / cubes) ** (1 / d)) - 1
            self._intervals = min(max(affordable, 2), INTERVALS[d])
        jacobians = [patches.jacobians(run, patches.centre)[:, 0] for run in chunks(self._rows, 4)]
        self._jacobians = np.concatenate([np.zeros(0), *jacobians])
        self._ever_subdivided = np.zeros(len(self._rows), dtype=bool)
        self._calls, self._has_been_nonzero = 0, False
        self._last: _Subdivision | None = None

    def corrections(self, f: Integrand, in_part: bool = False) -> Corrections:
        """The polynomials that take the place of f where the scheme's rule misses its mass.

        A search ``in_part`` takes the next share of the lattice, except in patches that have been
        subdivided before.
        """
        with together(self._comm):
            masses, errors, sizes = self._compared(f, self._rows, self._shares() if in_part else 1)
        size = self._comm.allreduce(sizes.sum())
        if in_part and self._shares() > 1:
            again = self._ever_subdivided | (errors > TOLERANCE * size / self._patches.count)
            with together(self._comm):
                masses[again], errors[again], sizes[again] = self._compared(f, self._rows[again], 1)
        size, error = self._comm.allreduce(np.array([sizes.sum(), errors.sum()]))
        self._calls, self._has_been_nonzero = self._calls + 1, self._has_been_nonzero or size > 0
        if error <= TOLERANCE * size:
            return Corrections(self._rows[:0], np.zeros((0, self._basis.shape[1])))

        # The patches below each of these two thresholds miss at most half of the tolerance.
        allowed = TOLERANCE * size / 2
        count = self._comm.allreduce(int(np.sum(errors > allowed / self._patches.count)))
        missed = errors > allowed / count
        rows, moments = self._scaled(f, missed) or self._subdivided(f, missed, sizes)
        differs = np.abs(moments[:, 0] / self._basis[0, 0] - masses[rows]) > allowed / count / 10
        coefficients = self._with_moments(rows[differs], moments[differs])
        if not self._signed:
            self._flatten(rows[differs], coefficients)
        return Corrections(rows[differs], coefficients)

    @property
    def _basis(self) -> NDArray:
        return legendre(self._patches.shape, self._degree, self._quadrature[0])

    def _shares(self) -> int:
        """The number of stages over which a search is spread."""
        if not self._calls:
            return 1
        points = len(_lattice(self._patches.shape, self._intervals, 1, 0)[0])
        budget = POINTS_PER_STAGE if self._has_been_nonzero else MAX_POINTS
        most = max(points // (2 * 3**self._patches.dim), 1)
        return min(math.ceil(self._patches.count * points / budget), most)

    def _compared(self, f: Integrand, rows: NDArray, shares: int) -> NDArray:
        """By patch: ∫ f by the scheme's rule, its distance from that by the lattice, and ∫|f|."""
        patches, (X, weights) = self._patches, self._rule
        lattice, fine = _lattice(patches.shape, self._intervals, shares, self._calls % shares)
        basis = legendre(patches.shape, patches.degree, np.vstack([X, lattice]))
        found: list = [np.zeros((3, 0))]
        for run in chunks(rows, len(basis)):
            values = f(at_points(basis, *patches.fields(run))).reshape(len(run), -1)
            coarse, values = values[:, : len(X)] @ weights, values[:, len(X) :]
            found.append([coarse, np.abs(values @ fine - coarse), np.abs(values) @ np.abs(fine)])
        return np.hstack(found) * self._jacobians[rows]

    def _subdivided(self, f: Integrand, missed: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
        """The patches that touch those ``missed``, and their moments."""
        chosen, samples = touching(self._comm, self._patches.bounding_boxes, missed), []
        rng, d = np.random.default_rng(0), self._patches.dim

        def recorded(fields: NDArray) -> NDArray:
            values = f(fields)
            kept = rng.integers(len(values), size=len(values) // 8)
            samples.append(np.vstack([fields[:3, kept], values[kept]]))
            if sum(each.shape[1] for each in samples) > 2 * WITNESSES:
                samples[:] = [np.hstack(samples)[:, ::2]]
            return values

        rows, points = self._rows[chosen], 3 * (self._intervals + 1) ** d // 2
        elsewhere = sizes[~chosen].sum()
        moments = subdivided_moments(self._patches, recorded, rows, points, self._degree, elsewhere)
        self._ever_subdivided |= chosen
        self._last = _Subdivision(chosen, moments, np.hstack(samples))
        return rows, moments

    def _scaled(self, f: Integrand, missed: NDArray) -> tuple[NDArray, NDArray] | None:
        """The last subdivision's result, if f has only been multiplied by a number since."""
        if self._last is None or self._patches.extra is not None:
            return None
        chosen, moments, samples = self._last
        with together(self._comm):
            before, now = samples[3], f(samples[:3])
        product, square = self._comm.allreduce(np.array([now @ before, before @ before]))
        factor = product / square if square else 0.0
        changed = not np.allclose(now, factor * before, rtol=1e-9, atol=0)
        if anywhere(self._comm, changed or not square or (missed & ~chosen).any()):
            return None
        return self._rows[chosen], factor * moments

    def _with_moments(self, rows: NDArray, moments: NDArray) -> NDArray:
        """The polynomials that have these moments under the scheme's quadrature."""
        (X, weights), basis = self._quadrature, self._basis
        weighted = (weights * self._patches.jacobians(rows, X))[:, :, None] * basis
        return np.linalg.solve(basis.T @ weighted, moments[..., None])[..., 0]

    def _flatten(self, rows: NDArray, coefficients: NDArray) -> None:
        """Move polynomials toward their means until they keep one sign at the quadrature points."""
        (X, weights), basis = self._quadrature, self._basis
        values, weights = coefficients @ basis.T, weights * self._patches.jacobians(rows, X)
        means = (weights * values).sum(axis=1) / weights.sum(axis=1)
        sizes, least = np.abs(means), (np.copysign(1, means)[:, None] * values).min(axis=1)
        kept = np.divide(sizes, sizes - least, out=np.ones(len(rows)), where=least < 0)
        coefficients *= kept[:, None]
        coefficients[:, 0] += (1 - kept) * means / basis[0, 0]


class _Subdivision(NamedTuple):
    """Which patches it took, their moments, and in columns some of its points with their values."""

    chosen: NDArray
    moments: NDArray
    samples: NDArray


@cache
def _lattice(
    shape: basix.CellType, intervals: int, shares: int, share: int
) -> tuple[NDArray, NDArray]:
    """One of some scattered shares of a regular lattice, and weights for it."""
    X = basix.create_lattice(shape, intervals, basix.LatticeType.equispaced, True)
    X = X + INSET * (basix.geometry(shape).mean(axis=0) - X)
    X = np.random.default_rng(0).permutation(X)[share::shares]
    return X, exact_weights(shape, 4 if len(X) > 4 * 5 ** X.shape[1] else 2, X)
