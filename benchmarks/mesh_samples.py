"""A block of cells in each format, as meshio, VTK and Gmsh write it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import gmsh
import meshio
import numpy as np

CORNERS = np.array([(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])
# Cells that fill a cube, and Gmsh's number for them.
FILLINGS = {
    "tetra": ([(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))], 4),
    "wedge": ([(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)], 6),
    "hexahedron": ([tuple(range(8))], 5),
}


def block(cubes: tuple[int, int, int], cell: str) -> meshio.Mesh:
    """Two materials, with a vector on the points and a symmetric tensor on the cells."""
    shape = np.add(cubes, 1)
    points = np.indices(shape).reshape(3, -1).T.astype(float)
    origins = np.indices(cubes).reshape(3, -1).T
    corners = np.ravel_multi_index((origins[:, None] + CORNERS).T, shape).T
    cells = corners[:, FILLINGS[cell][0]].reshape(-1, len(FILLINGS[cell][0][0]))
    material = 1 + (2 * np.arange(len(cells)) >= len(cells))
    on_cells = {"MaterialIDs": [material], "K": [np.outer(material, np.eye(3).ravel())]}
    return meshio.Mesh(points, {cell: cells}, {"velocity": points / 7}, on_cells)


def by_meshio(mesh: meshio.Mesh, path: Path, **keywords: object) -> None:
    mesh.write(path, **keywords)


def by_vtk(mesh: meshio.Mesh, path: Path, version: int = 51, binary: bool = True) -> None:
    from vtkmodules import vtkIOLegacy, vtkIOXML

    source = path.with_name("source.vtu")
    mesh.write(source, compression=None)
    reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(source))
    if path.suffix == ".vtu":
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
        writer.SetDataMode(writer.Appended if binary else writer.Ascii)
        writer.EncodeAppendedDataOff()
    else:
        writer = vtkIOLegacy.vtkUnstructuredGridWriter()
        writer.SetFileVersion(version)
        writer.SetFileType(1 + binary)
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(path))
    writer.Write()


def by_gmsh(mesh: meshio.Mesh, path: Path, order: int = 1, **options: float) -> None:
    ((cell, cells),) = mesh.cells_dict.items()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        for tag, name in (1, "sand"), (2, "clay"):
            gmsh.model.addDiscreteEntity(3, tag)
            if tag == 1:
                gmsh.model.mesh.addNodes(3, 1, 1 + np.arange(len(mesh.points)), mesh.points.ravel())
            own = cells[mesh.cell_data["MaterialIDs"][0] == tag]
            gmsh.model.mesh.addElementsByType(tag, FILLINGS[cell][1], [], 1 + own.ravel())
            gmsh.model.addPhysicalGroup(3, [tag], tag, name)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def as_assembly(mesh: meshio.Mesh, path: Path) -> None:
    """Gmsh's deck as a part, with the cards that Abaqus/CAE puts round one."""
    by_gmsh(mesh, path, SaveGroupsOfNodes=1)
    floor = "\n".join(map(str, 1 + np.flatnonzero(mesh.points[:, 2] == 0)))
    path.write_text(
        f"*Part, name=P\n{path.read_text()}*End Part\n*Assembly, name=A\n"
        "*Instance, name=P-1, part=P\n1., 0., 0.\n0., 0., 0., 0., 0., 1., 90.\n*End Instance\n"
        f"*Nset, nset=floor, instance=P-1\n{floor}\n"
        "*Elset, elset=_s, internal, instance=P-1, generate\n1, 2, 1\n"
        "*Surface, name=s\n_s, S1\nP-1.clay,\n*Surface, name=t, combine=UNION\ns\n*End Assembly\n"
    )


def as_grains(mesh: meshio.Mesh, path: Path) -> None:
    """A deck whose sets grow in number with its cells, as those of a polycrystal do."""
    cells = 1 + mesh.cells[0].data
    rows = np.column_stack([1 + np.arange(len(cells)), cells])
    with path.open("w") as deck:
        nodes = np.column_stack([1 + np.arange(len(mesh.points)), mesh.points])
        np.savetxt(deck, nodes, "%d", ", ", header="*Node", comments="")
        for i, grain in enumerate(np.array_split(rows, 1 + len(rows) // 100)):
            np.savetxt(
                deck, grain, "%d", ", ", header=f"*Element, type=C3D8, elset=g{i}", comments=""
            )
            deck.write(f"*Surface, name=s{i}\ng{i}, S1\n*Nset, nset=n{i}, elset=g{i}\n")


# By the name of the file: the type of cell, and the writer.
SAMPLES: dict[str, tuple[str, Callable[[meshio.Mesh, Path], None]]] = {
    "text-4.1.msh": ("tetra", by_gmsh),
    "binary-4.1.msh": ("hexahedron", partial(by_gmsh, Binary=1)),
    "text-2.2.msh": ("wedge", partial(by_gmsh, MshFileVersion=2.2)),
    "binary-2.2.msh": ("tetra", partial(by_gmsh, MshFileVersion=2.2, Binary=1)),
    "quadratic.msh": ("wedge", partial(by_gmsh, order=2)),
    "text-5.1.vtk": ("tetra", partial(by_vtk, binary=False)),
    "binary-5.1.vtk": ("wedge", by_vtk),
    "text-4.2.vtk": ("hexahedron", partial(by_vtk, version=42, binary=False)),
    "binary-4.2.vtk": ("tetra", partial(by_vtk, version=42)),
    "quadratic.vtk": ("hexahedron", partial(by_gmsh, order=2)),
    "text.vtu": ("wedge", partial(by_vtk, binary=False)),
    "binary.vtu": ("tetra", by_vtk),
    "assembly.inp": ("wedge", as_assembly),
    "grains.inp": ("hexahedron", as_grains),
    "quadratic.inp": ("tetra", partial(by_gmsh, order=2)),
    "text.xdmf": ("wedge", partial(by_meshio, data_format="XML")),
    "binary.xdmf": ("tetra", by_meshio),
    "text.mesh": ("tetra", by_gmsh),
    "fields.med": ("wedge", by_meshio),
}


def write_sample(name: str, folder: Path, cubes: tuple[int, int, int]) -> Path:
    cell, writer = SAMPLES[name]
    writer(block(cubes, cell), folder / name)
    return folder / name
