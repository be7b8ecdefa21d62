"""The moments ∫ fφ of a function with jumps or peaks, by subdivision where it is rough.

A patch is the image of a cube, which is collapsed for a simplex. Each box of that cube is
integrated by a rank-1 lattice rule, whose points all differ in every coordinate, so that a jump
along an axis is placed to one part in their number. A box is halved while f departs from a
quadratic in it. So are the boxes that touch it, into which a tip of the same feature may reach
between the points.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.patches import Patches, at_points, legendre_gradients, measure
from cdmsgfem.data.sampling import chunks, legendre, quadrature
from cdmsgfem.runtime.parallel import together

Integrand = Callable[[NDArray], NDArray]  # from the fields in rows to finite values

CUBES = {1: basix.CellType.interval, 2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}
# The number of points, and the generator that keeps them farthest apart.
LATTICES = {1: (16, (1,)), 2: (89, (1, 55)), 3: (199, (1, 26, 42))}
# By dimension, the sum of the boxes' error estimates over ∫|f|. The true errors mostly cancel.
TOLERANCES = {1: 3e-3, 2: 4e-3, 3: 8e-3}
MAX_LEVELS = 16
MAX_BOXES = 300_000  # of one level, on all ranks together


class BoxRule(NamedTuple):
    """The lattice rule of the unit cube, for functions that are known at its Gauss ``nodes``.

    ``at_points``, ``at_vertices`` and ``gradients`` are those of the nodes' Lagrange basis, the
    last at the nodes. ``quadratics`` is an orthonormal basis of the quadratics on the lattice.
    """

    nodes: NDArray
    weights: NDArray
    at_points: NDArray
    at_vertices: NDArray
    gradients: NDArray
    quadratics: NDArray


class Boxes(NamedTuple):
    """By box: ∫ fφ, ∫|f|, the estimate of the error of ∫ f, and the bounding box in space."""

    moments: NDArray
    sizes: NDArray
    errors: NDArray
    bounds: NDArray


def subdivided_moments(
    patches: Patches, f: Integrand, rows: NDArray, points: int, degree: int, elsewhere: float
) -> NDArray:
    """∫ fφ over some patches, for the Legendre polynomials φ of a degree. Collective.

    The first boxes have at least so many ``points`` in each cube. ``elsewhere`` is ∫|f| over this
    rank's other patches.
    """
    comm, d = patches.sampler.comm, patches.dim
    moments = np.zeros((len(rows), legendre(patches.shape, degree, np.zeros((1, d))).size))
    owners, corners, width = np.arange(len(rows)), np.zeros((len(rows), d)), 1.0
    parts, settled = int(np.ceil((points / LATTICES[d][0]) ** (1 / d))), elsewhere
    for level in range(1, MAX_LEVELS + 1):
        width /= parts
        offsets = width * np.indices((parts,) * d).reshape(d, -1).T
        owners, corners = owners.repeat(len(offsets)), (corners[:, None] + offsets).reshape(-1, d)
        with together(comm):
            runs = chunks(np.arange(len(owners)), LATTICES[d][0]) or [owners]
            found = [_boxes(patches, f, rows[owners[k]], corners[k], width, degree) for k in runs]
        boxes = Boxes(*map(np.concatenate, zip(*found, strict=True)))

        sums = np.array([settled + boxes.sizes.sum(), boxes.errors.sum(), len(owners)])
        size, error, count = comm.allreduce(sums)
        split = np.zeros(len(owners), dtype=bool)
        if error > TOLERANCES[d] * size and level < MAX_LEVELS:
            split = touching(comm, boxes.bounds, boxes.errors > TOLERANCES[d] * size / count)
        if is_last := not 0 < comm.allreduce(int(split.sum())) * 2**d <= MAX_BOXES:
            split[:] = False
        np.add.at(moments, owners[~split], boxes.moments[~split])
        if is_last:
            break
        settled += boxes.sizes[~split].sum()
        owners, corners, parts = owners[split], corners[split], 2
    return moments


def touching(comm: MPI.Comm, bounds: NDArray, marked: NDArray) -> NDArray:
    """Which bounding boxes are marked, or touch one that is marked on some rank. Collective."""
    from scipy.spatial import KDTree  # which is slow to import

    centres, radii = bounds.mean(axis=1), 0.55 * np.ptp(bounds, axis=1)
    others, other_radii = np.hstack(comm.allgather(np.array([centres[marked], radii[marked]])))
    # Thin cells are near each other only along their thin direction.
    scale = other_radii.mean(axis=0) + 1e-9 * other_radii.max()
    tree = KDTree(others / scale)
    nearest = tree.query(centres / scale, k=range(1, min(4, len(others)) + 1), p=np.inf)[1]
    gaps = np.abs(centres[:, None] - others[nearest]) - radii[:, None] - other_radii[nearest]
    return marked | (gaps <= 1e-3 * scale).all(axis=2).any(axis=1)


def exact_weights(shape: basix.CellType, degree: int, X: NDArray) -> NDArray:
    """The most even weights with which some points integrate the polynomials of a degree."""
    return np.linalg.pinv(legendre(shape, degree, X))[0] * np.sqrt(basix.cell.volume(shape))


def _boxes(
    patches: Patches, f: Integrand, rows: NDArray, corners: NDArray, width: float, degree: int
) -> Boxes:
    d, rule = patches.dim, _box_rule(patches.dim, patches.degree)
    X = (corners[:, None] + width * rule.nodes).reshape(-1, d)
    if patches.shape != CUBES[d]:
        X[:, 1:] *= np.cumprod(1 - X[:, :-1], axis=1)

    def basis(degree: int) -> NDArray:
        table = legendre(patches.shape, degree, X)
        return table.reshape(len(rows), len(rule.nodes), table.shape[1])

    origins, rest = patches.fields(rows)
    at_nodes = basis(patches.degree) @ rest
    values = f(at_points(rule.at_points, origins, at_nodes)).reshape(len(rows), len(rule.weights))
    jacobians = measure(rule.gradients, at_nodes[..., : patches.sampler.dim])
    masses = (values * rule.weights) @ rule.at_points * jacobians
    residuals = values - values @ rule.quadratics @ rule.quadratics.T
    volumes, x = jacobians.mean(axis=1), rule.at_vertices @ at_nodes[..., :3]
    return Boxes(
        moments=(masses[:, None] @ basis(degree))[:, 0],
        sizes=volumes * np.abs(values).mean(axis=1),
        errors=volumes * np.abs(residuals).max(axis=1) / len(rule.weights),
        bounds=origins[:, None, :3] + np.stack([x.min(axis=1), x.max(axis=1)], axis=1),
    )


@cache
def _box_rule(d: int, degree: int) -> BoxRule:
    cube, (count, generator) = CUBES[d], LATTICES[d]
    points = (np.outer(np.arange(count), generator) % count + 0.5) / count
    nodes = quadrature(cube, 2 * degree)[0]
    to_legendre = np.linalg.inv(legendre(cube, degree, nodes))
    return BoxRule(
        nodes=nodes,
        weights=exact_weights(cube, 2, points),
        at_points=legendre(cube, degree, points) @ to_legendre,
        at_vertices=legendre(cube, degree, basix.geometry(cube)) @ to_legendre,
        gradients=legendre_gradients(cube, degree, nodes) @ to_legendre,
        quadratics=np.linalg.qr(legendre(cube, 2, points))[0],
    )
