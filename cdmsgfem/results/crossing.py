"""What leaves a region through some of its faces."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.entities import cell_facets, facets_of, interior_faces
from cdmsgfem.data.coefficient import region_cells
from cdmsgfem.data.values import key_text
from cdmsgfem.discrete.raviart_thomas import RaviartThomas
from cdmsgfem.errors import InputError
from cdmsgfem.problem.checks import check_ghosts
from cdmsgfem.results.flux import reconstruct
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.runtime.parallel import anywhere


class Passage:
    """The faces of a ``key``, seen from any region ``out_of``.

    Without a key they are the whole border of that region, or of the domain. All is collective.
    """

    def __init__(self, terms: BudgetTerms, key: Any, out_of: Any) -> None:
        self._problem, data = terms.problem, terms.problem.data
        self._is_inside = np.full(len(data.sampler.cells), out_of is None)
        if out_of is not None:
            self._is_inside[region_cells("out_of", out_of, data.domain, data.sampler)] = True
        parts = [part for part in terms.exchanges.parts if part.key == key and out_of is None]
        self._tags = [part.tag for part in parts]
        self._outer = np.zeros(len(data.boundary.facets), dtype=bool)
        self._inner: NDArray | None = None
        fluid = terms.problem.fluid
        inlets = [each.part for each in fluid.inlets if each.part] if fluid else []
        self._of_flow = [part.tag for part in inlets if part.key == key and out_of is None]
        if parts or self._of_flow:  # a river may also run along the boundary
            boundary = fluid.problem.data.boundary if fluid and not parts else data.boundary
            also = [part.tag for part in boundary.parts["robin"] if part.key == key]
            self._outer = np.isin(boundary.marks, also)
        elif key is not None and data.interfaces.has_faces(key):
            self._inner = self._bordering(key, out_of)
        else:
            self._outer |= True if key is None else data.boundary.select("boundary", key)
            self._outer &= self._is_inside[data.sampler.faces(data.boundary.facets)[0]]
            if key is None and out_of is not None:
                check_ghosts(data.domain.mesh, "An outflow through interior faces")
                sides = cell_facets(data.domain.mesh)
                counts = np.bincount(
                    sides[self._is_inside].ravel(), minlength=sides.max(initial=0) + 1
                )
                self._inner = np.flatnonzero(
                    (counts == 1) & (np.bincount(sides.ravel(), minlength=1) == 2)
                )
            elif out_of is not None and not anywhere(data.sampler.comm, self._outer.any()):
                raise InputError(f"out_of: {key_text(out_of)} has none of those faces.")

    def outflows(self, terms: BudgetTerms, u: NDArray, rate: NDArray | None) -> NDArray:
        """This rank's parts of the outflow of u with its slopes, by any terms of the problem."""
        parts = [terms.outflows(u, rate)[self._outer]]
        if self._inner is None:
            if self._of_flow:
                parts.append(np.array([terms.carried_off(u, self._of_flow)]))
            if self._tags:
                parts.append(terms.exchanged(u, rate)[np.isin(terms.exchanges.tags, self._tags)])
        elif self._problem.scheme.continuous:
            parts += self._reconstructed(terms, u, rate)
        else:
            mesh, holders = self._problem.mesh, self._problem.data.interfaces.holders
            faces, leaving = interior_faces(mesh), terms.through_sides(u)
            if len(holders):  # the faces of a fixed region have their flux on the other side
                leaving = np.where(holders[faces.cells] > 0, -leaving[:, ::-1], leaving)
            chosen = np.isin(facets_of(mesh, faces), self._inner)
            parts.append(leaving[chosen[:, None] & self._is_inside[faces.cells]])
        return np.concatenate(parts)

    def _reconstructed(self, terms: BudgetTerms, u: NDArray, rate: NDArray | None) -> list[NDArray]:
        """A continuous scheme has no fluxes through faces that balance, but those of ``flux``."""
        problem, owned = self._problem, self._problem.sampler.owned
        assert self._inner is not None
        sigma, space = reconstruct(terms, u, rate), RaviartThomas(problem.sampler, problem.degree)
        chosen = np.isin(cell_facets(problem.mesh), self._inner) & self._is_inside[:, None]
        parts = [space.outflows(space.table(sigma))[chosen[:owned]]]
        if terms.exchanges.parts:  # that flux has a line's exchange in the cells beside it
            is_line = ~np.isin(terms.exchanges.tags, list(problem.data.interfaces.regions))
            by_cell = terms.exchanges.by_cell(is_line * terms.exchanged(u, rate))
            marks = problem.data.interfaces.marks[cell_facets(problem.mesh)]
            parts.append(by_cell[:owned][(chosen & (marks > 0))[:owned].any(axis=1)])
        return parts

    def _bordering(self, key: Any, out_of: Any) -> NDArray:
        problem, label = self._problem, f"boundary: {key_text(key)}"
        facets = problem.data.interfaces.select("boundary", key)
        if out_of is None:
            raise InputError(
                f"{label} has faces in the interior of the domain. Name the side to count from, "
                "as in outflow(faces, out_of=region)."
            )
        check_ghosts(problem.mesh, "An outflow through interior faces")
        faces = interior_faces(problem.mesh)
        sides = self._is_inside[faces.cells[np.isin(facets_of(problem.mesh, faces), facets)]]
        if anywhere(problem.mesh.comm, sides.all(axis=1).any()):
            raise InputError(
                f"{label} has faces with {key_text(out_of)} on both sides, so that nothing leaves "
                "through them. Give out_of a region that lies on one side only."
            )
        if not anywhere(problem.mesh.comm, sides.any()):
            raise InputError(f"out_of: {key_text(out_of)} has none of those faces.")
        return facets
