"""What a flow's fluid brings of a species and takes of it, within the domain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import facets_of, interior_faces
from cdmsgfem.assembly.integrals import CELLS, INTERIOR, Integrals, integrals
from cdmsgfem.discrete.fluid import SpeciesFlow
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.forms import terms
from cdmsgfem.forms.sides import SIDES
from cdmsgfem.results.exchanges import row_names


class FluidTerms:
    """The losses of a Function ``u``, in which the data have a ``weight``. All is collective.

    They are those of each inlet by cell or by face, those of each well, and last all that the
    scheme counts for the fluid. What that leaves over has gone into the flow's storage.
    ``constants`` makes a piecewise constant test function of a shape.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        u: fem.Function,
        weight: fem.Constant,
        constants: Callable[..., ufl.Argument],
    ) -> None:
        assert problem.fluid is not None
        self._problem, self._fluid, self._u, self._weight = problem, problem.fluid, u, weight
        self._constants, flow = constants, problem.fluid.problem
        self._in_cells = [inlet for inlet in self._fluid.inlets if inlet.added is not None]
        self._on_faces = [inlet for inlet in self._fluid.inlets if inlet.taken is not None]
        self._faces = self._tags = np.zeros(0, dtype=int)
        if self._on_faces:
            marks = flow.data.interfaces.marks[facets_of(flow.mesh, interior_faces(flow.mesh))]
            tags = [inlet.part.tag for inlet in self._on_faces if inlet.part]
            self._count, self._faces = len(marks), np.flatnonzero(np.isin(marks, tags))
            self._tags = marks[self._faces]
        self._places = flow.data.point_sources.places()
        sizes = [problem.sampler.owned] * len(self._in_cells)
        self._ends = np.cumsum([*sizes, len(self._faces), 2 * len(self._places)])
        self.size = self._ends[-1] + 1

    def losses(self) -> NDArray:
        """Those of the present u and data."""
        by_cell, whole, *by_face = self._forms
        table = np.zeros((self._problem.sampler.owned, len(self._in_cells) + 1))
        by_cell.by_entity(CELLS, table)
        faces = np.zeros(0)
        if by_face:
            faces = (
                by_face[0].by_entity(INTERIOR, np.zeros((self._count, 2)))[self._faces].sum(axis=1)
            )
        total = (
            table[:, -1].sum() + whole.on_faces() + whole.by_entity(CELLS, 0 * table[:, :1]).sum()
        )
        return np.concatenate([table[:, :-1].T.ravel(), faces, self._of_wells(), [total]])

    def rows(self, losses: NDArray, in_time: bool) -> dict[str, NDArray]:
        """Those by their names in the budget."""
        *in_cells, faces, wells, (total,) = np.split(losses, self._ends)
        names, rows = row_names([each.part for each in self._fluid.inlets if each.part]), {}
        for inlet, amounts in zip(self._in_cells, in_cells, strict=True):
            rows[f"flow's {names[inlet.part.tag] if inlet.part else 'sources'}"] = amounts
        for tag in (inlet.part.tag for inlet in self._on_faces if inlet.part):
            rows[f"flow's {names[tag]}"] = faces[self._tags == tag]
        for k, place in enumerate(self._places):
            rows[f"well {k + 1} at {place}"] = wells[k :: len(self._places)]
        comm = self._problem.mesh.comm
        rest = np.array([comm.allreduce(total - losses[:-1].sum()) * (comm.rank == 0)])
        if in_time and isinstance(self._fluid.flow, SpeciesFlow):
            return rows | {"flow's storage": rest}
        # A rate of the flow is interpolated at its nodes, and so differs a little from its formula.
        return rows | {"flow's sources": np.append(rows["flow's sources"], rest)}

    def taken_by(self, tags: list[int]) -> float:
        """This rank's share of what some of the flow's rivers and fixed parts take at present."""
        *in_cells, faces, _, _ = np.split(self.losses(), self._ends)
        pairs = zip(self._in_cells, in_cells, strict=True)
        total = sum(
            amounts.sum() for inlet, amounts in pairs if inlet.part and inlet.part.tag in tags
        )
        return total + faces[np.isin(self._tags, tags)].sum()

    def _of_wells(self) -> NDArray:
        """This rank's share of what each takes out, and then of what each brings in."""
        if (deltas := self._fluid.deltas) is None:
            return np.zeros(0)
        (rates, values), inner = self._fluid.wells.value, self._fluid.problem.data.interfaces
        counts: NDArray | float = 1.0
        if inner.regions and isinstance(self._fluid.flow, SpeciesFlow):
            counts = inner.holders[deltas.hits.cells] == 0
        drawn = deltas.by_place(counts * deltas.tested(self._u))
        injected = deltas.by_place(counts) * values * float(self._weight.value)
        return np.concatenate([(-rates).clip(0) * drawn, -rates.clip(0) * injected])

    @cached_property
    def _forms(self) -> list[Integrals]:
        problem, fluid, u, weight = self._problem, self._fluid, self._u, self._weight

        def loss(added: Expr, u: Expr, g: Expr) -> Expr:
            return terms.positive_part(-added) * u - weight * terms.positive_part(added) * g

        densities = [loss(inlet.added, u, inlet.g) for inlet in self._in_cells]
        densities.append(fluid.reaction * u - weight * fluid.source)
        v, eq = self._constants(), problem.equation
        forms = [ufl.dot(ufl.as_vector(densities), self._constants(len(densities))) * eq.dx]

        carried = replace(eq, b=fluid.b, normal_velocities=fluid.normal_velocities)
        leaving, entering = fluid.forms(u, v)
        whole = leaving - terms.dilation(u, v, carried, problem.scheme.continuous)
        forms.append(
            whole - map_integrands(lambda x: weight * x, entering)
            if isinstance(entering, ufl.Form)
            else whole
        )
        if self._on_faces:
            dS = fluid.problem.equation.dS
            forms.append(
                sum(
                    loss(-taken, u(side), inlet.g(side)) * v(side) * dS(inlet.part.tag)
                    for inlet in self._on_faces
                    if inlet.part and inlet.taken
                    for side, taken in zip(SIDES, inlet.taken, strict=True)
                )
            )
        return integrals(problem.mesh, *forms)
