"""A finer domain, with the groups and fields of the coarse one. Each rank divides its own cells.

A new node lies where its parent's map puts it, so the domain keeps its shape, curved or not.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.assembled import Arrivals, assembled, inherited, membership
from cdmsgfem.meshes.checks import local_checksum, mark_valid, require_valid
from cdmsgfem.meshes.children import Children, bisected, halved
from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.elements import lagrange
from cdmsgfem.meshes.fields import Fields
from cdmsgfem.meshes.geometry import (
    CHUNK,
    COORDINATE_NOISE,
    geometry_degree,
    location,
    reference_centre,
)
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.exchange import ownership, route
from cdmsgfem.runtime.limits import require_mesh
from cdmsgfem.runtime.parallel import anywhere, together

RESOLVED = 1e3  # the least length of a new edge, over the rounding of its coordinates


class Lineage(NamedTuple):
    """What a refined domain knows of the first one that it came from.

    For each local cell, ``corners`` has the vertices of its first ancestor, and ``sides`` the side
    of that on which each of its own lies, or −1. ``tags`` has the MeshTags of all ancestors.
    The corners mean nothing once the coordinates no longer have their ``checksum``.
    """

    corners: NDArray
    sides: NDArray
    shape: basix.CellType
    tags: tuple[MeshTags, ...]
    checksum: int

    def first_faces(self, mesh: Mesh, cells: NDArray, sides: NDArray) -> tuple[NDArray, NDArray]:
        """Which of some faces are parts of a face of the first domain, and that face's vertices."""
        first = self.sides[cells, sides]
        rows = np.flatnonzero((first >= 0) & (local_checksum(mesh) == self.checksum))
        vertices = np.array(basix.topology(self.shape)[-2])[first[rows]]
        return rows, self.corners[cells[rows, None], vertices]


def refined(domain: Domain, cells: Any = None) -> Domain:
    """``Domain.refine``. Collective."""
    mesh = domain.mesh
    if mesh.topology.dim != mesh.geometry.dim or mesh.topology.cell_name() in ("prism", "pyramid"):
        raise InputError("Only a mesh on which a problem can be stated can be refined.")
    require_valid(mesh)
    chosen = _chosen(domain, cells)
    children = bisected(mesh, chosen) if mesh.ufl_cell().is_simplex else halved(mesh)
    return divided(domain, children, domain.fields)[0]


def divided(
    domain: Domain, children: Children, fields: dict[str, fem.Function]
) -> tuple[Domain, Arrivals]:
    """The domain of some children, with the given fields; and where they went. Collective."""
    mesh, comm, d = domain.mesh, domain.mesh.comm, domain.mesh.topology.dim
    parents, count = children.parents, comm.allreduce(len(children.parents))
    require_mesh(comm, count, f"A refined mesh of {count:,} cells")
    degree = geometry_degree(mesh)
    nodes, points = _nodes(mesh, children, lagrange(children.shape.name, degree).points)

    mesh.topology.create_connectivity(d, d - 1)
    facets = mesh.topology.connectivity(d, d - 1).array.reshape(-1, mesh.ufl_cell().num_facets)
    sides = _parent_sides(mesh.basix_cell(), children)[children.kinds]
    on_facets = np.where(sides < 0, -1, facets[parents[:, None], sides])
    regions = {tag: domain.cells(tag) for tag in domain.region_tags}
    boundaries = {tag: domain.facets(tag) for tag in domain.boundary_tags}
    finer, arrivals = assembled(
        comm,
        nodes,
        points,
        children.shape.name,
        inherited(membership(regions, domain.regions, len(facets)), parents),
        inherited(
            membership(boundaries, domain.boundaries, _count(mesh, d - 1)), on_facets.ravel()
        ),
        degree,
    )
    mark_valid(finer.mesh)
    # Where groups overlap, the same one wins as before.
    finer.cell_tags = _retagged(domain.cell_tags, finer, parents[:, None], arrivals)
    finer.facet_tags = _retagged(domain.facet_tags, finer, on_facets, arrivals)
    finer.fields = Fields(
        {name: _field(name, each, finer.mesh, children, arrivals) for name, each in fields.items()}
    )

    corners = mesh.geometry.x[cell_nodes(mesh)[:, : mesh.ufl_cell().num_vertices], :d]
    own_sides = np.tile(np.arange(facets.shape[1], dtype=np.int8), (len(facets), 1))
    first, tags = domain._lineage, domain._lineage.tags if domain._lineage else ()
    if first is None or anywhere(comm, first.checksum != local_checksum(mesh)):
        first = Lineage(corners, own_sides, mesh.basix_cell(), (), 0)
    first_sides = np.where(sides < 0, -1, first.sides[parents[:, None], sides]).astype(np.int8)
    finer._lineage = first._replace(
        corners=arrivals(first.corners[parents]),
        sides=arrivals(first_sides),
        tags=(*tags, domain.cell_tags, domain.facet_tags),
        checksum=local_checksum(finer.mesh),
    )
    return finer, arrivals


def _chosen(domain: Domain, cells: Any) -> NDArray:
    """The local cells that the argument of ``refine`` stands for."""
    mesh, count = domain.mesh, _count(domain.mesh, domain.mesh.topology.dim)
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    if cells is None:
        return np.arange(count)
    with together(mesh.comm):
        if isinstance(cells, str) or np.issubdtype(type(cells), np.integer):
            cells = domain.cells(cells)
        elif callable(cells):
            weights = coordinate_element(mesh).tabulate(0, reference_centre(mesh))[0, 0, :, 0]
            try:
                cells = np.broadcast_to(
                    cells((weights @ mesh.geometry.x[cell_nodes(mesh)]).T), count
                )
            except Exception as error:
                raise InputError(
                    f"cells failed as a locator ({type(error).__name__}: {error}). It gets the "
                    "centres as an array of shape (3, n), and must return True or False for each."
                ) from error
        chosen = np.asarray(cells)
        if chosen.dtype == bool and chosen.shape in ((owned,), (count,)):
            chosen = np.flatnonzero(chosen)
        is_whole = chosen.dtype.kind in "iu" or not chosen.size
        if chosen.ndim != 1 or not is_whole or ((chosen < 0) | (chosen >= count)).any():
            raise InputError(
                "cells must be a region, a locator, the indices of some of this rank's "
                f"{count:,} cells, or True or False for each, not {cells!r:.60}."
            )
    if not anywhere(mesh.comm, chosen.size):
        raise InputError("cells matches no cell. A locator must hold at the centres of the cells.")
    return chosen.astype(np.intp)


def _in_parents(children: Children, X: NDArray) -> NDArray:
    """Points of a child's reference cell in that of its parent, by pattern and by point."""
    return lagrange(children.shape.name, 1).tabulate(0, X)[0, :, :, 0] @ children.patterns


def _tabulated(element: Any, places: NDArray) -> NDArray:
    """A basis by pattern, by point and by function, with halves and quarters exact."""
    basis = element.tabulate(0, places.reshape(-1, places.shape[2]))[0, :, :, 0]
    dyadic = np.round(basis * 2**12) / 2**12
    basis = np.where(np.abs(basis - dyadic) < 1e-13, dyadic, basis)
    return basis.reshape(*places.shape[:2], element.dim)


def _applied(basis: NDArray, table: NDArray, nodes: NDArray, children: Children) -> NDArray:
    """For each child, its pattern's basis times the rows of a table at its parent's nodes."""
    found = np.empty((len(children.parents), basis.shape[1], table.shape[1]), dtype=table.dtype)
    for start in range(0, len(found), CHUNK):
        run = slice(start, start + CHUNK)
        found[run] = basis[children.kinds[run]] @ table[nodes[children.parents[run]]]
    return found


def _nodes(mesh: Mesh, children: Children, X: NDArray) -> tuple[NDArray, NDArray]:
    """The global numbers of the children's nodes at the places X, and this rank's share of those.

    A node is a weighted mean of its parent's vertices. The same mean of two random names of those
    vertices names it alike from all cells and ranks.
    """
    comm, d, nodes = mesh.comm, mesh.topology.dim, cell_nodes(mesh)
    places = _in_parents(children, X)
    x = _applied(
        _tabulated(coordinate_element(mesh), places), mesh.geometry.x[:, :d], nodes, children
    )
    _require_resolved(mesh, x[:, : children.patterns.shape[1]])
    linear = lagrange(mesh.topology.cell_name(), 1)
    weights = np.rint(_tabulated(linear, places) * (2 * geometry_degree(mesh)) ** d)
    numbers = mesh.geometry.index_map().local_to_global(
        np.arange(len(mesh.geometry.x), dtype=np.int32)
    )
    names = _scrambled(2 * numbers[:, None] + np.arange(2))
    names = _applied(weights.astype(np.uint64), names, nodes[:, : linear.dim], children)
    names = names.reshape(-1, 2)

    first, of_nodes = _distinct(names)
    ranks = (names[first, 0] >> np.uint64(40)).astype(np.intp) % comm.size
    senders = np.full(len(first), comm.rank)
    names, points, senders = route(comm, ranks, names[first], x.reshape(-1, d)[first], senders)
    kept, numbers = _distinct(names)
    answers = np.empty(len(first), dtype=np.int64)
    numbers += ownership(comm, len(kept))[comm.rank]
    answers[np.argsort(ranks, kind="stable")] = route(comm, senders, numbers)[0]
    return answers[of_nodes].reshape(-1, len(X)), points[kept]


def _scrambled(numbers: NDArray) -> NDArray:
    """SplitMix64, which maps distinct numbers to distinct ones that look random."""
    z = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


def _distinct(names: NDArray) -> tuple[NDArray, NDArray]:
    """A row of each distinct pair, and the place of each row among those."""
    order = np.argsort(names[:, 0])
    is_new = np.diff(names[order], axis=0, prepend=~names[order[:1]]) != 0
    if (is_new[:, 1] & ~is_new[:, 0]).any():  # two nodes share their first name
        order = np.lexsort(names.T)
        is_new = np.diff(names[order], axis=0, prepend=~names[order[:1]]) != 0
    places = np.empty(len(names), dtype=np.int64)
    places[order] = np.cumsum(is_new.any(axis=1)) - 1
    return order[is_new.any(axis=1)], places


def _require_resolved(mesh: Mesh, vertices: NDArray) -> None:
    sizes, rounding = np.ptp(vertices, axis=1).max(axis=1), np.abs(vertices).max(axis=(1, 2))
    with together(mesh.comm):
        if (tiny := sizes < RESOLVED * COORDINATE_NOISE * rounding).any():
            raise InputError(
                f"The cells near {location(vertices[tiny.argmax()])} are too small to divide: "
                "their coordinates would be lost to rounding."
            )


def _parent_sides(parent: basix.CellType, children: Children) -> NDArray:
    """By pattern and by side, the parent's side on which it lies, or −1."""
    origins = basix.geometry(parent)[[corners[0] for corners in basix.topology(parent)[-2]]]
    offsets = children.patterns[:, :, None] - origins
    is_on = np.abs((offsets * basix.cell.facet_outward_normals(parent)).sum(axis=3)) < 1e-12
    holds = is_on[:, np.array(basix.topology(children.shape)[-2])].all(axis=2)
    return np.where(holds.any(axis=2), holds.argmax(axis=2), -1)


def _retagged(tags: MeshTags, finer: Domain, sources: NDArray, arrivals: Arrivals) -> MeshTags:
    """The tags on the new cells or their sides, which come from some entities, or −1 for none."""
    d, topology = finer.mesh.topology.dim, finer.mesh.topology
    values = np.full(max(sources.max(initial=0), tags.indices.max(initial=0)) + 2, np.nan)
    values[tags.indices] = tags.values
    topology.create_connectivity(d, tags.dim)
    found = np.full(_count(finer.mesh, tags.dim), np.nan)
    np.fmax.at(found, topology.connectivity(d, tags.dim).array, arrivals(values[sources]).ravel())
    entities = np.flatnonzero(~np.isnan(found)).astype(np.int32)
    made = meshtags(finer.mesh, tags.dim, entities, found[entities].astype(np.int32))
    made.name = tags.name
    return made


def _field(
    name: str, field: fem.Function, mesh: Mesh, children: Children, arrivals: Arrivals
) -> fem.Function:
    element, V = field.ufl_element(), field.function_space
    if element.is_mixed or element.element_family != basix.ElementFamily.P:
        raise InputError(
            f"The field {name!r} is no Lagrange function, so it cannot be refined. Take it out of "
            "the fields: a problem on the finer mesh takes it as it is."
        )
    field.x.scatter_forward()
    own, finer = V.element.basix_element, fem.Function(fem.functionspace(mesh, element), name=name)
    basis = own.interpolation_matrix @ _tabulated(own, _in_parents(children, own.points))
    values = _applied(basis, field.x.array.reshape(-1, V.dofmap.bs), V.dofmap.list, children)
    finer.x.array.reshape(-1, V.dofmap.bs)[finer.function_space.dofmap.list] = arrivals(values)
    finer.x.scatter_forward()
    return finer


def _count(mesh: Mesh, dim: int) -> int:
    entities = mesh.topology.index_map(dim)
    return entities.size_local + entities.num_ghosts
