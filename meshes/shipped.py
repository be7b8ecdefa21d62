"""The geometries that come with the package, meshed by Gmsh."""

from __future__ import annotations

import math
from numbers import Real
from pathlib import Path

from mpi4py import MPI

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.distribute import from_file
from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.formats.msh import parse_msh
from cdmsgfem.meshes.geo import mesh_script
from cdmsgfem.meshes.reader import finished
from cdmsgfem.runtime.limits import require_mesh


def pipes(h: float, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """[0, 10]² × [−1, 1] less four pipes of radius ½ along x, at y = 2, 4, 6, 8 and z = 0.

    The cells are tetrahedra of size h. The boundaries are walls and pipes.

    Args:
        h: The size of the cells.
        comm: The ranks that share the mesh.

    Returns:
        The Domain, with its boundaries by name.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    h = _checked(h)
    require_mesh(comm, 0.8 * pipes_cell_estimate(h), f"The mesh of size h={h:g}")
    return _mesh("pipes.geo", h, comm)


def pipes_cell_estimate(h: float) -> float:
    """About how many tetrahedra ``pipes(h)`` has, for h below 0.3."""
    return 500_000 * (0.1115 / max(_checked(h), 1e-90)) ** 3


def hemker(h: float, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """(−3, 9) × (−3, 3) less the unit disk, in curved triangles.

    The cells have size h along the circle and along y = ±1 downstream, and are up to ten times
    larger elsewhere. The boundaries are inflow, circle, outflow and sides.

    Args:
        h: The size of the cells.
        comm: The ranks that share the mesh.

    Returns:
        The Domain, with its boundaries by name.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    h = _checked(h)
    require_mesh(comm, 10 / h / h, f"The mesh of size h={h:g}")
    return _mesh("hemker.geo", h, comm)


def _checked(h: float) -> float:
    if isinstance(h, bool) or not isinstance(h, Real) or not 0 < float(h) < math.inf:
        raise InputError(f"h, the size of the cells, must be a positive number, not {h!r}.")
    return float(h)


def _mesh(name: str, h: float, comm: MPI.Comm) -> Domain:
    notes: list[str] = []
    script = Path(__file__).with_name(name)
    domain = from_file(comm, lambda: parse_msh(mesh_script(script, {"h": h}, notes), notes), notes)
    return finished(domain, notes)
