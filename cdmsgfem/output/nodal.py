"""Functions as values at equally spaced Lagrange nodes, which is what viewers understand."""

from __future__ import annotations

import math
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import tensors
from cdmsgfem.runtime.compat import coordinate_element
from cdmsgfem.runtime.mesh_lifetime import freed_safely


def check_function(function: object) -> None:
    """Refuse what is not a single finite element function."""
    if not isinstance(function, fem.Function):
        raise InputError(
            f"function must be a DOLFINx Function, not {type(function).__name__}: "
            "interpolate an expression first."
        )
    freed_safely(function.function_space.mesh)
    if function.ufl_element().is_mixed or function.ufl_element().is_quadrature:
        raise InputError(
            f"The function '{function.name}' lies in a mixed or quadrature space: "
            "collapse its parts, or project it into a Lagrange space."
        )


def degree_of(function: fem.Function) -> int:
    """The lowest degree of a Lagrange space that holds the function."""
    return function.ufl_element().embedded_superdegree


def is_continuous(function: fem.Function) -> bool:
    """Whether the function's space is continuous across faces."""
    return function.ufl_element().sobolev_space == ufl.H1


def lagrange_element(
    mesh: ufl.Mesh, degree: int, continuous: bool, shape: tuple[int, ...] = ()
) -> ufl.AbstractFiniteElement:
    """The Lagrange element with equally spaced nodes."""
    return basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        degree,
        basix.LagrangeVariant.equispaced,
        shape=shape or None,
        discontinuous=not continuous,
        dtype=mesh.geometry.x.dtype,
    )


def lagrange_space(
    mesh: ufl.Mesh, degree: int, continuous: bool, shape: tuple[int, ...] = ()
) -> fem.FunctionSpace:
    """The Lagrange space with equally spaced nodes."""
    return fem.functionspace(mesh, lagrange_element(mesh, degree, continuous, shape))


def common_nodes(functions: Sequence[fem.Function]) -> tuple[int, bool]:
    """The degree and the continuity of a space that holds the functions and their cells' shape."""
    geometry = coordinate_element(functions[0].function_space.mesh).degree
    return max(geometry, *map(degree_of, functions)), all(map(is_continuous, functions))


def at_nodes(function: fem.Function, degree: int, continuous: bool) -> fem.Function:
    """The function in a Lagrange space that holds it. Collective."""
    own = function.function_space
    function.x.scatter_forward()
    # Up to degree 2, the nodes of the usual variant are equally spaced too.
    usual = basix.ufl.element(
        "P", own.mesh.basix_cell(), min(degree, 2), discontinuous=not continuous
    )
    if degree <= 2 and function.ufl_element() == usual and not own.component():
        nodal = function.copy()
        nodal.name = function.name
        return nodal
    space = lagrange_space(own.mesh, degree, continuous, function.ufl_shape)
    nodal = fem.Function(space, name=function.name, dtype=function.x.array.dtype)
    nodal.interpolate(function)
    nodal.x.scatter_forward()
    return nodal


def padded(nodal: fem.Function) -> fem.Function:
    """A Lagrange function as viewers expect it: a vector of 3, a tensor of 3 × 3, or a flat list.

    DOLFINx's writers would put the zeros of a 2 × 2 tensor at its end.
    """
    shape, element = nodal.ufl_shape, nodal.ufl_element()
    if not shape:
        return nodal
    values = nodal.x.array.reshape(-1, *shape)
    values = np.pad(values, [(0, 0), *((0, max(0, 3 - size)) for size in shape)])
    wide = (3, 3) if values.shape[1:] == (3, 3) else (math.prod(values.shape[1:]),)
    space = lagrange_space(
        nodal.function_space.mesh, element.degree, not element.discontinuous, wide
    )
    result = fem.Function(space, name=nodal.name, dtype=values.dtype)
    by_node = result.x.array.reshape(values.shape)
    by_node[space.dofmap.list] = values[nodal.function_space.dofmap.list]
    return result


def component_names(function: fem.Function) -> tuple[str, ...]:
    """Names for the columns of a padded function, where their number leaves a doubt."""
    shape = tuple(max(size, 3) for size in function.ufl_shape)
    if shape == (3, 3):
        return tensors.FULL
    return tensors.numbered(math.prod(shape)) if math.prod(shape) > 3 else ()


def magnitudes(nodal: fem.Function, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The values of a scalar, or the magnitudes of a vector, at a point of each cell."""
    space = nodal.function_space
    element = space.element.basix_element
    shapes = element.tabulate(0, reference.astype(element.dtype))[0, ..., 0]
    at_dofs = nodal.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    values = np.einsum("pn,pnc->pc", shapes, at_dofs)
    return np.linalg.norm(values, axis=1) if space.value_shape else values[:, 0]
