"""XDMF files as DOLFINx and meshio write them, read in parallel."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, Mesh

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.checks import checked
from cdmsgfem.meshes.domain import Domain, Groups, groups_of
from cdmsgfem.meshes.elements import label_sets, topology_of
from cdmsgfem.runtime.parallel import anywhere, together

DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "quadrilateral": 2}
DIMENSIONS |= {"tetrahedron": 3, "hexahedron": 3}


class Grid(NamedTuple):
    file: Path
    name: str
    dim: int
    has_points: bool
    in_hdf5: bool
    attributes: list[str]  # those that may be tags


def read_xdmf(path: Path, facets: Path | None, comm: MPI.Comm, notes: list[str]) -> Domain:
    """The first mesh of the highest dimension, with the file's tags of its cells and facets."""
    grids: list[Grid] = []
    with together(comm):
        if comm.rank == 0:
            grids = _grids(path) + (_grids(facets) if facets else [])
    grids = comm.bcast(grids)
    meshes = [grid for grid in grids if grid.file == path and grid.has_points and grid.dim > 1]
    if not meshes:
        raise InputError(
            "The file has no grid of dimension 2 or 3 with points of its own. Write the mesh with "
            "XDMFFile.write_mesh. A file of facets goes in read_mesh(path, facets=...)."
        )
    main = max(meshes, key=lambda grid: grid.dim)
    if others := [grid.name for grid in meshes if grid.dim == main.dim and grid is not main]:
        notes.append(f"Read the grid {main.name!r}, and left out the meshes {others}.")
    mesh = checked(_mesh(main, comm), notes)
    mesh.topology.create_connectivity(main.dim - 1, main.dim)
    cell_grids = [g for g in grids if g.dim == main.dim and (g is main or not g.has_points)]
    cells, regions = _tags(mesh, cell_grids, notes)
    sides, boundaries = _tags(mesh, [grid for grid in grids if grid.dim == main.dim - 1], notes)
    if facets and not sides:
        raise InputError(f"{facets.name} tags no facet of the mesh. Write both from one mesh.")
    return Domain.from_groups(mesh, cells, sides, regions, boundaries)


def _grids(path: Path) -> list[Grid]:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path.name} is truncated, or is not XML ({error}). Write or copy it again."
        ) from None
    grids = []
    for grid in root.findall("Domain/Grid[Topology]"):
        shape = grid.findall("Topology")[0].get("TopologyType", "")
        dim = DIMENSIONS.get(shape.lower().partition("_")[0])
        if dim is None:
            raise InputError(
                f"Grids of the type {shape!r} are not supported. Write one kind of cell per grid, "
                "and no prisms or pyramids; or read the Gmsh file that the mesh came from."
            )
        if shape.lower() == "quadrilateral_8":
            raise InputError(
                "DOLFINx cannot read 8-node quadrilaterals from XDMF. Read the Gmsh file that the "
                "mesh came from, or use 9-node cells."
            )
        stores = [item for item in grid.iter("DataItem") if item.get("Format") == "HDF"]
        for item in stores:
            store = path.parent / (item.text or "").strip().rpartition(":")[0]
            if not store.is_file():
                raise InputError(f"Its data file {str(store)!r} is missing. Copy that file too.")
            if store != path.with_suffix(".h5"):
                raise InputError(
                    f"Its data are in {store.name}, and DOLFINx reads only from the .h5 file of "
                    f"the same name. Rename {path.name} to {store.stem}.xdmf, beside that file."
                )
        attributes = [
            attribute.get("Name", "")
            for attribute in grid.findall("Attribute[@Center='Cell']")
            if _may_be_tags(attribute)
        ]
        attributes.sort(key=lambda name: name != "gmsh:physical")
        has_points = grid.find("Geometry/DataItem") is not None
        grids.append(Grid(path, grid.get("Name", ""), dim, has_points, bool(stores), attributes))
    return grids


def _may_be_tags(attribute: ElementTree.Element) -> bool:
    real = any("Float" in (item.get("DataType"), item.get("NumberType")) for item in attribute)
    scalar = attribute.get("AttributeType", "Scalar") == "Scalar"
    return scalar and not real and attribute.get("Name") != "gmsh:geometrical"


@contextmanager
def _opened(grid: Grid, comm: MPI.Comm) -> Iterator[XDMFFile]:
    encoding = XDMFFile.Encoding.HDF5 if grid.in_hdf5 else XDMFFile.Encoding.ASCII
    try:
        with XDMFFile(comm, grid.file, "r", encoding) as file:
            yield file
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"The grid {grid.name!r} is truncated or damaged, or its file is open for writing "
            f"(DOLFINx: {error}). Write or copy the files again."
        ) from None


def _mesh(grid: Grid, comm: MPI.Comm) -> Mesh:
    with _opened(grid, comm) as file:
        cells = file.read_topology_data(grid.name)
        count = comm.allreduce(len(file.read_geometry_data(grid.name)))
        _check_topology(comm, cells, file.read_cell_type(grid.name)[0].name, count)
        return file.read_mesh(GhostMode.shared_facet, grid.name)


def _check_topology(comm: MPI.Comm, cells: np.ndarray, shape: str, points: int) -> None:
    """Refuse the cells on which DOLFINx would crash while it builds the mesh."""
    if anywhere(comm, np.any((cells < 0) | (cells >= points))):
        raise InputError("A cell uses a point that the file lacks. Number the points from 0.")
    if anywhere(comm, np.any(np.diff(np.sort(cells, axis=1), axis=1) == 0)):
        raise InputError("Some cells repeat a node, and so have zero volume. Remove them.")
    pattern = np.array(topology_of(shape)[-2])
    sides = cells[:, pattern].reshape(-1, pattern.shape[1])
    judge = sides.min(axis=1) % comm.size  # all copies of a facet meet on one rank
    sides = np.vstack(comm.alltoall([sides[judge == rank] for rank in range(comm.size)]))
    if anywhere(comm, np.any(np.bincount(label_sets(sides)[1]) > 2)):
        raise InputError("More than two cells share a facet. Remove those that overlap or repeat.")


def _tags(mesh: Mesh, grids: list[Grid], notes: list[str]) -> tuple[Groups, dict[str, int]]:
    """Join the sets of tags that have no value in common. A set of one value gives it its name."""
    groups: Groups = {}
    names = {}
    sets = [(grid, attribute) for grid in grids for attribute in grid.attributes]
    for grid, attribute in sets:
        with _opened(grid, mesh.comm) as file:
            new = groups_of(mesh, file.read_meshtags(mesh, grid.name, attribute), {})
        if groups.keys() & new.keys():
            notes.append(f"The tags {attribute!r} reuse the values of others, and were left out.")
            continue
        groups |= new
        if len(new) == 1:
            names[attribute] = next(iter(new))
    return groups, names
