"""The losses of mass, by cell and by boundary face, exactly as the scheme counts them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.forms import balance, cg
from cdmsgfem.problem.model import Model
from cdmsgfem.assembly.vectors import assembled, filled, owned_part, summed


class Ledger:
    """Evaluates *entries*: one array of the owned cells' terms, then the faces' outflows.

    They are ``of_solution(u, rate) + of_data()``, whose first part is linear, so that it can be
    integrated in time through its arguments. Those hold the owned unknowns. All is collective.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    def of_solution(self, u: NDArray, rate: NDArray) -> NDArray:
        """The entries that are linear in u and ∂u/∂t."""
        self._set(u, rate)
        return self._entries(self._losses[0], 0)

    def of_data(self) -> NDArray:
        """The entries of the sources and the boundary data."""
        return self._entries(self._losses[1], 1)

    def split(self, entries: NDArray) -> tuple[dict[str, NDArray], NDArray]:
        """The cell terms by name, and the outflow through each of the boundary's facets."""
        count = len(balance.CELL_TERMS)
        cells, faces = np.split(entries, [count * self.model.sampler.owned])
        return dict(zip(balance.CELL_TERMS, cells.reshape(-1, count).T, strict=True)), faces

    def rounding(self, u: NDArray, rate: NDArray, data: bool = True) -> float:
        """About ε Σ|term| over the terms of the equations: the mass that rounding leaves open."""
        # Under random signs the terms of a row no longer cancel.
        signs = np.random.default_rng(self.model.mesh.comm.rank).choice((-1.0, 1.0), len(u))
        self._set(signs * u, signs * rate)
        terms = sum(
            np.abs(owned_part(assembled(form))).sum() for form in self._residuals[: 1 + data]
        )
        return 4 * np.finfo(float).eps * self.model.mesh.comm.allreduce(float(terms))

    def _set(self, u: NDArray, rate: NDArray) -> None:
        for function, values in zip(self._arguments, (u, rate), strict=True):
            filled(function, values)

    def _entries(self, form: fem.Form, part: int) -> NDArray:
        model, count = self.model, len(balance.CELL_TERMS)
        table = assembled(form).array.reshape(-1, self._space.dofmap.bs)[self._rows]
        cells, sides = self._faces.T
        faces = table[cells, count + sides]
        if model.equation.fixed:
            faces[model.fixed] -= self._shared_out(assembled(self._residuals[part]).array)
        return np.concatenate([table[:, :count].ravel(), faces])

    def _shared_out(self, residual: NDArray) -> NDArray:
        """The residuals of the fixed nodes, each divided equally among the fixed faces at it.

        With the flux of u on those faces in it, the residual is what that flux misses.
        """
        V, (cells, sides) = self.model.V, self._faces[self.model.fixed].T
        on_face = np.array(V.element.basix_element.entity_closure_dofs[-2])
        nodes = V.dofmap.list[cells[:, None], on_face[sides]]
        faces_at = fem.Function(V).x
        np.add.at(faces_at.array, nodes, 1.0)
        return (residual[nodes] / summed(faces_at).array[nodes]).sum(axis=1)

    @cached_property
    def _faces(self) -> NDArray:
        return self.model.sampler.faces(self.model.data.boundary.facets)

    @cached_property
    def _rows(self) -> NDArray:
        return self._space.dofmap.list[: self.model.sampler.owned, 0]

    @cached_property
    def _space(self) -> fem.FunctionSpace:
        faces = self.model.mesh.ufl_cell().num_facets
        return self.model.sampler.space(0, (len(balance.CELL_TERMS) + faces,))

    @cached_property
    def _arguments(self) -> tuple[fem.Function, fem.Function]:
        return fem.Function(self.model.V), fem.Function(self.model.V)

    @cached_property
    def _losses(self) -> list[fem.Form]:
        model = self.model
        return fem.form(balance.losses(*self._arguments, self._space, model.equation, model.scheme))

    @cached_property
    def _residuals(self) -> list[fem.Form]:
        (u, rate), (a, L, _, m) = self._arguments, self.model.forms
        fixed = cg.fixed_flux(u, ufl.TestFunction(self.model.V), self.model.equation)
        return fem.form([ufl.action(a, u) + ufl.action(m, rate) + fixed, -L])
