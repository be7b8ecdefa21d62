"""The fast eigensolver: a block Davidson iteration on rim values.

A harmonic vector is H u for its rim values u, where H = [−B_II⁻¹ B_IR; I] uses the factors that
the Schwarz step has anyway. The pencil (HᵀPH, HᵀMH) is preconditioned by a Neumann solve on a thin
band behind the rim, where most of a harmonic vector's energy lies.
"""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.coarse.eigenproblem import (
    SMALL_SPACE_BYTES,
    Eigenproblem,
    RitzSpace,
    Selection,
)
from cdmsgfem.preconditioner.coarse.energy import laplacian
from cdmsgfem.preconditioner.coarse.workspace import Workspace
from cdmsgfem.preconditioner.decomposition.local_solver import Factor, factorise
from cdmsgfem.preconditioner.settings import Factoring
from cdmsgfem.preconditioner.sparse.blocks import pattern, unknowns_of
from cdmsgfem.preconditioner.sparse.kernels import LANES


def davidson(
    eigenproblem: Eigenproblem,
    factor: Factor,
    wanted: Selection,
    band: Factoring,
    rough: bool,
    workspace: Workspace,
) -> tuple[np.ndarray, np.ndarray]:
    """Approximations to the wanted μ, descending, and their eigenvectors.

    ``band`` says how to factorise the smoother.
    """
    workspace.clear()
    extension = _HarmonicExtension(eigenproblem, factor, workspace)
    block = _first_block(wanted, rough)
    found = None
    if eigenproblem.rim > 2 * (tuning.FEWEST_SWEEPS + 1) * block:
        with closing(_BandSmoother(eigenproblem, band)) as smooth:
            space = RitzSpace(eigenproblem, workspace)
            found = _iterated(space, extension, smooth, wanted, block, rough)
    if found is not None:
        return found
    workspace.clear()
    space = RitzSpace(eigenproblem, workspace)
    space.add(extension(np.eye(eigenproblem.rim)))
    return _selected(space, *space.solve(), wanted)


def least_workspace(unknowns: int, wanted: Selection, rough: bool) -> int:
    """The bytes that an eigensolve on so many unknowns takes if it sweeps as little as it may."""
    blocks = 2 if rough else tuning.FEWEST_SWEEPS + 1
    vectors = 8 * unknowns * blocks * _first_block(wanted, rough)
    return vectors * (4 if vectors <= SMALL_SPACE_BYTES else 2)


def _first_block(wanted: Selection, rough: bool) -> int:
    return max(tuning.ROUGH_BLOCK if rough else tuning.BLOCK, _with_guards(wanted.count or 0))


def _iterated(
    space: RitzSpace,
    extension: _HarmonicExtension,
    smooth: _BandSmoother,
    wanted: Selection,
    block: int,
    rough: bool,
) -> tuple[np.ndarray, np.ndarray] | None:
    """``None`` if the space would outgrow the rim, beyond which it gains nothing but rounding."""
    start, locked = smooth.start(block), 0
    for vectors in np.hsplit(start, [LANES]) if rough else [start]:
        space.add(extension(vectors))
        mu, coefficients = space.solve()
        if rough and not np.any(mu > tuning.OUT_OF_REACH * wanted.least_mu):
            return _selected(space, mu, coefficients, wanted)
    for sweep in range(1, tuning.MOST_SWEEPS + 1):
        if sweep > 1 or not rough:
            block = max(block, _with_guards(wanted.among(mu)))
        if len(space) + block - locked > len(start):
            return None
        residuals = space.residuals(mu[locked:block], coefficients[:, locked:block])
        fresh = smooth.noise(block - locked - residuals.shape[1])
        space.add(extension(smooth(np.hstack([extension.transposed(residuals), fresh]))))
        before, (mu, coefficients) = mu, space.solve()
        if rough and sweep == 1 and _suffices(before, mu, wanted):
            break
        if sweep >= tuning.FEWEST_SWEEPS and _settled(before, mu, wanted):
            break
        locked = _locked(before, mu, block - LANES)
    return _selected(space, mu, coefficients, wanted)


def _selected(
    space: RitzSpace, mu: np.ndarray, coefficients: np.ndarray, wanted: Selection
) -> tuple[np.ndarray, np.ndarray]:
    count = wanted.among(mu)
    return mu[:count], space.vectors(coefficients[:, :count])


def _with_guards(count: int) -> int:
    """A few more vectors than are wanted keep the last of them converging; the lanes are free."""
    return LANES * math.ceil((1.2 * count + 2) / LANES)


def _locked(before: np.ndarray, mu: np.ndarray, most: int) -> int:
    """How many leading Ritz values have settled and need no more corrections, in whole lanes."""
    count = min(len(before), len(mu), most)
    rising = np.append(mu[:count] > tuning.SETTLED * before[:count], True)
    return int(rising.argmax()) // LANES * LANES


def _suffices(before: np.ndarray, mu: np.ndarray, wanted: Selection) -> bool:
    """Whether the space has vectors to spare, and the count of the wanted ones has slowed."""
    count = wanted.among(mu)
    return count <= min(tuning.UNSATURATED * len(mu), tuning.GROWTH * wanted.among(before))


def _settled(before: np.ndarray, mu: np.ndarray, wanted: Selection) -> bool:
    count = wanted.among(mu)
    watched = min(count + (wanted.count is None), len(mu))
    if count == len(mu) > len(before) or watched > len(before):
        return False
    floor = 0.5 * wanted.least_mu
    return bool(np.all(mu[:watched] <= tuning.SETTLED * np.maximum(before[:watched], floor)))


class _HarmonicExtension:
    """H and Hᵀ."""

    def __init__(self, eigenproblem: Eigenproblem, factor: Factor, workspace: Workspace) -> None:
        self._factor, self._workspace = factor, workspace
        self._coupling = eigenproblem.matrix[: eigenproblem.interior, eigenproblem.interior :]
        self._transposed = self._coupling.to_scipy().T

    def __call__(self, rim: np.ndarray) -> np.ndarray:
        interior = self._factor.size
        harmonic = self._workspace.empty(interior + len(rim), rim.shape[1])
        loads = self._coupling.times(-rim, out=harmonic[:interior])
        self._factor.solve(loads, loads)
        harmonic[interior:] = rim
        return harmonic

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """Overwrites the vectors."""
        interior, rim = np.split(vectors, [self._factor.size])
        self._factor.solve(interior, interior, transposed=True)
        return rim - self._transposed @ interior


class _BandSmoother:
    """The rim values of the Neumann solution on the band, for a load on the rim."""

    def __init__(self, eigenproblem: Eigenproblem, factoring: Factoring) -> None:
        graph = pattern(eigenproblem.matrix.index)
        inside = np.arange(graph.shape[0]) >= eigenproblem.interior
        for _ in range(tuning.BAND_LAYERS - 1):
            inside = inside | graph @ inside
        nodes = np.flatnonzero(inside)
        unknowns = unknowns_of(nodes, eigenproblem.matrix.block_size)
        constant = (
            np.ones(eigenproblem.size) if eigenproblem.constant is None else eigenproblem.constant
        )
        mass = tuning.BAND_SHIFT * eigenproblem.diagonal + np.abs(
            eigenproblem.energy.times(constant) * constant
        )
        band = laplacian(
            eigenproblem.energy.principal(nodes),
            mass[unknowns],
            None if eigenproblem.constant is None else constant[unknowns],
        )
        self._factor = factorise(band, len(nodes), factoring)
        self._constant = constant[-eigenproblem.rim :]
        self._scale = np.sqrt(eigenproblem.diagonal[-eigenproblem.rim :, None])
        self._random = np.random.default_rng(0)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._factor.size, loads.shape[1]))
        padded[-len(loads) :] = loads
        self._factor.solve(padded, padded)
        return padded[-len(loads) :]

    def noise(self, count: int) -> np.ndarray:
        return self._scale * self._random.standard_normal((len(self._scale), count))

    def start(self, count: int) -> np.ndarray:
        return np.column_stack([self._constant, self(self.noise(count - 1))])

    def close(self) -> None:
        self._factor.destroy()
