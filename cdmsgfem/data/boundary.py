"""The parts of the boundary that have conditions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import Entities, boundary_faces, facets_of, interior_faces
from cdmsgfem.data.formula import NEAR_A_PLANE, Formula, locate
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.traces import FaceFunction, face_points
from cdmsgfem.data.values import describe, key_text, read_value
from cdmsgfem.errors import InputError
from cdmsgfem.forms.boundary import CONDITIONS, Condition
from cdmsgfem.meshes import Domain
from cdmsgfem.meshes.geometry import facet_measures
from cdmsgfem.runtime.compat import cell_nodes
from cdmsgfem.runtime.parallel import anywhere, together, warn

USE_FIXED = " To hold u in a region or on a line inside the domain, give it as fixed."


@dataclass(frozen=True)
class Part:
    """One condition, the user's ``key`` for it, and the owned facets that it holds on.

    ``values`` holds the data of its ``kind``.
    """

    kind: type[Condition]
    name: str
    key: Any
    tag: int
    facets: NDArray
    values: tuple[Expr | Formula, ...]

    def describe(self, rest: str = "") -> str:
        """Its data and its place, which without a key is called the ``rest``."""
        where = rest if self.key is None else key_text(self.key)
        return f"{' and '.join(map(describe, self.values))} on {where}"


class Faces:
    """Some faces of a domain, with conditions on ``all_parts`` of them. All is collective.

    ``exterior`` lists the facets of the boundary that this rank owns.
    """

    def __init__(self, domain: Domain, sampler: Sampler) -> None:
        self.domain, self.sampler = domain, sampler
        self.exterior = exterior_facet_indices(domain.mesh.topology)
        self.all_parts: list[Part] = []

    def check(self, t: float | None = None) -> None:
        """Refuse data that are not finite at present, and a negative h."""
        for part in self.all_parts:
            for datum, value in zip(part.kind.data, part.values, strict=False):
                is_h = not datum.is_signed
                if isinstance(value, Expr) or (is_h and (t is not None or not value.timed)):
                    self._check_value(part, value, is_h, t or 0.0)

    def at_centres(self, part: Part, value: Expr | Formula, t: float) -> NDArray:
        """One of a part's values at the centres of its faces."""
        if isinstance(value, Expr):
            for function in extract_coefficients(value):
                function.x.scatter_forward()
            return self.sampler.on_faces(value, part.facets)
        with together(self.sampler.comm):
            return value(self.centres(part.facets)[0], t)

    def centres(self, facets: NDArray) -> tuple[NDArray, NDArray]:
        """The centres of some of the facets, and a cell of each."""
        cells, sides = self.sampler.faces(facets)
        return face_points(self.domain.mesh, cells, sides, degree=1)[:, 0].T, cells

    def _check_value(self, part: Part, value: Expr | Formula, is_h: bool, t: float) -> None:
        sampler, values = self.sampler, self.at_centres(part, value, t)
        with together(sampler.comm):
            cells, name = sampler.faces(part.facets)[0], part.name
            message = f"{name} is NaN or infinite {{}}. Give finite values."
            sampler.refuse(~np.isfinite(values), cells, message)
            wanted = "(h, g) with h" if len(part.values) > 1 else "h"
            message = f"{name} has a negative h {{}}. Give {wanted} ≥ 0."
            sampler.refuse(is_h & (values < 0), cells, message)

    def _value(
        self, name: str, given: Any, facets: NDArray, sides: Callable[[], Entities]
    ) -> Expr | Formula:
        """A value on some owned facets, which the forms read from these ``sides`` of cells."""
        value, _ = read_value(
            name, given, self.sampler, [()], lambda: self.centres(facets)[0], sides
        )
        return fem.Constant(self.domain.mesh, value) if isinstance(value, np.ndarray) else value

    def _accepted(
        self, label: str, locator: Callable, facets: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Whether a locator holds at all vertices of each facet; those vertices; and the cells."""
        mesh, (cells, sides) = self.domain.mesh, self.sampler.faces(facets)
        corners = np.array(basix.topology(mesh.basix_cell())[-2])[sides]
        nodes = cell_nodes(mesh)[cells[:, None], corners]
        used = np.flatnonzero(np.bincount(nodes.ravel(), minlength=1))
        holds = np.zeros(len(mesh.geometry.x), dtype=bool)
        with together(self.sampler.comm):
            holds[used] = locate(label, locator, mesh.geometry.x[used].T)
            chosen = holds[nodes].all(axis=1)
            if lineage := self.domain._lineage:  # a part of a face that it accepted before refining
                rows, x = lineage.first_faces(mesh, cells, sides)
                points = np.pad(x.reshape(-1, x.shape[2]), ((0, 0), (0, 3 - x.shape[2])))
                chosen[rows] |= locate(label, locator, points.T).reshape(x.shape[:2]).all(axis=1)
        return chosen, mesh.geometry.x[nodes[chosen]], cells[chosen]

    def _named(self, name: str, key: Any) -> NDArray:
        try:
            return self.domain.facets(key)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


class Boundary(Faces):
    """Disjoint ``parts``, by condition. A value for the whole boundary yields to all keys.

    ``facets`` lists the boundary facets that this rank owns, and ``marks`` the tags of their parts.
    The faces of the cells that are ``held`` at a value take no condition.
    """

    def __init__(
        self, domain: Domain, sampler: Sampler, conditions: Mapping[str, Any], held: NDArray
    ) -> None:
        super().__init__(domain, sampler)
        self.facets = self.exterior
        self.marks = np.zeros(len(self.facets), dtype=np.int32)

        self.parts: dict[str, list[Part]] = {kind: [] for kind in CONDITIONS}
        entries = self._mark({kind: data for kind, data in conditions.items() if data is not None})
        is_free = ~np.isin(sampler.faces(self.facets)[0], held) if len(held) else True
        self.marks *= is_free
        for tag, (kind, label, key, data) in enumerate(entries, start=1):
            facets = self.facets[self.marks == tag]
            named = robin_pair(label, data) if kind == "robin" else {label: data}
            sides = partial(boundary_faces, domain.mesh, facets)
            values = tuple(self._value(*each, facets, sides) for each in named.items())
            self.parts[kind].append(Part(CONDITIONS[kind], label, key, tag, facets, values))
        self.all_parts = [part for parts in self.parts.values() for part in parts]
        self.without_data = self.facets[(self.marks == 0) & is_free]

    def expressions(
        self, kind: str, degree: int, timeline: Timeline, entry: int = 0
    ) -> dict[int, Expr]:
        """One entry of the values in UFL by tag, with functions of x sampled. Collective."""
        found, sampled = {}, None
        for part in self.parts[kind]:
            found[part.tag] = value = part.values[entry]
            if isinstance(value, Formula):
                sampled = sampled or FaceFunction(self.sampler, degree)
                fill = sampled.projector(value, *self.sampler.faces(part.facets))
                timeline.sample(sampled.function, fill, value.timed)
                found[part.tag] = sampled.expression
        return found

    def _mark(self, given: dict[str, Any]) -> list[tuple[str, str, Any, Any]]:
        """Fill ``marks``, and return the kind, label, key and data of each tag from 1 on."""
        keyed = {kind: data for kind, data in given.items() if isinstance(data, Mapping)}
        whole = [kind for kind in given if kind not in keyed]
        if len(whole) > 1:
            raise InputError(
                f"{whole[0]} and {whole[1]} both cover the whole boundary. Give at least one of "
                "them as a mapping from names, tags or locators to values."
            )
        entries: list[tuple[str, str, Any, Any]] = [(k, k, None, given[k]) for k in whole]
        self.marks[:] = len(whole)
        for kind, data in keyed.items():
            taken = np.where(self.marks > len(whole), self.marks, 0)
            for key, value in data.items():
                chosen = self.select(kind, key)
                if other := int(self.sampler.largest(taken[chosen])):
                    raise InputError(
                        f"{kind}: {key_text(key)} has faces that also have {entries[other - 1][0]} "
                        "data. Give each face one kind of condition."
                    )
                entries.append((kind, f"{kind}[{key_text(key)}]", key, value))
                self.marks[chosen] = len(entries)
                if kind == "dirichlet" and callable(key):
                    self._warn_of_strip(key, self.facets[chosen])
        return entries

    def select(self, name: str, key: Any) -> NDArray:
        """Which of the boundary's facets a name, tag or locator stands for. Collective."""
        comm, label, mesh = self.sampler.comm, f"{name}: {key_text(key)}", self.domain.mesh
        inside = USE_FIXED if name == "dirichlet" else ""
        inside += " A law of a flux cannot lie on interior faces." * (name == "fluxes")
        if callable(key):
            chosen, vertices, cells = self._accepted(label, key, self.facets)
            _warn_of_default_tolerance(label, key, vertices, cells, self.sampler)
        else:
            facets, owned = self._named(name, key), mesh.topology.index_map(self.sampler.dim - 1)
            is_outer = np.isin(facets[facets < owned.size_local], self.facets)
            if name != "robin" and anywhere(comm, not is_outer.all()):
                raise InputError(
                    f"{label} has faces in the interior of the domain, but this holds only on the "
                    f"boundary.{inside or ' Leave it out, or cut the mesh open along it.'}"
                )
            chosen = np.isin(self.facets, facets)
        if not anywhere(comm, chosen.any()):
            raise InputError(
                f"{label} matches no face of the boundary. A locator must hold at all the "
                f"vertices of a face: {NEAR_A_PLANE}.{inside}"
            )
        return chosen

    def _warn_of_strip(self, locator: Callable, facets: NDArray) -> None:
        """Warn if a locator accepts a strip of cells that runs from wall to wall.

        The normals of a strip's faces on the boundary cancel, and so do those of its inner border.
        A half space, or a ball round a point of a wall, has normals that add up.
        """
        sampler, mesh, comm = self.sampler, self.domain.mesh, self.sampler.comm
        try:
            is_inside = locate("dirichlet", locator, sampler.centres)
        except InputError:  # it need not be defined off the boundary
            is_inside = np.zeros(len(sampler.cells), dtype=bool)
        if not anywhere(comm, is_inside.any()):
            return
        faces = interior_faces(mesh)
        border = facets_of(mesh, faces.chosen(np.not_equal(*is_inside[faces.cells].T)))
        areas = facet_measures(mesh, facets)
        net = comm.allreduce(areas @ sampler.on_faces(ufl.FacetNormal(mesh), facets))
        outer, inner = (comm.allreduce(x.sum()) for x in (areas, facet_measures(mesh, border)))
        if inner > 0.1 * outer and np.linalg.norm(net) < 0.2 * min(outer, inner):
            warn(
                comm,
                f"dirichlet: the {key_text(locator)} covers a strip through the domain, but holds "
                f"u only where that meets the boundary.{USE_FIXED} If only those ends are meant, "
                "let the locator accept nothing else.",
            )


def _warn_of_default_tolerance(
    label: str, locator: Callable, vertices: NDArray, cells: NDArray, sampler: Sampler
) -> None:
    """Warn if a locator took faces off a plane by np.isclose's default tolerance. Collective.

    That is 56 m at a northing of 5.6·10⁶ m, and 10 nm on a chip. It shows in that the locator
    accepts a face of the plane up to exactly that distance from it.
    """
    centres, extents, place = vertices.mean(axis=1), np.ptp(vertices, axis=1), ""
    sizes = extents.max(axis=1, initial=0.0)
    for axis in range(sampler.dim):
        planes = centres[:, axis]
        widths = 1e-8 + 1e-5 * np.abs(planes)
        found = (extents[:, axis] <= 1e-3 * sizes) & (widths > 0.1 * sizes)
        with together(sampler.comm):
            x = np.tile(centres[found], (4, 1, 1))
            x[..., axis] += np.outer([0.999, -0.999, 1.001, -1.001], widths[found])
            try:
                taken = locate(label, locator, x.reshape(-1, 3).T).reshape(4, -1)
                found[found] = taken[:2].all(axis=0) & ~taken[2:].all(axis=0)
            except InputError:  # it need not be defined outside the domain
                found[:] = False
        for plane in np.unique(np.concatenate(sampler.comm.allgather(planes[found]))):
            distances = np.abs(vertices[..., axis] - plane).max(axis=1)
            wrong = cells[(distances > 0.1 * sizes) & (distances <= 1e-8 + 1e-5 * abs(plane))]
            place = sampler.near(wrong[0]) if len(wrong) else place
    if place := max(sampler.comm.allgather(place)):
        warn(
            sampler.comm,
            f"{label} has the tolerance of np.isclose, 1e-08 + 1e-05 times the coordinate, which "
            f"is too wide for the cells here: it also takes faces {place}, off the plane. "
            f"Instead, {NEAR_A_PLANE}.",
        )


def robin_pair(label: str, data: Any) -> dict[str, Any]:
    """h and g, by their names in a message."""
    sized = isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim == 1)
    if not sized or len(data) != 2:
        raise InputError(f"{label} must be a pair (h, g), as in −A∇u·n = h (u − g).")
    return {f"h of {label}": data[0], f"g of {label}": data[1]}
