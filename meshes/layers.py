"""A plan, stacked between surfaces. Each rank builds the columns over its own cells.

Over a vertex of the plan, levels of the same height are one node. A prism is cut into simplices
by raising its vertices one at a time, in the order of their coordinates, on which all its
neighbours agree. A step that raises a vertex by nothing gives no simplex, so layers can vanish.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.assembled import assembled, inherited, membership
from cdmsgfem.meshes.checks import mark_valid, require_valid
from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.geometry import geometry_degree
from cdmsgfem.meshes.membership import Membership
from cdmsgfem.meshes.surfaces import elevations
from cdmsgfem.runtime.compat import cell_nodes
from cdmsgfem.runtime.exchange import ownership
from cdmsgfem.runtime.limits import require_mesh
from cdmsgfem.runtime.parallel import anywhere

RENAMED = {"bottom": "front", "top": "back"}
BOXES = {"interval": "quadrilateral", "quadrilateral": "hexahedron"}
SIMPLICES = {1: "triangle", 2: "tetrahedron"}


def layered(
    plan: Domain | Mesh,
    surfaces: Sequence[Any],
    *,
    names: Sequence[str] | None = None,
    cells: int | Sequence[int] = 1,
) -> Domain:
    """Stack a plan of one or two dimensions between surfaces. The last axis points up. Collective.

    The layers are the regions, with the tags 1, 2, … from the top. The boundaries are "top",
    "bottom", and the upright faces over the plan's own, whose "bottom" and "top" become "front"
    and "back". Triangles give tetrahedra. Intervals give quadrilaterals and quadrilaterals give
    hexahedra, unless a layer vanishes somewhere: then all cells are simplices.

    Args:
        plan: A Domain or a DOLFINx mesh, of straight cells.
        surfaces: The elevations of the top of each layer and of the base of the last, from the top
            down. Each is a number, a function of x, a Raster or a Function on the plan, and is
            taken at the plan's vertices. One that rises above the one over it is lowered to that,
            with a warning.
        names: One for each layer; by default "layer 1", "layer 2" and so on.
        cells: The number of cells through each layer: one for all, or one for each.

    Returns:
        The Domain.

    Raises:
        InputError: On all ranks, for a bad argument, or a surface without a value at a vertex.

    Example:
        >>> import cdmsgfem as cd
        >>> plan, clay_top = cd.meshes.interval(10, ends=(0, 100)), lambda x: x[0] / 10
        >>> section = cd.meshes.layered(plan, [20.0, clay_top, 0.0], names=["sand", "clay"])
        >>> [(each["name"], round(each["measure"])) for each in section.summary()["regions"]]
        [('sand', 1500), ('clay', 500)]
    """
    plan = Domain.of(plan)
    mesh, comm, d = plan.mesh, plan.mesh.comm, plan.mesh.topology.dim
    _check_plan(mesh)
    names, counts = _checked_layers(surfaces, names, cells)
    outline = _outline(plan)
    total = mesh.topology.index_map(d).size_global * sum(counts)
    require_mesh(comm, total, f"A layered mesh of {total:,} cells")

    V = fem.functionspace(mesh, ("Lagrange", 1))
    vertices = V.dofmap.index_map
    x = np.empty((vertices.size_local + vertices.num_ghosts, 3))
    x[V.dofmap.list] = mesh.geometry.x[cell_nodes(mesh)]
    levels = _levels(elevations(surfaces, names, counts, V, x), counts)
    is_new = np.diff(levels, axis=1, prepend=np.inf) < 0
    is_node = is_new[: vertices.size_local]
    numbers = _numbered(is_node, vertices, comm)
    points = np.column_stack([x[np.nonzero(is_node)[0], :d], levels[: len(is_node)][is_node]])

    shape, plan_cells = mesh.topology.cell_name(), V.dofmap.list[: _owned_cells(mesh)]
    if shape in BOXES and not anywhere(comm, not is_new.all()):
        shape, (columns, corners, lowered) = BOXES[shape], _boxes(plan_cells)
    else:
        shape, (columns, corners, lowered) = SIMPLICES[d], _simplices(plan_cells, x)
    # By piece of a column, by slab between two levels, and by vertex.
    own = np.take_along_axis(plan_cells[columns], corners, axis=1)
    nodes = numbers[own[:, None], np.arange(sum(counts))[:, None] + lowered[:, None]]
    pieces, slabs = np.nonzero((np.diff(np.sort(nodes, axis=2), axis=2) > 0).all(axis=2))
    nodes, layer_of = nodes[pieces, slabs], np.repeat(np.arange(len(counts)), counts)

    tags = {name: k + 1 for k, name in enumerate(names)}
    layers = membership({tag: np.array([tag - 1]) for tag in tags.values()}, tags, len(tags))
    ends = [nodes == numbers[own[pieces], level] for level in (-1, 0)]
    sides = _outline_rows(mesh, shape, columns[pieces], corners[pieces], *ends)
    regions, boundaries = inherited(layers, layer_of[slabs]), inherited(outline, sides)
    domain, _ = assembled(comm, nodes, points, shape, regions, boundaries)
    mark_valid(domain.mesh)
    return domain


def _levels(surfaces: NDArray, counts: list[int]) -> NDArray:
    """The elevations of the cells' tops and of the last one's base, by vertex."""
    thicknesses = surfaces[:, :-1] - surfaces[:, 1:]
    steps = [
        surfaces[:, k, None] - thicknesses[:, k, None] * np.arange(count) / count
        for k, count in enumerate(counts)
    ]
    return np.hstack([*steps, surfaces[:, -1:]])


def _numbered(is_node: NDArray, vertices: Any, comm: MPI.Comm) -> NDArray:
    """The global number of the node at each level over each vertex, from the owned ones' nodes."""
    numbers = la.vector(vertices, is_node.shape[1], dtype=np.int64)
    first = ownership(comm, is_node.sum())[comm.rank]
    numbers.array[: is_node.size] = first + np.cumsum(is_node) - 1
    numbers.scatter_forward()
    return numbers.array.reshape(-1, is_node.shape[1]).copy()


def _boxes(plan_cells: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """One piece for each column: its plan cell, and for each vertex its corner and if it is low."""
    count, width = plan_cells.shape
    corners, lowered = np.tile(np.arange(width), (count, 2)), np.repeat([1, 0], width)
    return np.arange(count), corners, np.tile(lowered, (count, 1))


def _simplices(plan_cells: NDArray, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The same for the simplices of each column. A quadrilateral is first cut in two."""
    count, width = plan_cells.shape
    halves = np.array([[0, 1, 3], [0, 2, 3]] if width == 4 else [range(width)])
    columns, corners = np.repeat(np.arange(count), len(halves)), np.tile(halves, (count, 1))
    places = x[np.take_along_axis(plan_cells[columns], corners, axis=1)]
    corners = np.take_along_axis(corners, np.lexsort((places[..., 1], places[..., 0])), axis=1)
    size = corners.shape[1]
    chosen = np.array([[*range(k + 1), *range(k, size)] for k in range(size)])
    lowered = np.arange(size + 1) > np.arange(size)[:, None]
    pieces = corners[:, chosen].reshape(-1, size + 1)
    return columns.repeat(size), pieces, np.tile(lowered.astype(int), (len(columns), 1))


def _outline(plan: Domain) -> Membership:
    """The groups of the plan's facets, and then of two more rows: the bottom and the top."""
    names = {RENAMED.get(name, name): tag for name, tag in plan.boundaries.items()}
    if len(names) < len(plan.boundaries):
        raise InputError(
            'The plan\'s boundaries "bottom" and "top" become "front" and "back", but it has such '
            "a name already. Rename that in plan.boundaries."
        )
    facets = plan.mesh.topology.index_map(plan.mesh.topology.dim - 1)
    count, tag = facets.size_local + facets.num_ghosts, max([0, *plan.boundary_tags]) + 1
    groups = {each: plan.facets(each) for each in plan.boundary_tags}
    groups |= {tag: np.array([count]), tag + 1: np.array([count + 1])}
    return membership(groups, names | {"bottom": tag, "top": tag + 1}, count + 2)


def _outline_rows(
    plan: Mesh, shape: str, columns: NDArray, corners: NDArray, lowest: NDArray, highest: NDArray
) -> NDArray:
    """For each side of each cell, its row of the ``_outline``, or −1.

    By cell and by vertex, ``corners`` are the plan cell's vertices under them, and the last two
    arrays tell which lie on the bottom and on the top.
    """
    d, sides = plan.topology.dim, np.array(basix.topology(basix.CellType[shape])[-2])
    plan.topology.create_connectivity(d, d - 1)
    edges = np.array(basix.topology(plan.basix_cell())[-2])
    facets = plan.topology.connectivity(d, d - 1).array.reshape(-1, len(edges))
    # The set of corners under a side, as bits, tells the plan's facet that it stands on.
    under, edge_of = np.bitwise_or.reduce(1 << corners[:, sides], axis=2), np.full(16, -1)
    edge_of[(1 << edges).sum(axis=1)] = np.arange(len(edges))
    rows = np.where(edge_of[under] < 0, -1, facets[columns[:, None], edge_of[under]])
    for row, at_end in (-3, lowest), (-2, highest):
        rows[at_end[:, sides].all(axis=2)] = row
    return rows.ravel()


def _owned_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _check_plan(mesh: Mesh) -> None:
    if mesh.geometry.dim != mesh.topology.dim or mesh.topology.dim > 2:
        raise InputError(
            f"plan has {mesh.topology.dim}D cells with {mesh.geometry.dim} coordinates. Give a "
            "line with one coordinate, or a plane with two."
        )
    if geometry_degree(mesh) > 1:
        raise InputError("plan has curved cells. Mesh it with straight ones.")
    require_valid(mesh)


def _checked_layers(surfaces: Any, names: Any, cells: Any) -> tuple[list[str], list[int]]:
    def is_sequence(given: Any) -> bool:
        return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)

    if not is_sequence(surfaces) or len(surfaces) < 2:
        raise InputError(
            "surfaces must list two or more elevations from the top down, such as [ground, 0.0]."
        )
    count = len(surfaces) - 1
    names = [f"layer {k + 1}" for k in range(count)] if names is None else names
    are_names = is_sequence(names) and all(isinstance(name, str) and name for name in names)
    if not are_names or not len(names) == len(set(names)) == count:
        raise InputError(
            f"names must list a different name for each layer, and {count + 1} surfaces bound "
            f"{count}, but it is {names!r:.80}."
        )
    counts = list(cells) if is_sequence(cells) else [cells] * count
    are_whole = all(
        isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in counts
    )
    if len(counts) != count or not are_whole:
        raise InputError(
            f"cells must be a whole number, at least 1, or one for each of the {count} layers, "
            f"not {cells!r:.60}."
        )
    return list(map(str, names)), list(map(int, counts))
