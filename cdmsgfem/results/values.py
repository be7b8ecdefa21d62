"""Values and integrals of a scalar function. Each is collective, and the same on all ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cdmsgfem.assembly.integrals import CELLS, integrals
from cdmsgfem.data.coefficient import region_cells
from cdmsgfem.data.points import read_points
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.meshes import Domain
from cdmsgfem.meshes.geometry import jacobian_degree


def at_points(u: fem.Function, points: Any, sampler: Sampler) -> np.ndarray:
    """The mean of u over the cells that hold each point, and NaN where there is none."""
    V = u.function_space
    hits = sampler.finder.find(read_points("points", points, V.mesh))
    sums = np.zeros(len(hits.counts))
    if len(hits.cells):
        basis = V.element.basix_element.tabulate(0, hits.X)[0, :, :, 0]
        np.add.at(sums, hits.points, (basis * u.x.array[V.dofmap.list[hits.cells]]).sum(axis=1))
    return V.mesh.comm.allreduce(sums) / np.where(hits.counts, hits.counts, np.nan)


def integral(u: fem.Function, region: Any, domain: Domain, sampler: Sampler) -> float:
    """∫u over a region, or with None over the mesh, by a rule that is exact on curved cells too."""
    mesh, degree = domain.mesh, u.ufl_element().degree + jacobian_degree(domain.mesh)
    cells = sampler.cells if region is None else region_cells("region", region, domain, sampler)
    (form,) = integrals(mesh, u * ufl.dx(mesh, degree=degree))
    by_cell = form.by_entity(CELLS, np.zeros((sampler.owned, 1)))
    return mesh.comm.allreduce(float(by_cell[cells[cells < sampler.owned]].sum()))
