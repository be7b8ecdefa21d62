"""The parts of the boundary that have conditions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import boundary_faces
from cdmsgfem.data.formula import NEAR_A_PLANE, Formula, locate
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.traces import FaceFunction, face_points
from cdmsgfem.data.values import describe, key_text, read_value
from cdmsgfem.errors import InputError
from cdmsgfem.forms.boundary import CONDITIONS, Condition
from cdmsgfem.meshes import Domain
from cdmsgfem.runtime.compat import cell_nodes
from cdmsgfem.runtime.parallel import anywhere, together, warn


@dataclass(frozen=True)
class Part:
    """One condition, and the facets on this rank that it holds on.

    ``values`` holds the data of its ``kind``.
    """

    kind: type[Condition]
    name: str
    where: str
    tag: int
    facets: NDArray
    values: tuple[Expr | Formula, ...]

    def __str__(self) -> str:
        return f"{' and '.join(map(describe, self.values))} on {self.where}"


class Boundary:
    """Disjoint ``parts``, by condition. A value for the whole boundary yields to all keys.

    ``facets`` lists the boundary facets that this rank owns, and ``marks`` the tags of their parts.
    """

    def __init__(self, domain: Domain, sampler: Sampler, conditions: Mapping[str, Any]) -> None:
        self.domain, self.sampler = domain, sampler
        self.facets = exterior_facet_indices(domain.mesh.topology)
        self.marks = np.zeros(len(self.facets), dtype=np.int32)

        self.parts: dict[str, list[Part]] = {kind: [] for kind in CONDITIONS}
        given = {kind: data for kind, data in conditions.items() if data is not None}
        for tag, (kind, label, where, data) in enumerate(self._mark(given), start=1):
            facets = self.facets[self.marks == tag]
            named = _robin_pair(label, data) if kind == "robin" else {label: data}
            values = tuple(self._value(name, value, facets) for name, value in named.items())
            self.parts[kind].append(Part(CONDITIONS[kind], label, where, tag, facets, values))
        self.all_parts = [part for parts in self.parts.values() for part in parts]
        self.without_data = self.facets[self.marks == 0]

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

    def check(self, t: float | None = None) -> None:
        """Refuse data that are not finite at present, and a negative h. Collective."""
        for part in self.all_parts:
            for datum, value in zip(part.kind.data, part.values, strict=True):
                is_h = not datum.is_signed
                if isinstance(value, Expr) or (is_h and (t is not None or not value.timed)):
                    self._check_value(part, value, is_h, t or 0.0)

    def at_centres(self, part: Part, value: Expr | Formula, t: float) -> NDArray:
        """One of a part's values at the centres of its faces. Collective."""
        if isinstance(value, Expr):
            for function in extract_coefficients(value):
                function.x.scatter_forward()
            return self.sampler.on_faces(value, part.facets)
        with together(self.sampler.comm):
            return value(self.centres(part.facets)[0], t)

    def _check_value(self, part: Part, value: Expr | Formula, is_h: bool, t: float) -> None:
        sampler, values = self.sampler, self.at_centres(part, value, t)
        with together(sampler.comm):
            cells, name = sampler.faces(part.facets)[0], part.name
            message = f"{name} is NaN or infinite {{}}. Give finite values."
            sampler.refuse(~np.isfinite(values), cells, message)
            message = f"{name} has a negative h {{}}. Give (h, g) with h ≥ 0."
            sampler.refuse(is_h & (values < 0), cells, message)

    def _mark(self, given: dict[str, Any]) -> list[tuple[str, str, str, Any]]:
        """Fill ``marks``, and return the kind, label, place and data of each tag from 1 on."""
        keyed = {kind: data for kind, data in given.items() if isinstance(data, Mapping)}
        whole = [kind for kind in given if kind not in keyed]
        if len(whole) > 1:
            raise InputError(
                f"{whole[0]} and {whole[1]} both cover the whole boundary. Give at least one of "
                "them as a mapping from names, tags or locators to values."
            )
        where = "the rest" if keyed else "the boundary"
        entries = [(kind, kind, where, given[kind]) for kind in whole]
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
                entries.append((kind, f"{kind}[{key_text(key)}]", key_text(key), value))
                self.marks[chosen] = len(entries)
        return entries

    def _value(self, name: str, given: Any, facets: NDArray) -> Expr | Formula:
        faces = partial(boundary_faces, self.domain.mesh, facets)
        value, _ = read_value(
            name, given, self.sampler, [()], lambda: self.centres(facets)[0], faces
        )
        return fem.Constant(self.domain.mesh, value) if isinstance(value, np.ndarray) else value

    def centres(self, facets: NDArray) -> tuple[NDArray, NDArray]:
        """The centres of some of the facets, and their cells."""
        cells, sides = self.sampler.faces(facets)
        return face_points(self.domain.mesh, cells, sides, degree=1)[:, 0].T, cells

    def select(self, name: str, key: Any) -> NDArray:
        """Which of the boundary's facets a name, tag or locator stands for. Collective."""
        comm, label, mesh = self.sampler.comm, f"{name}: {key_text(key)}", self.domain.mesh
        if callable(key):
            cells, sides = self.sampler.faces(self.facets)
            corners = np.array(basix.topology(mesh.basix_cell())[-2])[sides]
            x = mesh.geometry.x[cell_nodes(mesh)[cells[:, None], corners]]
            with together(comm):
                chosen = locate(label, key, x.reshape(-1, 3).T).reshape(corners.shape).all(axis=1)
            _warn_of_default_tolerance(label, key, x[chosen], cells[chosen], self.sampler)
        else:
            try:
                facets = self.domain.facets(key)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            owned = mesh.topology.index_map(self.sampler.dim - 1).size_local
            if anywhere(comm, not np.isin(facets[facets < owned], self.facets).all()):
                raise InputError(
                    f"{label} has faces in the interior of the domain, but conditions hold only "
                    "on the boundary. Leave it out, or cut the mesh open along it."
                )
            chosen = np.isin(self.facets, facets)
        if not anywhere(comm, chosen.any()):
            raise InputError(
                f"{label} matches no face of the boundary. A locator must hold at all the "
                f"vertices of a face: {NEAR_A_PLANE}."
            )
        return chosen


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


def _robin_pair(label: str, data: Any) -> dict[str, Any]:
    sized = isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim == 1)
    if not sized or len(data) != 2:
        raise InputError(f"{label} must be a pair (h, g), as in −A∇u·n = h (u − g).")
    return {f"h of {label}": data[0], f"g of {label}": data[1]}
