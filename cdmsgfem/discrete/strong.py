"""Values imposed on nodes: the Dirichlet data of a continuous space, and fixed regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.vectors import summed
from cdmsgfem.data.boundary import Boundary, Part
from cdmsgfem.data.interfaces import Interfaces
from cdmsgfem.data.sampling import Sampler, point_text
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import contains
from cdmsgfem.errors import InputError
from cdmsgfem.forms.terms import normal_diffusion
from cdmsgfem.runtime.parallel import anywhere, together, warn

VANISHING = 1e-12  # nᵀAn over tr A, and (b·n)² over |b|², that count as zero


def fixed_faces(boundary: Boundary, A: Expr, b: Expr | None, degenerate: bool) -> NDArray:
    """Which of the boundary's facets take their Dirichlet data strongly. Collective.

    If A is ``degenerate``, those are the faces with nᵀAn > 0 or b·n < 0: data on the others would
    overdetermine the equation. A velocity that may yet change is given as None, and fixes no face.
    """
    sampler = boundary.sampler
    fixed = np.isin(boundary.marks, [part.tag for part in boundary.parts["dirichlet"]])
    if degenerate and boundary.parts["dirichlet"]:
        n = ufl.FacetNormal(sampler.mesh)
        entry = normal_diffusion(A, n) - VANISHING * (ufl.tr(A) if A.ufl_shape else A)
        if b is not None:
            inflow = -ufl.dot(b, n) - np.sqrt(VANISHING) * ufl.sqrt(ufl.dot(b, b))
            entry = ufl.max_value(entry, inflow)
        fixed[fixed] = sampler.on_faces(entry, boundary.facets[fixed]) > 0
    return fixed


def warn_of_freed_faces(boundary: Boundary, fixed: NDArray, A: Expr, b: Expr) -> bool:
    """Warn if the data have changed so that some ``fixed`` faces should be free. Collective."""
    comm = boundary.sampler.comm
    if freed := anywhere(comm, np.any(fixed & ~fixed_faces(boundary, A, b, degenerate=True))):
        warn(
            comm,
            "dirichlet: some faces have lost their diffusion or their inflow, but keep the strong "
            'condition that they had at the start, so u may oscillate there. Use scheme="dg", or '
            "give a velocity that will turn as a Constant of your own.",
        )
    return freed


def strong_conditions(
    V: fem.FunctionSpace,
    boundary: Boundary,
    fixed: NDArray,
    timeline: Timeline,
    held: Sequence[fem.DirichletBC] = (),
) -> list[fem.DirichletBC]:
    """One condition for each part, on disjoint nodes.

    Later parts take the shared ones, and those that are ``held`` already stay so.
    """
    sampler = boundary.sampler
    taken = np.concatenate([np.zeros(0, dtype=np.int32), *(bc.dof_indices()[0] for bc in held)])
    conditions = []
    for part in reversed(boundary.parts["dirichlet"]):
        facets = boundary.facets[fixed & (boundary.marks == part.tag)]
        dofs = np.setdiff1d(fem.locate_dofs_topological(V, sampler.dim - 1, facets), taken)
        taken = np.union1d(taken, dofs)
        conditions.append(_condition(V, part, dofs, sampler, timeline))
    return conditions[::-1]


def held_conditions(
    V: fem.FunctionSpace, inner: Interfaces, values: Mapping[int, Expr], timeline: Timeline
) -> dict[int, fem.DirichletBC]:
    """By tag, those of the fixed regions, which have these values in UFL; and of the fixed lines.

    A discontinuous space takes a line weakly. Later parts take the shared nodes.
    """
    sampler, taken, conditions = inner.sampler, np.zeros(0, dtype=np.int32), {}
    for part in reversed([part for part in inner.all_parts if part.tag in values]):
        if part.tag in inner.regions:
            cells = np.flatnonzero(inner.holders[: sampler.owned] == part.tag)
            counts = multiplicities(V, V.dofmap.list[cells])
            dofs = np.setdiff1d(np.flatnonzero(counts), taken).astype(np.int32)
            g = _means_at_nodes(V, part.name, values[part.tag], cells, counts, sampler, timeline)
            conditions[part.tag] = fem.dirichletbc(g, dofs)
        elif not V.ufl_element().discontinuous:
            dofs = np.setdiff1d(fem.locate_dofs_topological(V, sampler.dim - 1, part.facets), taken)
            conditions[part.tag] = _condition(V, part, dofs, sampler, timeline)
        else:
            continue
        taken = np.union1d(taken, dofs)
    return conditions


def _means_at_nodes(
    V: fem.FunctionSpace,
    name: str,
    g: Expr,
    cells: NDArray,
    counts: NDArray,
    sampler: Sampler,
    timeline: Timeline,
) -> fem.Function:
    """The Function that follows g at the nodes of some owned cells, from within those cells."""
    means, evaluate = fem.Function(V), sampler.evaluator(g, V.element.interpolation_points)

    def interpolate(t: float) -> None:
        with together(sampler.comm):
            values, message = (
                evaluate(cells),
                f"{name} is NaN or infinite {{}}. Give finite values.",
            )
            sampler.refuse(~np.isfinite(values), cells, message)
        nodes, array = V.dofmap.list[cells], means.x.array
        array[:] = 0
        for _ in range(2):  # the second pass makes the mean of equal values exact
            array += multiplicities(V, nodes, values - array[nodes]) / counts.clip(1)

    timeline.follow(interpolate)
    return means


def _condition(
    V: fem.FunctionSpace, part: Part, dofs: NDArray, sampler: Sampler, timeline: Timeline
) -> fem.DirichletBC:
    (g,) = part.values
    if isinstance(g, fem.Constant):
        return fem.dirichletbc(g, dofs, V)
    if isinstance(g, fem.Function) and g.ufl_element() == V.ufl_element():
        # Pairing the two spaces' nodes keeps the user's Function live.
        own = np.empty(len(g.x.array), dtype=np.int32)
        own[V.dofmap.list] = g.function_space.dofmap.list
        return fem.dirichletbc(g, [dofs, own[dofs]], V)

    if isinstance(g, Expr) and contains(g, ufl.classes.GeometricFacetQuantity):
        raise InputError(f'{part.name} uses a face normal, which nodes lack. Use scheme="dg".')
    values, X, nodes = fem.Function(V), V.element.interpolation_points, V.dofmap.list
    # Where g jumps between cells, the cells on the part have the last word.
    cells = np.append(np.flatnonzero(cells_at(V, dofs)), sampler.faces(part.facets)[0])
    source = np.empty(len(values.x.array), dtype=np.int64)
    source[nodes[cells].ravel()] = np.arange(len(cells) * len(X))
    source = source[dofs]
    x = sampler.points(cells, X)[:, source]
    in_ufl = sampler.evaluator(g, X) if isinstance(g, Expr) else None

    def interpolate(t: float) -> None:
        with together(sampler.comm):
            values.x.array[dofs] = in_ufl(cells).ravel()[source] if in_ufl else g(x, t)
            if not (finite := np.isfinite(values.x.array[dofs])).all():
                where = point_text(x[: sampler.dim, finite.argmin()])
                raise InputError(f"{part.name} is NaN or infinite at {where}. Give finite values.")
        values.x.scatter_forward()

    if in_ufl:
        timeline.follow(interpolate)
    else:
        timeline.sample(values, interpolate, g.timed)
    return fem.dirichletbc(values, dofs)


def nodes_on(V: fem.FunctionSpace, cells: NDArray, sides: NDArray) -> NDArray:
    """The nodes of a continuous space on one side of each cell."""
    on_side = np.array(V.element.basix_element.entity_closure_dofs[-2])
    return V.dofmap.list[cells[:, None], on_side[sides]]


def multiplicities(V: fem.FunctionSpace, nodes: NDArray, weights: NDArray | float = 1.0) -> NDArray:
    """How often all ranks together list each local node, by some weights. Collective."""
    counts = fem.Function(V).x
    np.add.at(counts.array, nodes, weights)
    return summed(counts).array


def cells_at(V: fem.FunctionSpace, nodes: NDArray) -> NDArray:
    """Whether each local cell has one of some nodes."""
    marked = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=bool)
    marked[nodes] = True
    return np.any([marked[column] for column in V.dofmap.list.T], axis=0)
