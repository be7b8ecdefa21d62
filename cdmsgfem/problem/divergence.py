"""The warning about a computed velocity whose divergence is an error of its discretisation."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, jump, sqrt
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import has_ghosts
from cdmsgfem.assembly.integrals import integrals
from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.data.coefficient import Coefficient
from cdmsgfem.runtime.parallel import warn

NEGLIGIBLE = 1e-3  # of ∫|div b| against ∫|b| / the diameter: u's relative change along a passage
SMOOTH = 0.5  # the share of ∫|div b| that survives local averaging, if the divergence is meant


def warn_of_divergence(b: Expr, velocity: Coefficient) -> bool:
    """Warn if div b is not small, but cancels between neighbouring cells. Collective.

    A divergence that is meant keeps its sign under the hat function φᵢ of a vertex, so that
    Σ|∫ φᵢ div b| ≈ ∫|div b|. Jumps of b·n count as divergence. Of a velocity in H(div) only the
    cells' means count, since that of a well changes sign within its cell.
    """
    functions = [each for value in velocity.symbolic for each in extract_coefficients(value)]
    if not functions:
        return False
    conforming = all(each.ufl_element().sobolev_space == ufl.HDiv for each in functions)
    mesh, comm = velocity.sampler.mesh, velocity.sampler.comm
    rule = {
        "quadrature_degree": max(each.ufl_element().embedded_superdegree for each in functions) + 2
    }
    dx, dS = ufl.Measure("dx", mesh, metadata=rule), ufl.Measure("dS", mesh, metadata=rule)
    ds, n = ufl.Measure("ds", mesh, metadata=rule), ufl.FacetNormal(mesh)

    w = ufl.TestFunction(velocity.sampler.space(0, (2,)))
    sizes = sqrt(dot(b, b)) * w[0] * dx + (div(b) if conforming else abs(div(b))) * w[1] * dx
    if not conforming and has_ghosts(mesh):
        sizes += abs(jump(b, n)) * ufl.avg(w[1]) * dS
    by_cell = np.abs(owned_part(integrals(mesh, sizes)[0].vector())).reshape(-1, 2)
    speed, rough = comm.allreduce(by_cell.sum(axis=0))
    corners = np.array(
        [mesh.geometry.x.max(axis=0, initial=-np.inf), -mesh.geometry.x.min(axis=0, initial=np.inf)]
    )
    comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    if not rough * np.linalg.norm(corners.sum(axis=0)) > NEGLIGIBLE * speed:
        return False

    hat = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 1)))
    averages = integrals(mesh, dot(b, n) * hat * ds - dot(b, grad(hat)) * dx)[0].vector()
    if comm.allreduce(np.abs(owned_part(averages)).sum()) >= SMOOTH * rough:
        return False
    warn(
        comm,
        "velocity has a divergence that changes sign from cell to cell, as the error of a computed "
        "flow does. In div(bu) it acts as a source, and can take u far beyond its data. Give "
        'advective=True, or a conservative velocity such as the flux() of a "dg" solution.',
    )
    return True
