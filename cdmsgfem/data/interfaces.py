"""The conditions inside the domain: contacts, rivers, and fixed regions and lines."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import Entities, cell_facets, has_ghosts
from cdmsgfem.data.boundary import Faces, Part, robin_pair
from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.data.formula import NEAR_A_PLANE, Formula, locate
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.traces import FaceFunction
from cdmsgfem.data.values import key_text
from cdmsgfem.errors import InputError
from cdmsgfem.forms.interfaces import Contact, Held, Interface, River
from cdmsgfem.forms.terms import positive_part
from cdmsgfem.meshes import Domain
from cdmsgfem.runtime.parallel import anywhere, together

KINDS: dict[str, type[Interface]] = {"contact": Contact, "robin": River, "fixed": Held}


class Interfaces(Faces):
    """Disjoint ``all_parts`` of the interior faces, from the ``given`` arguments. Collective.

    ``marks`` has the tag of each local facet's part, or 0. A fixed region has all faces of its
    cells but the contacts on its border, and its value is in ``regions`` by that tag. ``holders``
    has each cell's tag. ``outer_robin`` is what is left of ``robin`` for the boundary.
    """

    def __init__(self, domain: Domain, sampler: Sampler, given: Mapping[str, Any]) -> None:
        super().__init__(domain, sampler)
        self.regions: dict[int, Coefficient] = {}
        self.has_lined_region = False  # with a contact on its border
        self.holders = self.marks = np.zeros(0, dtype=np.int32)
        self.outer_robin = given["robin"]
        entries: list[tuple[str, Any, NDArray | None, Any]] = []
        for key, data in _mapping("contact", given["contact"], "faces").items():
            entries.append(("contact", key, self.select("contact", key, "Give robin there."), data))
        if isinstance(self.outer_robin, Mapping):
            self.outer_robin = dict(self.outer_robin)
            for key, data in given["robin"].items():
                inner, is_outer = self._split("robin", key)
                if inner is not None and not (is_outer and callable(key)):
                    entries.append(("robin", key, inner, data))
                    if not is_outer:
                        del self.outer_robin[key]
        for key, data in _mapping("fixed", given["fixed"], "regions or faces").items():
            line = None if self._is_region(key) else self.select("fixed", key, "Give dirichlet.")
            entries.append(("fixed", key, line, data))
        if entries:
            self._mark(entries)

    def select(self, name: str, key: Any, advice: str = "") -> NDArray:
        """The local interior facets that a name, tag or locator stands for."""
        inner, is_outer = self._split(name, key)
        if is_outer and (inner is None or not callable(key)):
            raise InputError(
                f"{name}: {key_text(key)} has faces on the outer boundary, but must lie between "
                f"cells. {advice}".strip()
            )
        if inner is None:
            also = "at the centre of a cell, or " * (name == "fixed")
            raise InputError(
                f"{name}: {key_text(key)} matches no interior face. A locator must hold {also}at "
                f"all the vertices of a face: {NEAR_A_PLANE}."
            )
        return inner

    def has_faces(self, key: Any) -> bool:
        """Whether a key stands for interior faces, and not for the boundary."""
        inner, is_outer = self._split("boundary", key)
        return inner is not None and not (is_outer and callable(key))

    def tags(self) -> MeshTags | None:
        """Those of all interior faces, if there is any part."""
        if not self.all_parts:
            return None
        facets = np.flatnonzero(self._is_interior).astype(np.int32)
        return meshtags(self.domain.mesh, self.sampler.dim - 1, facets, self.marks[facets])

    def in_ufl(self, degree: int, timeline: Timeline) -> list[Interface]:
        """The conditions, with their functions of x sampled for a scheme of some degree."""
        found, sampler = [], self.sampler
        is_free = fem.Function(sampler.space(0)) if self.all_parts else None
        if self.regions:
            is_free = sampler.cellwise(1.0 * (self.holders == 0))
        elif is_free is not None:
            is_free.x.array[:] = 1
        for part in self.all_parts:
            if part.tag in self.regions:
                values = [self.regions[part.tag].expression(max(degree, 1), timeline)]
            else:
                values = [
                    self._sampled(part, value, datum.is_signed, degree, timeline)
                    for datum, value in zip(part.kind.data, part.values, strict=True)
                ]
            assert issubclass(part.kind, Interface)
            found.append(part.kind(part.tag, (*values, is_free)))
        return found

    def sides(self, tag: int) -> tuple[NDArray, NDArray]:
        """The owned cells that have a face of a part, and the number of that face in each."""
        of_cells = cell_facets(self.domain.mesh)[: self.sampler.owned]
        cells, sides = np.nonzero(self.marks[of_cells] == tag)
        return cells.astype(np.int32), sides.astype(np.int32)

    def _both_sides(self, tag: int) -> Entities:
        cells, sides = self.sides(tag)
        return Entities(cells[:, None], sides[:, None])

    def _sampled(
        self, part: Part, value: Expr | Formula, is_signed: bool, degree: int, timeline: Timeline
    ) -> Expr:
        if isinstance(value, Expr):
            return value
        sampled = FaceFunction(self.sampler, degree)
        fill = sampled.projector(value, *self.sides(part.tag))
        timeline.sample(sampled.function, fill, value.timed)
        return sampled.expression if is_signed else positive_part(sampled.expression)

    def _mark(self, entries: list[tuple[str, Any, NDArray | None, Any]]) -> None:
        """Fill the marks and the parts, from the kind, key, facets and data of each."""
        domain, sampler, comm = self.domain, self.sampler, self.sampler.comm
        if not has_ghosts(domain.mesh):
            raise InputError(
                f"{entries[0][0]} acts on faces that may lie between ranks, but the mesh has no "
                "ghost cells. Build it with ghost_mode=GhostMode.shared_facet, or use read_mesh."
            )
        self.marks = np.zeros(len(self._is_interior), dtype=np.int32)
        self.holders = np.zeros(len(sampler.cells), dtype=np.int32)
        kinds = np.array(["", *(kind for kind, *_ in entries)])
        for tag, (kind, key, facets, data) in enumerate(entries, start=1):
            if facets is None:
                self.regions[tag] = g = Coefficient(kind, {key: data}, domain, sampler, [()])
                self.holders[g.owner == 0] = tag
                continue
            taken = self.marks[facets]
            if other := int(sampler.largest(taken[kinds[taken] != kind])):
                raise InputError(
                    f"{kind}: {key_text(key)} has faces that also have {kinds[other]} data. Give "
                    "each face one kind of condition."
                )
            self.marks[facets] = tag
        held_sides = cell_facets(domain.mesh)[self.holders > 0].ravel()
        is_border = np.bincount(held_sides, minlength=len(self.marks)) == 1
        contacts = np.where(is_border & (kinds[self.marks] == "contact"), self.marks, 0)
        for tag in self.regions:
            self.marks[cell_facets(domain.mesh)[self.holders == tag]] = tag
        self.marks = np.where(contacts > 0, contacts, self.marks)
        self.has_lined_region = anywhere(comm, contacts.any())
        self.marks[~self._is_interior] = 0

        owned = domain.mesh.topology.index_map(sampler.dim - 1).size_local
        for tag, (kind, key, _, data) in enumerate(entries, start=1):
            facets, label = np.flatnonzero(self.marks[:owned] == tag), f"{kind}[{key_text(key)}]"
            named = robin_pair(label, data) if kind == "robin" else {label: data}
            sides, values = partial(self._both_sides, tag), []
            if tag not in self.regions:
                values = [self._value(*each, facets, sides) for each in named.items()]
            if anywhere(comm, len(facets) or (self.holders == tag).any()):
                self.all_parts.append(Part(KINDS[kind], label, key, tag, facets, tuple(values)))

    def _is_region(self, key: Any) -> bool:
        """Whether a key of ``fixed`` picks cells. One of both cells and inner faces is refused."""
        comm = self.sampler.comm
        if callable(key):
            with together(comm):
                picked = locate(f"fixed: the {key_text(key)}", key, self.sampler.centres)
            return anywhere(comm, picked.any())
        groups: dict[str, NDArray] = {}
        for kind, look_up in ("cells", self.domain.cells), ("facets", self.domain.facets):
            with suppress(InputError):
                groups[kind] = look_up(key)
        if not groups:
            known = ", ".join(map(repr, (*self.domain.regions, *self.domain.boundaries))) or "none"
            raise InputError(
                f"fixed: the mesh has no region and no faces {key_text(key)}. Its names: {known}."
            )
        if len(groups) > 1 and self._split("fixed", key)[0] is not None:
            raise InputError(
                f"fixed: {key_text(key)} is both a region and a group of interior faces. Use a "
                "name that only one of them has."
            )
        return "cells" in groups

    def _split(self, name: str, key: Any) -> tuple[NDArray | None, bool]:
        """A key's local interior facets, if any rank has one; and whether it has outer ones."""
        comm, is_interior = self.sampler.comm, self._is_interior
        if callable(key):
            is_outer = self._accepted(f"{name}: {key_text(key)}", key, self.exterior)[0].any()
            # Most locators that are asked here name a part of the boundary, so that is enough.
            if name in ("robin", "boundary") and anywhere(comm, is_outer):
                return None, True
            facets = np.flatnonzero(is_interior)
            is_chosen = ~is_interior
            is_chosen[facets] = self._accepted(f"{name}: {key_text(key)}", key, facets)[0]
            sides, facets = cell_facets(self.domain.mesh), facets[is_chosen[facets]]
            is_enclosed = is_chosen[sides].all(axis=1) & is_interior[sides].all(axis=1)
            if anywhere(comm, is_enclosed.any() and self.sampler.dim > 1):
                raise InputError(
                    f"{name}: the {key_text(key)} accepts whole cells, but must pick the faces "
                    f"between them: {NEAR_A_PLANE}."
                )
        else:
            facets = self._named(name, key)
            is_outer, facets = np.isin(facets, self.exterior).any(), facets[is_interior[facets]]
        return facets if anywhere(comm, len(facets)) else None, anywhere(comm, is_outer)

    @cached_property
    def _is_interior(self) -> NDArray:
        d = self.sampler.dim
        return np.diff(self.domain.mesh.topology.connectivity(d - 1, d).offsets) == 2


def _mapping(name: str, given: Any, keys: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'{name} must map {keys} to values, as in {name}={{"name": 1.0}}.')
    return given or {}
