"""Read a mesh from a file, in the format that its suffix names."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.distribute import from_file
from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.formats.abaqus import read_abaqus
from cdmsgfem.meshes.formats.med import read_med
from cdmsgfem.meshes.formats.medit import read_medit
from cdmsgfem.meshes.formats.msh import parse_msh
from cdmsgfem.meshes.formats.safety import refusing_damage
from cdmsgfem.meshes.formats.vtk_reader import read_legacy, read_vtu
from cdmsgfem.meshes.formats.xdmf import read_xdmf
from cdmsgfem.meshes.geo import mesh_script
from cdmsgfem.runtime.parallel import together, warn

XDMF = (".xdmf", ".xmf")
READERS: dict[str, Callable[[Path, list[str]], MeshFile]] = {
    **dict.fromkeys(
        (".msh", ".msh2", ".msh4"), lambda path, notes: parse_msh(path.read_bytes(), notes)
    ),
    ".geo": lambda path, notes: parse_msh(mesh_script(path, {}, notes), notes),
    **dict.fromkeys(XDMF, read_xdmf),
    ".vtu": read_vtu,
    ".vtk": read_legacy,
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".med": read_med,
}


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> Domain:
    """Read a mesh with its groups and fields, or mesh a .geo script. Collective.

    Prisms, pyramids and cells of mixed shapes are split into tetrahedra or triangles. A planar mesh
    gets two coordinates, and a straight line one. Ghost cells are added across shared facets. A
    mesh file is only ever data, whereas a .geo file is a program that Gmsh runs.

    Args:
        path: A file of Gmsh (.msh, .geo), XDMF, VTK (.vtu, .vtk), Abaqus (.inp), Medit (.mesh) or
            MED.
        comm: The ranks that share the mesh.
        facets: A second XDMF file with the facet tags of the first, as meshio writes them.

    Returns:
        The Domain, with its regions, boundaries and fields by name.

    Raises:
        InputError: On all ranks, if the file is missing or damaged, or holds cells that cannot be
            used.

    Example:
        >>> from dolfinx import fem
        >>> import cdmsgfem as cd
        >>> V = fem.functionspace(cd.meshes.rectangle(4).mesh, ("Lagrange", 1))
        >>> cd.save(fem.Function(V, name="head"), "aquifer.vtu")
        >>> aquifer = cd.read_mesh("aquifer.vtu")
        >>> aquifer.summary()["cells"], list(aquifer.fields)
        (16, ['head'])
    """
    file = _existing(path, "path", comm)
    suffix = file.suffix.lower()
    facet_file = None if facets is None else _existing(facets, "facets", comm)
    notes: list[str] = []

    def contents() -> MeshFile:
        with refusing_damage():
            return (
                read_xdmf(file, notes, facet_file) if facet_file else READERS[suffix](file, notes)
            )

    with _naming(file):
        if facet_file and not (suffix in XDMF and facet_file.suffix.lower() in XDMF):
            raise InputError("With facets=, both files must be XDMF. Other formats need no second.")
        if suffix not in READERS:
            raise InputError(
                "The name must end in .msh, .geo or .xdmf, or in .vtu, .vtk, .inp, .mesh or .med. "
                "Convert other formats with Gmsh or meshio; for an .h5 file, name the .xdmf file "
                "beside it."
            )
        domain = from_file(comm, contents, notes)
        if facet_file and not domain.boundary_tags:
            raise InputError(
                f"{facet_file.name} tags no facet of the mesh. Write both from one mesh."
            )
    return finished(domain, [f"{file.name}: {note}" for note in dict.fromkeys(notes)])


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
