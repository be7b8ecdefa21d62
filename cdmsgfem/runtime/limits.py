"""Refuse a size that cannot fit in memory, or in the indices, before any work is spent on it.

Every estimate is a lower bound on the need: what is refused could not have run.
"""

from __future__ import annotations

import ctypes
import math
import resource
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mpi4py import MPI

import basix
import numpy as np
import psutil
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import together

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
LARGEST_LOCAL_INDEX = int(np.iinfo(np.int32).max)  # DOLFINx's, however wide PETSc's are
MESH_BYTES_PER_CELL = 250  # the peak while DOLFINx builds a mesh and its faces is higher
BYTES_PER_NONZERO = 12  # a value, and its column in the matrix or in the sparsity pattern
BYTES_PER_UNKNOWN = 8 * 8  # the right-hand side, the solution and a few Krylov vectors
# Below this share of a machine's memory, freed pages are kept: new ones would cost page faults.
CROWDED = 0.25


def require_memory(comm: MPI.Comm, bytes_on_this_rank: float, what: str) -> None:
    """Raise an InputError unless each rank can hold so many bytes more than now. Collective."""
    need, free_bytes = _on_this_node(comm, bytes_on_this_rank)
    with together(comm):
        if need > free_bytes:
            raise InputError(
                f"{what} needs at least {_size(need)} of memory on this machine, which has room "
                f"for {_size(free_bytes)}. Use a coarser mesh, or spread the ranks over more "
                "machines."
            )
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        free_bytes = address_space - psutil.Process().memory_info().vms
        if address_space != resource.RLIM_INFINITY and bytes_on_this_rank > free_bytes:
            raise InputError(
                f"{what} needs at least {_size(bytes_on_this_rank)} of memory on one rank, whose "
                f"limit (ulimit -v) leaves {_size(free_bytes)}. Raise it, or use a coarser mesh."
            )


def spare_memory(comm: MPI.Comm) -> float:
    """The bytes that every rank could still take, if all took as many. Collective."""
    ranks, free_bytes = _on_this_node(comm, 1)
    limits, usage = [free_bytes / ranks], psutil.Process().memory_info()
    for kind, used in (
        (resource.RLIMIT_AS, usage.vms),
        (resource.RLIMIT_DATA, getattr(usage, "data", 0)),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - used)
    return comm.allreduce(min(limits), op=MPI.MIN)


def require_mesh(comm: MPI.Comm, cells: float, what: str) -> None:
    """Refuse a mesh, yet to be built, on which not even one unknown per cell fits. Collective."""
    own = cells / comm.size
    _require_system(comm, own, 3 * own, what, other_bytes=MESH_BYTES_PER_CELL * own)


def require_space(mesh: Mesh, degree: int, discontinuous: bool) -> None:
    """Refuse a Lagrange space, yet to be built, whose matrix cannot fit. Collective."""
    d, cell = mesh.topology.dim, mesh.basix_cell()
    cells = mesh.topology.index_map(d).size_local
    simplex = len(basix.topology(cell)[0]) == d + 1
    per_cell = math.comb(degree + d, d) if simplex else (degree + 1) ** d
    if discontinuous:
        unknowns = cells * per_cell
    else:
        unknowns = cells * degree**d // (math.factorial(d) if simplex else 1)
    _require_matrix(mesh, unknowns, per_cell, discontinuous)


def require_fit(V: fem.FunctionSpace) -> None:
    """Refuse a space whose matrix cannot fit in memory or in the indices. Collective."""
    element, unknowns = V.ufl_element(), V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    per_cell = V.dofmap.list.shape[1] * V.dofmap.bs
    _require_matrix(V.mesh, unknowns, per_cell, element.discontinuous)


def _require_matrix(mesh: Mesh, unknowns: int, per_cell: int, discontinuous: bool) -> None:
    """A row couples to a whole cell; if discontinuous, also to the cell's face neighbours."""
    row = float(per_cell)
    if discontinuous:
        d = mesh.topology.dim
        mesh.topology.create_entities(d - 1)
        sides = len(basix.topology(mesh.basix_cell())[d - 1])
        faces_per_cell = (
            mesh.topology.index_map(d - 1).size_global / mesh.topology.index_map(d).size_global
        )
        row *= 1 + 2 * (sides - faces_per_cell)
    total = mesh.comm.allreduce(unknowns)
    _require_system(mesh.comm, unknowns, unknowns * row, f"A problem of {total:,} unknowns")


def _require_system(
    comm: MPI.Comm, unknowns: float, nonzeros: float, what: str, other_bytes: float = 0
) -> None:
    total, most = comm.allreduce(unknowns), comm.allreduce(nonzeros, op=MPI.MAX)
    need = other_bytes + BYTES_PER_NONZERO * nonzeros + BYTES_PER_UNKNOWN * unknowns
    indices = f"PETSc's {LARGEST_INDEX.bit_length() + 1}-bit indices end at {LARGEST_INDEX:.3g}"
    memory = f"It would take at least {_size(comm.allreduce(need))} of memory."
    if total > LARGEST_INDEX:
        raise InputError(
            f"{what} has {total:.3g} matrix rows or more, but {indices}. {memory} "
            "Use a coarser mesh, or a PETSc with 64-bit indices."
        )
    if most > LARGEST_INDEX:
        raise InputError(
            f"{what} puts {most:.3g} matrix entries or more on one rank, but {indices}. {memory} "
            "Use a coarser mesh, more ranks, or a PETSc with 64-bit indices."
        )
    if (rows := comm.allreduce(unknowns, op=MPI.MAX)) > LARGEST_LOCAL_INDEX:
        raise InputError(
            f"{what} puts {rows:.3g} unknowns or more on one rank, but DOLFINx's local indices "
            f"end at {LARGEST_LOCAL_INDEX:.3g}. {memory} Use a coarser mesh, or more ranks."
        )
    require_memory(comm, need, what)


def _on_this_node(comm: MPI.Comm, amount: float) -> tuple[float, float]:
    """The sum of an amount over this machine's ranks, and the memory that they leave free."""
    node, capacity = comm.Split_type(MPI.COMM_TYPE_SHARED), _node_capacity()
    total, held = node.allreduce(np.array([amount, _held()], dtype=float))
    if total + held > CROWDED * capacity:
        _return_freed_pages()
    held = node.allreduce(_held())
    node.Free()
    return total, capacity - held


def _held() -> int:
    usage = psutil.Process().memory_info()
    return usage.rss - getattr(usage, "shared", 0)


def _return_freed_pages() -> None:
    """glibc keeps the pages of freed factors, which would count as held, and crowd the next."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def _node_capacity() -> float:
    return min([psutil.virtual_memory().total + psutil.swap_memory().total, *_cgroup_limits()])


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups, of version 1 or 2, and those above."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        innermost = PurePosixPath(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            limit = _read(root / "sys/fs/cgroup" / controllers / folder / name).strip()
            if limit.isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _size(count: float) -> str:
    return f"{max(count, 0) / 2**30:.3g} GiB"
