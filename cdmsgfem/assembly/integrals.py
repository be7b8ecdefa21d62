"""A form, compiled and bound to its mesh and its data."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from cdmsgfem.assembly.coefficients import prepared
from cdmsgfem.assembly.compilation import compiled
from cdmsgfem.assembly.entities import (
    Entities,
    boundary_faces,
    cell_facets,
    facets_of,
    interior_faces,
)
from cdmsgfem.assembly.kernel import Kernel, field_on
from cdmsgfem.assembly.vectors import summed
from cdmsgfem.runtime.bindings import require

CELLS, BOUNDARY, INTERIOR = range(3)  # as UFCx numbers them
EVERYWHERE = -1


class Integral(NamedTuple):
    """A kernel on its entities, which are the ``chosen`` ones among all owned of their kind."""

    kind: int
    kernel: Kernel
    entities: Entities
    chosen: NDArray | slice


@dataclass(frozen=True)
class Integrals:
    """A form over dx, dS and ds, of which the last two may have tags, on a Lagrange space.

    Its measures may have different MeshTags, if no tag of one kind is in two of them.
    Each use sees the present values of its Constants and Functions.
    """

    form: ufl.Form
    parts: list[Integral]

    def within(self, marked: NDArray) -> Integrals:
        """The same form on the marked cells and their faces, for its vector there."""
        parts = [
            part._replace(entities=part.entities.chosen(marked[part.entities.cells].any(axis=1)))
            for part in self.parts
        ]
        return replace(self, parts=parts)

    def vector(self, u: fem.Function | None = None) -> la.Vector:
        """The vector of a linear form, or of a bilinear one at u, with its ghosts. Collective."""
        arguments = self.form.arguments()
        V = arguments[0].ufl_function_space()
        require(len(arguments) == (1 if u is None else 2), "a function for a bilinear form only")
        require(arguments[-1].ufl_function_space() == V, "the same trial and test space")
        vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        if self.parts:
            space = field_on(self.parts[0].kernel.loops, V, None if u is None else u.x.array)
            for part in self.parts:
                part.kernel.run("add_to_vector", part.entities, space, vector.array)
        return summed(vector)

    def by_entity(self, kind: int, out: NDArray) -> NDArray:
        """Add each entity's own tensor to its row of ``out``, for all owned entities of a kind."""
        for part in self.parts:
            if part.kind == kind:
                out[part.chosen] += part.kernel.tabulate(part.entities)
        return out

    def on_faces(self) -> float:
        """The sum of all entries from this rank's faces."""
        return sum(p.kernel.tabulate(p.entities).sum() for p in self.parts if p.kind != CELLS)


def integrals(mesh: Mesh, *forms: ufl.Form) -> list[Integrals]:
    """Some forms on a mesh, compiled side by side. Collective."""
    loops, addresses = compiled(mesh.comm, *forms)
    bound = []
    for form, address in zip(forms, addresses, strict=True):
        functions = form.coefficients()
        words = np.empty((1 + _most_kernels(form)) * (3 + len(functions)), dtype=np.int64)
        words = words[: loops.describe_form(address, words)]
        places, rows = np.split(words[1:], words[:1])
        used, parts = prepared([functions[k] for k in places]), []
        for kind, tag, function, *read in rows.reshape(-1, 3 + len(used)).tolist():
            entities, chosen = _entities(mesh, form, kind, tag)
            if kind == INTERIOR:
                mesh.topology.create_entity_permutations()
            sides = entities.cells.shape[1]
            size = math.prod(sides * each.ufl_element().dim for each in form.arguments())
            coefficients = list(zip(used, map(bool, read), strict=True))
            kernel = Kernel(loops, function, size, mesh, coefficients, form.constants())
            parts.append(Integral(kind, kernel, entities, chosen))
        bound.append(Integrals(form, parts))
    return bound


def _most_kernels(form: ufl.Form) -> int:
    """FFCx lists a kernel once for each tag that an integral has."""
    return sum(np.size(integral.subdomain_id()) for integral in form.integrals())


def _entities(mesh: Mesh, form: ufl.Form, kind: int, tag: int) -> tuple[Entities, NDArray | slice]:
    if kind == CELLS:
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        return Entities(np.arange(owned, dtype=np.int32)[:, None]), slice(None)
    if kind == INTERIOR:
        faces = interior_faces(mesh)
        if tag == EVERYWHERE:
            return faces, slice(None)
        chosen = _tagged(facets_of(mesh, faces), form.integrals_by_type("interior_facet"), tag)
        return faces.chosen(chosen), chosen
    cell_facets(mesh)
    facets = exterior_facet_indices(mesh.topology)
    if tag == EVERYWHERE:
        return boundary_faces(mesh, facets), slice(None)
    chosen = _tagged(facets, form.integrals_by_type("exterior_facet"), tag)
    return boundary_faces(mesh, facets[chosen]), chosen


def _tagged(facets: NDArray, among: tuple[ufl.Integral, ...], tag: int) -> NDArray:
    """The places of the facets that bear a tag, by the MeshTags of an integral that has it."""
    integral = next(each for each in among if tag in np.ravel(each.subdomain_id()).tolist())
    return np.flatnonzero(np.isin(facets, integral.subdomain_data().find(tag)))
