"""Checks of a distributed mesh's geometry. No tolerance depends on the unit of length."""

from __future__ import annotations

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.geometry import determinant, geometry_degree, jacobians
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element, with_coordinates
from cdmsgfem.runtime.parallel import anywhere

FLAT = 1e-6  # a plane's greatest thickness over its extent; enough for single precision
ROUNDING = 16 * np.finfo(float).eps
SAVE_CELLS = (
    "Once there is a physical group, Gmsh saves only the elements in groups: add a Physical "
    "Surface (2D) or a Physical Volume (3D), and mesh in that dimension (gmsh -2 or gmsh -3)."
)


def location(points: np.ndarray) -> str:
    """The midpoint of some points, for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in points.mean(axis=0)) + ")"


def checked(mesh: Mesh, notes: list[str]) -> Mesh:
    """The mesh with as many coordinates as dimensions, unless it cannot be solved on."""
    if anywhere(mesh.comm, not np.isfinite(mesh.geometry.x).all()):
        raise InputError("Some nodes have NaN or infinite coordinates. Generate the mesh again.")
    if mesh.geometry.dim > mesh.topology.dim:
        mesh = with_coordinates(mesh, _in_plane(mesh, notes))
    _check_cells(mesh, notes)
    _check_neighbours(mesh)
    return mesh


def _in_plane(mesh: Mesh, notes: list[str]) -> np.ndarray:
    """The nodes of a planar mesh, in two coordinates that keep all distances."""
    comm, x = mesh.comm, mesh.geometry.x
    lower, upper = _bounds(comm, x)
    tolerance = FLAT * (upper - lower).max() + ROUNDING * np.abs([lower, upper]).max()
    constant = np.flatnonzero(upper - lower <= tolerance)
    if len(constant):
        u, v = np.delete(np.arange(3), constant[-1])
        if constant[-1] != 2:
            notes.append(f"The mesh is planar: its {'xyz'[u]} and {'xyz'[v]} are now x and y.")
        return x[:, [u, v]]
    owned = x[: mesh.geometry.index_map().size_local]
    centre = comm.allreduce(owned.sum(axis=0)) / comm.allreduce(len(owned))
    moments = comm.allreduce((owned - centre).T @ (owned - centre))
    normal = comm.bcast(np.linalg.eigh(moments)[1][:, 0])
    if anywhere(comm, np.any(np.abs((x - centre) @ normal) > tolerance)):
        raise InputError(
            "The mesh is a curved surface, and only planar domains and volumes can be solved on. "
            f"If it bounds a volume, the volume's cells are missing. {SAVE_CELLS}"
        )
    normal *= np.sign(normal[np.abs(normal).argmax()])
    axis = np.eye(3)[0 if abs(normal[0]) < 0.9 else 1]
    first = axis - (axis @ normal) * normal
    axes = np.array([first, np.cross(normal, first)]) / np.linalg.norm(first)
    notes.append(
        f"The mesh lies in a tilted plane: x now runs along {location(axes[:1])}, and y along "
        f"{location(axes[1:])}."
    )
    return x @ axes.T


def _bounds(comm: MPI.Comm, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower = comm.allgather(x.min(axis=0, initial=np.inf))
    upper = comm.allgather(x.max(axis=0, initial=-np.inf))
    return np.min(lower, axis=0), np.max(upper, axis=0)


def _check_cells(mesh: Mesh, notes: list[str]) -> None:
    """det J must keep one sign in each cell. Either sign will do."""
    dim, element = mesh.topology.dim, coordinate_element(mesh)
    x = mesh.geometry.x[:, :dim]
    nodes = cell_nodes(mesh)[: mesh.topology.index_map(dim).size_local]
    corners = basix.geometry(element.cell_type)
    if nodes.shape[1] == dim + 1:  # J is constant
        inside, corners = corners[:1], corners[:0]
    else:
        inside = basix.make_quadrature(element.cell_type, 2 * geometry_degree(mesh))[0]
    heights = []
    for J in jacobians(element, x, nodes, np.vstack([inside, corners])):
        edges = np.sort(np.linalg.norm(J, axis=-2), axis=-1)
        heights.append(determinant(J) / np.maximum(edges[..., 1:].prod(-1), np.finfo(float).tiny))
    height = np.concatenate(heights)
    noise = ROUNDING * np.abs(x).max(axis=1)[nodes].max(axis=1, keepdims=True)
    up, down = height > noise, height < -noise

    if found := _census(mesh, ~np.any(up | down, axis=1)):
        raise InputError(
            f"Some cells have zero {'area (zero volume)' if dim == 2 else 'volume'}: {found}. "
            "Remove them, or mend the geometry and mesh that place again."
        )
    remedy = "Mesh that place again, more finely; for curved cells, set Mesh.HighOrderOptimize = 2."
    if found := _census(
        mesh, ~up[:, : len(inside)].all(axis=1) & ~down[:, : len(inside)].all(axis=1)
    ):
        raise InputError(f"Some cells are tangled (det J changes sign): {found}. {remedy}")
    if found := _census(mesh, up.any(axis=1) & down.any(axis=1)):
        notes.append(f"Some cells fold over at a corner, which costs accuracy: {found}. {remedy}")


def _check_neighbours(mesh: Mesh) -> None:
    """Two straight simplices must lie on opposite sides of the facet that they share."""
    topology, dim, nodes = mesh.topology, mesh.topology.dim, cell_nodes(mesh)
    if nodes.shape[1] != dim + 1:
        return
    topology.create_connectivity(dim - 1, dim)
    to_cells = topology.connectivity(dim - 1, dim)
    starts = to_cells.offsets[:-1][np.diff(to_cells.offsets) == 2]
    first, second = to_cells.array[starts], to_cells.array[starts + 1]
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    x = mesh.geometry.x[:, :dim]
    volume = determinant(x[nodes[:, 1:]] - x[nodes[:, :1]])
    # Facet i is opposite vertex i. Put the second cell's apex in place of the first cell's.
    shared = facets[first][:, :, None] == facets[second][:, None, :]
    swapped = nodes[first]
    pairs = np.arange(len(first))
    swapped[pairs, shared.any(2).argmax(1)] = nodes[second, shared.any(1).argmax(1)]
    same_side = (determinant(x[swapped[:, 1:]] - x[swapped[:, :1]]) > 0) == (volume[first] > 0)
    faulty = np.zeros(len(nodes), bool)
    faulty[first[same_side]] = faulty[second[same_side]] = True
    if found := _census(mesh, faulty[: topology.index_map(dim).size_local]):
        raise InputError(
            f"Some cells lie on top of a neighbour: {found}. Mesh that place again, and check "
            "that no curve of the geometry crosses another."
        )


def _census(mesh: Mesh, faulty: np.ndarray) -> str | None:
    """How many of the owned cells are faulty and where one is, or None if no rank has any."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    place = location(x[cell_nodes(mesh)[faulty.argmax()]]) if faulty.any() else None
    places = list(filter(None, mesh.comm.allgather(place)))
    count = mesh.comm.allreduce(int(faulty.sum()))
    return f"there are {count:,}, one near {places[0]}" if count else None
