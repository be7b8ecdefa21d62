"""What rivers, fixed regions and fixed lines take out of the domain, and from which cells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.entities import facets_of, interior_faces
from cdmsgfem.assembly.integrals import INTERIOR, Integrals
from cdmsgfem.assembly.vectors import summed
from cdmsgfem.data.boundary import Part
from cdmsgfem.data.values import key_text
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.strong import cells_at, multiplicities, nodes_on
from cdmsgfem.forms.interfaces import Contact, River


class Exchanges:
    """Lists amounts, each of which one of the ``parts`` takes from one cell. All is collective.

    A weak condition has an amount for each side of each of its faces. A strong one takes the
    residuals of its nodes, which its cells share. ``tags`` and ``cells`` have each amount's place.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, inner, V = problem, problem.data.interfaces, problem.V
        self.parts: list[Part] = [part for part in inner.all_parts if part.kind is not Contact]
        weak = [each.tag for each in problem.equation.interfaces if not isinstance(each, Contact)]
        self.is_weak, nothing = bool(weak), np.zeros(0, dtype=np.int32)
        tags, cells = [nothing], [nothing]
        if weak:
            faces = interior_faces(problem.mesh)
            marks = inner.marks[facets_of(problem.mesh, faces)]
            self._count, self._faces = len(marks), np.flatnonzero(np.isin(marks, weak))
            is_held = inner.holders[sides := faces.cells[self._faces]] > 0
            self._shares = np.where(is_held.sum(axis=1, keepdims=True) == 1, is_held, 0.5)
            tags, cells = [np.repeat(marks[self._faces], 2)], [sides.ravel()]

        self._strong: list[tuple[NDArray, NDArray]] = []
        self.has_node = np.zeros(len(fem.Function(V).x.array) if problem.held else 0, dtype=bool)
        for tag, condition in problem.held.items():
            if tag in inner.regions:
                own = np.flatnonzero(inner.holders[: problem.sampler.owned] == tag)
                nodes = V.dofmap.list[own]
            else:
                own, sides = inner.sides(tag)
                nodes = nodes_on(V, own, sides)
            # A node that is on a fixed face of the boundary counts in that face's outflow.
            counted = np.isin(nodes, condition.dof_indices()[0]) & ~self._on_fixed_faces[nodes]
            self._strong.append((nodes, counted / multiplicities(V, nodes)[nodes]))
            self.has_node[nodes[counted]] = True
            tags.append(np.full(len(own), tag, dtype=np.int32))
            cells.append(own.astype(np.int32))
        if problem.held:
            self.has_node = multiplicities(V, np.flatnonzero(self.has_node)) > 0
            self.near = cells_at(V, np.flatnonzero(self.has_node))
        self.tags, self.cells = np.concatenate(tags), np.concatenate(cells)

    def amounts(self, weak: Integrals | None, residual: Callable[[], NDArray]) -> NDArray:
        """From the form of the weak conditions, if any counts, and the residual at the nodes."""
        found = [np.zeros(2 * len(self._faces) if self.is_weak else 0)]
        if weak is not None:
            by_face = weak.by_entity(INTERIOR, np.zeros((self._count, 2)))[self._faces]
            found = [(by_face.sum(axis=1, keepdims=True) * self._shares).ravel()]
        values = residual() if self._strong else np.zeros(0)
        found += [-(shares * values[nodes]).sum(axis=1) for nodes, shares in self._strong]
        return np.concatenate(found)

    def rows(self, amounts: NDArray) -> dict[str, NDArray]:
        """Those of each part, by its name in the budget."""
        return {name: amounts[self.tags == tag] for tag, name in row_names(self.parts).items()}

    def by_cell(self, amounts: NDArray) -> NDArray:
        """Their sum in each local cell."""
        space = self._problem.sampler.space(0)
        total = fem.Function(space).x
        np.add.at(total.array, space.dofmap.list[self.cells, 0], amounts)
        return summed(total).array[space.dofmap.list[:, 0]]

    @cached_property
    def _on_fixed_faces(self) -> NDArray:
        problem = self._problem
        faces = problem.sampler.faces(problem.data.boundary.facets[problem.fixed])
        nodes = nodes_on(problem.V, *faces) if problem.scheme.continuous else faces[0]
        return multiplicities(problem.V, nodes) > 0


def row_names(parts: list[Part]) -> dict[int, str]:
    """Those of some rivers and fixed parts in a budget, by their tags."""
    names: dict[int, str] = {}
    for part in parts:
        place = part.key if isinstance(part.key, str) else key_text(part.key)
        name = f"{'river' if part.kind is River else 'fixed'} {place}"
        names[part.tag] = f"{name} {part.tag}" if name in names.values() else name
    return names
