"""The parts of the boundary that have Dirichlet or flux data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices, meshtags
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.problem.formula import Formula, locate
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.problem.traces import face_points, projected
from cdmsgfem.problem.values import describe, key_text, read_value
from cdmsgfem.runtime.parallel import anywhere, together


@dataclass(frozen=True)
class Part:
    """One value, and the facets on this rank that it holds on."""

    name: str
    where: str
    tag: int
    facets: NDArray
    value: Expr | Formula

    def __str__(self) -> str:
        return f"{describe(self.value)} on {self.where}"


class Boundary:
    """Disjoint parts. A value for the whole boundary yields to the other argument's keys."""

    def __init__(self, domain: Domain, sampler: Sampler, dirichlet: Any, flux: Any) -> None:
        self.domain, self.sampler = domain, sampler
        mesh, comm, d = domain.mesh, sampler.comm, sampler.dim
        mesh.topology.create_connectivity(d - 1, d)
        mesh.topology.create_connectivity(d, d - 1)
        self.facets = exterior_facet_indices(mesh.topology)

        given = {"dirichlet": dirichlet, "flux": flux}
        given = {name: data for name, data in given.items() if data is not None}
        keyed = {name: data for name, data in given.items() if isinstance(data, Mapping)}
        if len(given) == 2 and not keyed:
            raise InputError(
                "dirichlet and flux both cover the whole boundary. Give at least one of them as "
                "a mapping from names, tags or locators to values."
            )
        marks = np.zeros(len(self.facets), dtype=np.int32)
        entries: list[tuple[str, str, str, Any]] = []
        for name in given.keys() - keyed.keys():
            entries.append((name, name, "the rest" if keyed else "the boundary", given[name]))
            marks[:] = 1
        for name, data in keyed.items():
            taken = marks > len(given) - len(keyed)
            for key, value in data.items():
                chosen = self._select(name, key)
                if anywhere(comm, (chosen & taken).any()):
                    raise InputError(
                        f"flux: {key_text(key)} has faces that also have dirichlet data. "
                        "Give each face one kind of condition."
                    )
                entries.append((name, f"{name}[{key_text(key)}]", key_text(key), value))
                marks[chosen] = len(entries)

        self.dirichlet: list[Part] = []
        self.flux: list[Part] = []
        for tag, (kind, label, where, data) in enumerate(entries, start=1):
            facets = self.facets[marks == tag]
            value = read_value(label, data, mesh, [()], partial(self._centres, facets))
            if isinstance(value, np.ndarray):
                value = fem.Constant(mesh, value)
            parts = self.dirichlet if kind == "dirichlet" else self.flux
            parts.append(Part(label, where, tag, facets, value))
        self.without_data = self.facets[marks == 0]
        self.tags = meshtags(mesh, d - 1, self.facets[marks > 0], marks[marks > 0])

    def expressions(self, parts: list[Part], degree: int) -> dict[int, Expr]:
        """The values in UFL by tag, with functions of x sampled at a degree. Collective."""
        pieces = [(part.value, part.facets) for part in parts if isinstance(part.value, Formula)]
        sampled = projected(pieces, degree, self.sampler) if pieces else None
        return {p.tag: sampled if isinstance(p.value, Formula) else p.value for p in parts}

    def check(self) -> None:
        """Refuse data that are not finite at present. Collective."""
        for part in self.dirichlet + self.flux:
            if isinstance(part.value, Formula):
                continue
            for function in extract_coefficients(part.value):
                function.x.scatter_forward()
            faces = self.sampler.faces(part.facets)
            finite = np.isfinite(self.sampler.on_faces(part.value, faces))
            with together(self.sampler.comm):
                if not finite.all():
                    where = self.sampler.near(faces[finite.argmin(), 0])
                    raise InputError(f"{part.name} is NaN or infinite {where}. Give finite values.")

    def _vertices(self, facets: NDArray) -> NDArray:
        """Coordinates, by facet and by vertex."""
        mesh, d = self.domain.mesh, self.sampler.dim
        count = len(basix.topology(mesh.basix_cell())[d - 1][0])
        if len(facets) == 0:
            return np.zeros((0, count, 3))
        return mesh.geometry.x[entities_to_geometry(mesh, d - 1, facets)[:, :count]]

    def _centres(self, facets: NDArray) -> NDArray:
        return face_points(self.domain.mesh, self.sampler.faces(facets), degree=1)[:, 0].T

    def _select(self, name: str, key: Any) -> NDArray:
        """Which of the boundary's facets a name, tag or locator stands for."""
        comm, label = self.sampler.comm, f"{name}: {key_text(key)}"
        if callable(key):
            vertices = self._vertices(self.facets)
            with together(comm):
                accepted = locate(label, key, vertices.reshape(-1, 3).T)
            chosen = accepted.reshape(vertices.shape[:2]).all(axis=1)
        else:
            try:
                facets = self.domain.facets(key)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            owned = self.domain.mesh.topology.index_map(self.sampler.dim - 1).size_local
            if anywhere(comm, not np.isin(facets[facets < owned], self.facets).all()):
                raise InputError(
                    f"{label} has faces in the interior of the domain, but conditions hold only "
                    "on the boundary. Leave it out, or cut the mesh open along it."
                )
            chosen = np.isin(self.facets, facets)
        if not anywhere(comm, chosen.any()):
            raise InputError(
                f"{label} matches no face of the boundary. A locator must hold at all the "
                "vertices of a face: compare coordinates with np.isclose."
            )
        return chosen
