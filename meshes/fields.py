"""A file's point and cell arrays, as Functions on the distributed mesh."""

from __future__ import annotations

import unicodedata
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import tensors
from cdmsgfem.meshes.contents import MeshFile


class Fields(dict[str, fem.Function]):
    """Functions by name, which says what there is when a name is unknown."""

    def __missing__(self, name: str) -> fem.Function:
        for known, function in self.items():  # an accent may be one character or two
            if unicodedata.normalize("NFC", known) == unicodedata.normalize("NFC", str(name)):
                return function
        listed = f"these fields: {', '.join(map(repr, self))}" if self else "no fields"
        raise UnknownField(f"Unknown field {name!r}. The mesh has {listed}.")


class UnknownField(InputError, KeyError):
    """Bad input, and also what a mapping is expected to raise."""

    __str__ = InputError.__str__


class SerialField(NamedTuple):
    """A Lagrange function. ``rows`` gives, for each cell, the values at its nodes."""

    values: np.ndarray
    rows: np.ndarray
    degree: int
    continuous: bool


def serial_fields(
    file: MeshFile, at_points: SerialField, source: np.ndarray, axes: np.ndarray, notes: list[str]
) -> dict[str, SerialField]:
    """The fields, from all point arrays side by side, and the element that each cell came from."""

    def shaped(name: str, values: np.ndarray) -> np.ndarray:
        names = file.components.get(name, ())
        return _along(axes, name, values, names if len(names) == values.shape[1] else (), notes)

    fields, start = {}, 0
    for name, array in file.point_arrays.items():
        values = at_points.values[:, start : start + array.shape[1]]
        fields[name] = at_points._replace(values=shaped(name, values))
        start += array.shape[1]
    for name, array in file.cell_arrays.items():
        values = shaped(name, array[source].astype(float))
        while name in fields:
            name += "_cells"
        fields[name] = SerialField(values, np.arange(len(source))[:, None], 0, False)
    return {name: field for name, field in fields.items() if not name.startswith("gmsh:")}


def _along(
    axes: np.ndarray, name: str, values: np.ndarray, names: tuple[str, ...], notes: list[str]
) -> np.ndarray:
    """Columns as scalars, or as vectors or tensors in the mesh's own axes."""
    dim, components = len(axes), values.shape[1]
    used = np.flatnonzero(axes.any(axis=0))  # a component that is dropped may be NaN
    layout, is_vector = tensors.entries(names), names == tensors.numbered(components)
    if components == 9 and not is_vector:
        layout = layout or tensors.FULL
    if layout or ((dim, components) == (2, 4) and not is_vector):
        layout = tensors.layout_of(name, values, layout, notes)
        matrices = tensors.full(values, layout)
        if dim == 2 and components <= 4:  # too few for a tensor in space, so it is in the plane
            return matrices[:, :2, :2]
        if dim == 3:
            return matrices
        return axes[:, used] @ matrices[:, used[:, None], used] @ axes[:, used].T
    if components == 3 and dim < 3:
        return values[:, used] @ axes[:, used].T
    return values[:, 0] if components == 1 else values


def distributed(mesh: Mesh, fields: dict[str, SerialField]) -> Fields:
    """The first rank's fields on all ranks, ghosts included. Collective."""
    comm, functions = mesh.comm, Fields()
    layouts = comm.bcast(
        {n: (f.degree, f.continuous, f.values.shape[1:]) for n, f in fields.items()}
    )
    wanted = comm.gather(np.array(mesh.topology.original_cell_index)) if layouts else None
    spaces = {layout: _space(mesh, *layout) for layout in dict.fromkeys(layouts.values())}
    for name, layout in layouts.items():
        parts = wanted and [fields[name].values[fields[name].rows[cells]] for cells in wanted]
        function = functions[name] = fem.Function(spaces[layout], name=name)
        by_node = function.x.array.reshape(-1, *layout[2])
        by_node[spaces[layout].dofmap.list] = comm.scatter(parts)
    return functions


def _space(mesh: Mesh, degree: int, continuous: bool, shape: tuple[int, ...]) -> fem.FunctionSpace:
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    family = "Lagrange" if continuous else "DG"
    element = basix.ufl.element(family, mesh.basix_cell(), degree, variant, shape=shape or None)
    return fem.functionspace(mesh, element)
