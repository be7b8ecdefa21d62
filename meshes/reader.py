"""Read a mesh from a Gmsh or XDMF file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.distribute import from_msh
from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.geo import mesh_script
from cdmsgfem.meshes.xdmf import read_xdmf
from cdmsgfem.runtime.parallel import together, warn

GMSH = (".msh", ".msh2", ".msh4")
XDMF = (".xdmf", ".xmf")


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> Domain:
    """Read a .msh or .xdmf file with its groups, or mesh a .geo script. Collective.

    A planar mesh gets two coordinates. Ghost cells are added across shared facets. A .msh file
    is only ever data, whereas a .geo file is a program that Gmsh runs. ``facets`` names a second
    XDMF file with the facet tags of the first, as meshio writes them.
    """
    file = _existing(path, "path", comm)
    suffix = file.suffix.lower()
    facet_file = None if facets is None else _existing(facets, "facets", comm)
    notes: list[str] = []
    with _naming(file):
        if facet_file and not (suffix in XDMF and facet_file.suffix.lower() in XDMF):
            raise InputError("With facets=, both files must be XDMF. A Gmsh file needs no other.")
        if suffix in XDMF:
            domain = read_xdmf(file, facet_file, comm, notes)
        elif suffix in GMSH:
            domain = from_msh(comm, file.read_bytes, notes)
        elif suffix == ".geo":
            domain = from_msh(comm, lambda: mesh_script(file, {}, notes), notes)
        else:
            raise InputError(
                "The name must end in .msh, .geo or .xdmf. Convert other formats with Gmsh or "
                "meshio; for an .h5 file, name the .xdmf file beside it."
            )
    return finished(domain, [f"{file.name}: {note}" for note in notes])


def finished(domain: Domain, notes: list[str]) -> Domain:
    """Warn of the first rank's notes, and take the summary so that any one rank can print it."""
    comm = domain.mesh.comm
    for note in comm.bcast(notes):
        warn(comm, note)
    domain.summary()
    return domain


def _existing(path: str | os.PathLike[str], argument: str, comm: MPI.Comm) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument} must be the name of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    with _naming(file), together(comm):
        if comm.rank == 0:
            if not file.is_file():
                cause = "This is not a file." if file.exists() else "There is no such file."
                raise InputError(f"{cause} Check the path (the current folder is {Path.cwd()}).")
            file.open("rb").close()
    return file


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read the mesh {str(file)!r}. {error}") from None
    except OSError as error:
        raise InputError(
            f"Cannot read the mesh {str(file)!r}. {error}. Check the path and its permissions."
        ) from None
