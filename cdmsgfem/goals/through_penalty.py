"""How a goal depends on the diffusion through the penalty, which a cell raises by its eigenvalue λ.

With Bv = λKv and vᵀKv = 1, a change of the two forms changes λ by vᵀ(δB − λ δK)v.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.assembly.integrals import BOUNDARY, Integrals
from cdmsgfem.discrete.penalty import MARGIN, PenaltyFactor, pencil_basis
from cdmsgfem.forms.geometry import on_own_face


class PenaltyTerm:
    """A ``form`` with the derivatives of Σ sₖ αₖ, for the ``slopes`` s of a goal by the factors α.

    Its ds stands for all sides of the cells. Construction is collective.
    """

    def __init__(self, factor: PenaltyFactor, slopes: NDArray) -> None:
        constants, sampler = factor.constants, factor.constants.sampler
        places, mesh = factor.function_space.dofmap.list[:, 0], sampler.mesh
        self._cells = np.flatnonzero(factor.x.array[places[: sampler.owned]] > 1).astype(np.int32)
        v = fem.Function(fem.functionspace(mesh, ("DG", constants.V.ufl_element().degree)))
        for cells, B, K in constants.pencils(self._cells):
            B, basis = pencil_basis(B, K)
            largest = np.linalg.eigh(basis.swapaxes(1, 2) @ B @ basis)[1][:, :, -1:]
            v.x.array[v.function_space.dofmap.list[cells]] = (basis @ largest)[:, :, 0]
        weights = np.zeros(len(places))
        weights[self._cells] = slopes[places[self._cells]]
        on_sides = sampler.cellwise(MARGIN * weights[:, None] * constants.face_weights)
        by_type = {
            "cell": sampler.cellwise(-weights * factor.x.array[places]),
            "exterior_facet": on_own_face(on_sides, mesh.ufl_domain()),
        }
        form = ufl.replace(constants.form, dict.fromkeys(constants.form.arguments(), v))
        self.form = ufl.Form(
            [x.reconstruct(by_type[x.integral_type()] * x.integrand()) for x in form.integrals()]
        )

    def on_all_sides(self, derivative: Integrals) -> Integrals:
        """A compiled derivative of the form, on the cells whose penalty is raised."""
        count = derivative.form.ufl_domain().ufl_cell().num_facets
        sides = np.tile(np.arange(count, dtype=np.int32), len(self._cells))
        faces = Entities(self._cells.repeat(count)[:, None], sides[:, None])
        parts = [
            part._replace(
                entities=faces if part.kind == BOUNDARY else Entities(self._cells[:, None])
            )
            for part in derivative.parts
        ]
        return replace(derivative, parts=parts)
