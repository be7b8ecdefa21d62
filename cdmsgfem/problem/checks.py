"""Meshes and coefficients that no scheme can solve with. Every check is collective."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import has_ghosts
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.meshes.geometry import determinant
from cdmsgfem.runtime.parallel import anywhere, together

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
ZERO_EIGENVALUE = 1e-13  # an eigenvalue this far below a tensor's largest counts as zero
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
    flag = f", or a --{argument} flag without a place," * (argument in ("diffusion", "storage"))
    raise InputError(
        f"{argument} has no value {where}. Give one for every region; a first key "
        f"lambda x: True{flag} sets a default."
    )


def check_finite(name: str, value: Expr, sampler: Sampler, signed: bool = True) -> float:
    """Refuse NaN, infinity and, unless ``signed``, a negative value. Return the largest size."""
    runs, peaks = sampler.in_cells(value), []
    with together(sampler.comm):
        for cells, values in runs:
            peaks.append(_size(name, cells, values, sampler, signed))
    return sampler.largest(peaks)


def check_solubility(S: Expr, sampler: Sampler) -> None:
    """Refuse all but a finite S > 0."""
    runs = sampler.in_cells(S)
    with together(sampler.comm):
        for cells, values in runs:
            _size("solubility", cells, values, sampler, signed=True)
            message = (
                "solubility is zero or negative {}, but u / S must have a value. To keep u out of "
                "a material, put a contact with h = 0 round it."
            )
            sampler.refuse(values <= 0, cells, message)


def check_diffusion(A: Expr, sampler: Sampler) -> NDArray | None:
    """Refuse all but a symmetric A ≥ 0. Return the multiple of I, by cell, that makes it definite.

    That is its smallest positive eigenvalue on the whole mesh, or 1 if it has none, in the cells
    where A is singular. It is None if there are none.
    """
    runs, doubtful = sampler.in_cells(A), False
    with together(sampler.comm):
        for cells, values in runs:
            _size("diffusion", cells, values, sampler, signed=bool(A.ufl_shape))
            clear = _are_definite(cells, values, sampler) if A.ufl_shape else values > 0
            doubtful |= not clear.all()
    if not anywhere(sampler.comm, doubtful):
        return None
    runs, smallest = sampler.in_cells(A), np.inf
    singular = np.zeros(len(sampler.cells), dtype=bool)
    with together(sampler.comm):
        for cells, values in runs:
            tensors = values if A.ufl_shape else values[..., None, None]
            eigenvalues, zero = _eigenvalues(cells, tensors, sampler)
            everywhere = isinstance(A, fem.Constant)
            singular[slice(None) if everywhere else cells] = (eigenvalues <= zero).any(axis=(1, 2))
            smallest = np.min(eigenvalues, where=eigenvalues > zero, initial=smallest)
    smallest = sampler.comm.allreduce(float(smallest), op=MPI.MIN)
    fill = singular * (smallest if np.isfinite(smallest) else 1.0)
    return fill if anywhere(sampler.comm, singular.any()) else None


def check_diffusion_samples(cells: NDArray, tensors: NDArray, sampler: Sampler) -> None:
    """Refuse all but symmetric matrices A ≥ 0, given by cell and by point. Not collective."""
    if tensors.shape[-1] == 1:
        _size("diffusion", cells, tensors, sampler, signed=False)
    elif not _are_definite(cells, tensors, sampler).all():
        _eigenvalues(cells, tensors, sampler)


def _eigenvalues(cells: NDArray, tensors: NDArray, sampler: Sampler) -> tuple[NDArray, NDArray]:
    """The eigenvalues, which must not be negative, and the size below which they count as zero."""
    eigenvalues = np.linalg.eigvalsh(tensors)
    zero = ZERO_EIGENVALUE * np.abs(eigenvalues).max(axis=-1, keepdims=True)
    message = "diffusion has a negative eigenvalue {}. It must be positive semi-definite."
    sampler.refuse(eigenvalues < -zero, cells, message)
    return eigenvalues, zero


def _are_definite(cells: NDArray, tensors: NDArray, sampler: Sampler) -> NDArray:
    """Sylvester's test with a margin, at a tenth of the cost of the eigenvalues."""
    sizes = np.abs(tensors).max(axis=(-1, -2), keepdims=True)
    A = tensors / np.where(sizes > 0, sizes, 1.0)
    message = "diffusion is not symmetric {}. Give a tensor with A = Aᵀ."
    sampler.refuse(np.abs(A - A.swapaxes(-1, -2)) > ASYMMETRY, cells, message)
    minors = [determinant(A[..., :k, :k]) for k in range(1, 1 + A.shape[-1])]
    return np.min(minors, axis=0) > 100 * ZERO_EIGENVALUE


def _size(name: str, cells: NDArray, values: NDArray, sampler: Sampler, signed: bool) -> float:
    message = f"{name} is NaN or infinite {{}}. Give finite values."
    sampler.refuse(~np.isfinite(values), cells, message)
    if not signed:
        sampler.refuse(values < 0, cells, f"{name} is negative {{}}. It must be positive or zero.")
    return np.abs(values).max()
