"""Values and integrals of a scalar function. Each is collective, and the same on all ranks."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from cdmsgfem.meshes import Domain
from cdmsgfem.problem.coefficient import region_cells
from cdmsgfem.problem.points import jacobian_determinants, read_points
from cdmsgfem.problem.sampling import CHUNK, Sampler
from cdmsgfem.runtime.compat import coordinate_element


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
    V, mesh = u.function_space, domain.mesh
    cells = sampler.cells if region is None else region_cells("region", region, domain, sampler)
    cells = cells[cells < sampler.owned]
    of_jacobian = sampler.dim * (coordinate_element(mesh).degree - mesh.ufl_cell().is_simplex)
    degree = V.ufl_element().degree + max(of_jacobian - (not mesh.ufl_cell().is_simplex), 0)
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    basis = V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    total = 0.0
    for start in range(0, len(cells), CHUNK):
        run = cells[start : start + CHUNK]
        values = u.x.array[V.dofmap.list[run]] @ basis.T
        total += (values * np.abs(jacobian_determinants(mesh, run, points))).sum(axis=0) @ weights
    return float(mesh.comm.allreduce(total))


def extrema(u: fem.Function) -> tuple[float, float]:
    """The least and the greatest value at the nodes."""
    comm, values = u.function_space.mesh.comm, u.x.array
    least = comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
    return least, comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)
