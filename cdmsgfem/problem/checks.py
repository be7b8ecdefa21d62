"""Meshes and coefficients that no scheme can solve with. Every check is collective."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.runtime.parallel import anywhere, together

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
ROUNDING = 1e-13  # an eigenvalue this far below a tensor's largest counts as zero
ASYMMETRY = 1e-10


def check_mesh(mesh: Mesh) -> None:
    """Refuse all but a mesh of one kind of cell that fills its space, in real double precision."""
    kinds = [kind.name for kind in mesh.topology.entity_types[-1]]
    if len(kinds) != 1 or kinds[0] not in CELLS:
        raise InputError(
            f"domain has {' and '.join(kinds)} cells. "
            f"Use a 1D, 2D or 3D mesh with one kind of cell: {', '.join(CELLS)}."
        )
    if mesh.topology.dim == 1 < mesh.geometry.dim:
        raise InputError(
            f"domain is a curve in {mesh.geometry.dim}D. Build it with one coordinate for each "
            "node, as meshes.interval does; curves and networks are not supported."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            "domain is a surface in 3D. If it is flat, build it with two coordinates for each "
            "node, or load it with read_mesh; curved surfaces are not supported."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"domain has {mesh.geometry.x.dtype} coordinates. Build it in float64.")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise InputError("domain has no cells. Give a mesh that has some.")


def has_ghosts(mesh: Mesh) -> bool:
    """Whether each face between two ranks has both of its cells."""
    topology = mesh.topology
    cells_of_facet = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    return not anywhere(mesh.comm, (cells_of_facet[topology.interprocess_facets()] < 2).any())


def check_ghosts(mesh: Mesh, user: str) -> None:
    """Refuse a mesh without ghost cells, and name what needs them."""
    if not has_ghosts(mesh):
        raise InputError(
            f"{user} integrates over the faces between ranks, but the mesh has no ghost "
            "cells. Build it with ghost_mode=GhostMode.shared_facet, or load it with read_mesh."
        )


def check_covered(owner: NDArray, domain: Domain, argument: str = "diffusion") -> None:
    """Refuse a coefficient that leaves cells without a value."""
    comm, bare = domain.mesh.comm, owner < 0
    if not anywhere(comm, bare.any()):
        return
    names = [name for name in domain.regions if anywhere(comm, bare[domain.cells(name)].any())]
    where = f"in {', '.join(map(repr, names))}" if names else "on cells outside the named regions"
    raise InputError(
        f"{argument} has no value {where}. Give one for every region; a first key "
        f"lambda x: True, or a --{argument} flag without a place, sets a default."
    )


def check_finite(name: str, value: Expr, sampler: Sampler) -> float:
    """Refuse NaN and infinity, and return the largest magnitude of a component."""
    runs, peaks = sampler.in_cells(value), []
    with together(sampler.comm):
        for cells, values in runs:
            _refuse_not_finite(name, cells, values, sampler)
            peaks.append(np.abs(values).max())
    return sampler.largest(peaks)


def check_storage(s: Expr, sampler: Sampler) -> None:
    """Refuse all but a finite s ≥ 0."""
    runs = sampler.in_cells(s)
    with together(sampler.comm):
        for cells, values in runs:
            _refuse_not_finite("storage", cells, values, sampler)
            _refuse(
                values < 0, cells, sampler, "storage is negative {}. It must be positive or zero."
            )


def check_diffusion(A: Expr, sampler: Sampler) -> NDArray:
    """Refuse all but a symmetric A ≥ 0. Return the multiple of I, by cell, that makes it definite.

    That is zero where A is definite; elsewhere its smallest positive eigenvalue on the whole
    mesh, or 1 if it has none.
    """
    runs, smallest = sampler.in_cells(A), np.inf
    degenerate = np.zeros(len(sampler.cells), dtype=bool)
    with together(sampler.comm):
        for cells, values in runs:
            _refuse_not_finite("diffusion", cells, values, sampler)
            eigenvalues = _eigenvalues(cells, values, sampler) if A.ufl_shape else values[..., None]
            zero = ROUNDING * np.abs(eigenvalues).max(axis=-1, keepdims=True)
            fault = "has a negative eigenvalue" if A.ufl_shape else "is negative"
            remedy = "positive semi-definite" if A.ufl_shape else "positive or zero"
            message = f"diffusion {fault} {{}}. It must be {remedy}."
            _refuse(eigenvalues < -zero, cells, sampler, message)
            degenerate[cells] = (eigenvalues <= zero).any(axis=(1, 2))
            smallest = np.min(eigenvalues, where=eigenvalues > zero, initial=smallest)
    smallest = sampler.comm.allreduce(float(smallest), op=MPI.MIN)
    return degenerate * (smallest if np.isfinite(smallest) else 1.0)


def _eigenvalues(cells: NDArray, tensors: NDArray, sampler: Sampler) -> NDArray:
    size = np.abs(tensors).max(axis=(-1, -2), keepdims=True)
    skew = np.abs(tensors - tensors.swapaxes(-1, -2)) > ASYMMETRY * size
    _refuse(skew, cells, sampler, "diffusion is not symmetric {}. Give a tensor with A = Aᵀ.")
    return np.linalg.eigvalsh(tensors)


def _refuse_not_finite(name: str, cells: NDArray, values: NDArray, sampler: Sampler) -> None:
    message = f"{name} is NaN or infinite {{}}. Give finite values."
    _refuse(~np.isfinite(values), cells, sampler, message)


def _refuse(wrong: NDArray, cells: NDArray, sampler: Sampler, message: str) -> None:
    """Raise the message, with the place of the first cell that is wrong."""
    if wrong.any():
        raise InputError(message.format(sampler.near(cells[np.nonzero(wrong)[0][0]])))
