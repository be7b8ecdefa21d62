"""Functions of x on the boundary, projected face by face so that their jumps stay sharp."""

from __future__ import annotations

from functools import partial

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.data.formula import Formula
from cdmsgfem.data.sampling import Sampler, points_on_faces
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.forms.geometry import on_own_face
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import together


def projected(
    pieces: list[tuple[Formula, NDArray]], degree: int, sampler: Sampler, timeline: Timeline
) -> Expr:
    """The L² projection of each formula on the polynomials of each of its facets. Collective.

    A cell in a corner has different data on each side, so each local face gets a component.
    """
    mesh = sampler.mesh
    points, weights = points_on_faces(mesh.basix_cell(), 2 * degree + 1)
    V = sampler.space(degree, (len(points),))
    function = fem.Function(V)
    table = function.x.array.reshape(-1, len(points))
    root = np.sqrt(weights)
    bases = (V.element.basix_element.tabulate(0, on_side)[0, :, :, 0] for on_side in points)
    fits = np.array([np.linalg.pinv(root[:, None] * basis, 1e-10) * root for basis in bases])

    def fill(formula: Formula, cells: NDArray, sides: NDArray, x: NDArray, t: float) -> None:
        with together(mesh.comm):
            values = formula(x.reshape(-1, 3).T, t).reshape(x.shape[:2])
        table[V.dofmap.list[cells], sides[:, None]] = np.einsum("fip,fp->fi", fits[sides], values)
        function.x.scatter_forward()

    for formula, facets in pieces:
        faces = sampler.faces(facets)
        x = face_points(mesh, *faces, 2 * degree + 1)
        timeline.sample(function, partial(fill, formula, *faces, x), formula.timed)
    return on_own_face(function, mesh.ufl_domain())


def face_points(mesh: Mesh, cells: NDArray, sides: NDArray, degree: int) -> NDArray:
    """A rule's points on one side of each of some cells, by face and by point."""
    element = coordinate_element(mesh)
    corners = basix.topology(mesh.basix_cell())[-2]
    points, weights = points_on_faces(mesh.basix_cell(), degree)
    x = np.empty((len(cells), len(weights), 3))
    for side, on_side in enumerate(points):
        chosen = sides == side
        nodes = mesh.geometry.x[cell_nodes(mesh)[cells[chosen]]]
        basis = element.tabulate(0, on_side)[0, :, :, 0]
        # This keeps the points of a wall like x = 1 exactly on it.
        basis[np.abs(basis) < 1e-13] = 0
        corner = nodes[:, corners[side][:1]]
        x[chosen] = corner + basis @ (nodes - corner)
    return x
