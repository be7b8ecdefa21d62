"""Find cells that touch without sharing a facet: hanging nodes, staggered columns, unmerged nodes.

DOLFINx takes a facet with one cell for a part of the boundary, so nothing would flow between such
cells. They show as pairs of exterior facets that lie against each other. If the two facets of a
pair have the same corners, they are the sides of a crack, which is valid.
"""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from scipy.spatial import KDTree

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import location, outward_sides
from cdmsgfem.meshes.remedies import Format, remedy
from cdmsgfem.runtime.compat import cell_nodes

TOUCHING = 1e-4  # a gap of this share of the cells' thickness is the rounding of a text file
SLIVER = 0.15  # the widest closed gap, over its length, that counts as a displaced hanging node
MARGIN = 0.01  # in a facet's reference coordinates; positions this close count as the same
OPPOSED = 0.7  # the largest |n₁ + n₂| of facets that lie against each other, about 40°
PARALLEL = 0.1  # the same for facets that touch, about 6°
UNMERGED = 0.9  # if this share of all cells lies on cracks, the nodes were never merged


class Facets(NamedTuple):
    """Exterior facets, taken as straight. ``heights`` are the thicknesses of their cells."""

    corners: np.ndarray
    normals: np.ndarray
    heights: np.ndarray

    def take(self, rows: np.ndarray) -> Facets:
        return Facets(*(array[rows] for array in self))

    @property
    def centres(self) -> np.ndarray:
        return self.corners.mean(axis=1)

    @property
    def radii(self) -> np.ndarray:
        reach = np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1)
        return np.maximum(reach, TOUCHING * self.heights)


def check_conforming(
    mesh: Mesh, is_positive: np.ndarray, heights: np.ndarray, file_format: Format | None
) -> None:
    """Refuse a non-conforming mesh, given the sign of det J and the thickness of each owned cell.

    Collective. A rank sees its own exterior facets, and those of others within its bounding box.
    """
    comm = mesh.comm
    cells, own = _exterior_facets(mesh, is_positive, heights)
    known = _with_nearby_facets(comm, own)
    first, second = _opposed_pairs(own, known)
    is_crack, is_faulty = _classify(own.take(first), known.take(second), first)

    def place(facets: np.ndarray) -> str:
        here = location(own.corners[facets[0]]) if len(facets) else None
        return str(next(filter(None, comm.allgather(here))))

    if comm.allreduce(int(is_faulty.sum())):
        raise InputError(
            "The mesh is not conforming: some cells touch without sharing a whole side, as at "
            "hanging nodes or between staggered columns, so nothing would flow between them. One "
            f"such side is at {place(first[is_faulty])}. {remedy('not conforming', file_format)}"
        )
    cracked = np.unique(first[is_crack])
    cracked_sides = np.bincount(cells[cracked])
    count = comm.allreduce(np.count_nonzero(cracked_sides))
    total = mesh.topology.index_map(mesh.topology.dim).size_global
    if count >= UNMERGED * total and comm.allreduce(int(np.sum(cracked_sides > 1))):
        raise InputError(
            f"The mesh is not conforming: {count:,} of its {total:,} cells touch a neighbour but "
            f"have their own copies of the nodes, as at {place(cracked)}. Nothing would flow "
            f"between them, so {remedy('crack', file_format)}"
        )


def _exterior_facets(
    mesh: Mesh, is_positive: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, Facets]:
    """The cell of each owned exterior facet, and those facets. A collapsed one is left out."""
    topology, dim = mesh.topology, mesh.topology.dim
    sides = outward_sides(topology.cell_name())
    exterior = exterior_facet_indices(topology)
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[exterior]]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, len(sides))[cells]
    side = np.argmax(of_cells == exterior[:, None], axis=1)
    corners = mesh.geometry.x[cell_nodes(mesh)[cells[:, None], sides[side]], :dim]
    if dim == 1:
        normals = 2.0 * side[:, None] - 1
    elif dim == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * (1, -1)
    else:
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    sizes = np.linalg.norm(normals, axis=1) * np.where(is_positive[cells], 1, -1)
    kept = sizes != 0
    cells = cells[kept]
    return cells, Facets(corners[kept], normals[kept] / sizes[kept, None], heights[cells])


def _with_nearby_facets(comm: MPI.Comm, own: Facets) -> Facets:
    """This rank's facets, followed by those of other ranks that reach into their bounding box."""
    padding = SLIVER * own.radii[:, None]
    low, high = own.corners.min(axis=1) - padding, own.corners.max(axis=1) + padding
    boxes = comm.allgather((low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)))
    outgoing = [
        own.take(np.all((low <= top) & (high >= bottom), axis=1) & (rank != comm.rank))
        for rank, (bottom, top) in enumerate(boxes)
    ]
    return Facets(*map(np.concatenate, zip(own, *comm.alltoall(outgoing), strict=True)))


def _opposed_pairs(own: Facets, known: Facets) -> tuple[np.ndarray, np.ndarray]:
    """Pair each own facet with the nearby ones that face it and are not much larger.

    The search is in the space of positions and normals, so a smooth boundary gives no pairs. It is
    made once for each size of facet, so that a graded mesh costs no more than a uniform one.
    """
    levels, centres = np.ceil(2 * np.log2(own.radii)) / 2, own.centres
    other_radii, other_centres = known.radii, known.centres
    warps = np.ptp(np.einsum("pcd,pd->pc", own.corners, own.normals), axis=1)
    found = [np.zeros((2, 0), int)]
    for level in np.unique(levels):
        radius = 2.0**level
        first, second = np.flatnonzero(levels == level), np.flatnonzero(other_radii <= 1.2 * radius)
        reach = 2.2 * radius
        weight = reach / OPPOSED
        here = KDTree(np.hstack([centres[first], weight * own.normals[first]]))
        there = KDTree(np.hstack([other_centres[second], -weight * known.normals[second]]))
        pairs = here.sparse_distance_matrix(there, reach, output_type="ndarray")
        i, j = first[pairs["i"]], second[pairs["j"]]
        # Leave out facets that stand back to back, across a layer of cells, or far apart.
        offsets = other_centres[j] - centres[i]
        gaps = np.einsum("pd,pd->p", offsets, own.normals[i])
        thinner = np.minimum(own.heights[i], known.heights[j])
        near = (gaps > -thinner / 2 - 2 * warps[i]) & (gaps < 2 * SLIVER * radius + 2 * warps[i])
        found.append(np.array([i[near], j[near]]))
    first, second = np.hstack(found)
    return first, second


def _classify(a: Facets, b: Facets, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pairs are the sides of a crack, and which overlap in part. ``numbers`` are those of a.

    A pair that overlaps in part is a fault if its facets touch. It is one too if they enclose a
    sliver, as a hanging node does on a curved grid line: then such pairs meet at all corners of a.
    """
    thinner = np.minimum(a.heights, b.heights)
    if a.corners.shape[1] == 1:
        is_crack = np.abs(a.corners - b.corners)[:, 0, 0] <= TOUCHING * thinner
        return is_crack, np.zeros_like(is_crack)
    tolerance = TOUCHING * thinner + np.minimum(_rounding(a.corners), thinner / 4)
    positions, gaps = _project(a, b.corners)
    widest = np.abs(gaps).max(axis=1)
    # A side far shorter than the tolerance is within it at any angle.
    touch = (widest <= tolerance) & (np.linalg.norm(a.normals + b.normals, axis=1) < PARALLEL)
    close = (gaps.min(axis=1) > -thinner / 4) & (widest < 2 * SLIVER * a.radii)

    reference = _reference_corners(a)
    same = np.abs(positions[:, :, None] - reference).max(axis=3) < MARGIN  # pair, b's corner, a's
    distances = np.linalg.norm(b.corners[:, :, None] - a.corners[:, None], axis=3)
    coincide = distances <= tolerance[:, None, None]
    match = (same | coincide).any(axis=1).all(axis=1)
    in_part = ~match & _overlap(positions, reference)

    pinned = np.zeros((numbers.max(initial=-1) + 1, len(reference)), bool)
    slivers = in_part & close
    np.logical_or.at(pinned, numbers[slivers], coincide[slivers].any(axis=1))
    return match & touch, in_part & touch | slivers & pinned.all(axis=1)[numbers]


def _rounding(corners: np.ndarray) -> np.ndarray:
    """The error of each facet's coordinates, which is large if they were stored as float32."""
    with np.errstate(over="ignore"):
        is_single = np.all(corners == corners.astype(np.float32), axis=(1, 2))
    eps = np.where(is_single, np.finfo(np.float32).eps, 16 * np.finfo(float).eps)
    return eps * np.abs(corners).max(axis=(1, 2))


def _reference_corners(facets: Facets) -> np.ndarray:
    rings = {2: [[0], [1]], 3: [[0, 0], [1, 0], [0, 1]], 4: [[0, 0], [1, 0], [1, 1], [0, 1]]}
    return np.array(rings[facets.corners.shape[1]], float)


def _project(facets: Facets, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve x(X) + g n = p for the reference coordinates X and the gap g of some points p.

    x(X) is the facet's affine or bilinear map, continued beyond the facet. Newton's method inverts
    it. Where that fails, as it may far outside, the results are NaN or large.
    """
    corners = facets.corners - facets.corners[:, :1]
    points, normals = points - facets.corners[:, :1], facets.normals[:, None]
    u, v = corners[:, 1:2], corners[:, -1:]
    if corners.shape[1] == 2:
        along = np.sum(points * u, axis=2) / np.sum(u * u, axis=2)
        return along[..., None], np.sum(points * normals, axis=2)
    twist = corners[:, 2:3] - u - v if corners.shape[1] == 4 else 0 * u
    s, t = np.full((2, *points.shape[:2], 1), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(6 if twist.any() else 1):
            residual = points - (s * u + t * v + s * t * twist)
            across_s, across_t = np.cross(v + s * twist, normals), np.cross(normals, u + t * twist)
            area = np.sum((u + t * twist) * across_s, axis=2, keepdims=True)
            s = s + np.sum(residual * across_s, axis=2, keepdims=True) / area
            t = t + np.sum(residual * across_t, axis=2, keepdims=True) / area
        gaps = np.sum((points - (s * u + t * v + s * t * twist)) * normals, axis=2)
    return np.concatenate([s, t], axis=2), gaps


def _overlap(polygons: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Whether convex polygons, or intervals, overlap the reference facet by more than the margin.

    They do unless the normal of some edge separates them.
    """
    axes = np.ones((len(polygons), 1, 1))
    with np.errstate(all="ignore"):
        if reference.shape[1] == 2:
            both = np.stack([polygons, np.broadcast_to(reference, polygons.shape)], axis=1)
            edges = (np.roll(both, 1, axis=2) - both).reshape(-1, 2 * len(reference), 2)
            axes = edges[..., ::-1] * (1, -1) / np.linalg.norm(edges, axis=2, keepdims=True)
        p, q = axes @ polygons.swapaxes(1, 2), axes @ reference.T
        shared = np.minimum(p.max(axis=2), q.max(axis=2)) - np.maximum(p.min(axis=2), q.min(axis=2))
        narrower = np.minimum(np.ptp(p, axis=2), np.ptp(q, axis=2))
        return ~np.any(shared <= MARGIN * narrower, axis=1)
