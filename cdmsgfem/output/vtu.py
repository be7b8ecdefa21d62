"""One binary VTK file, of which each rank writes its own part.

DOLFINx's writer makes a text file per rank, which is slow and cannot be replaced in one step.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io

from cdmsgfem.meshes.elements import swap_upright_edges
from cdmsgfem.output.nodal import (
    at_nodes,
    common_nodes,
    component_names,
    degree_of,
    lagrange_space,
    padded,
)
from cdmsgfem.runtime import compat
from cdmsgfem.runtime.compat import coordinate_element
from cdmsgfem.runtime.parallel import together

# VTK's numbers for the linear cell, and for the Lagrange cell of any degree.
CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
NUMBER_TYPES = {"float32": "Float32", "float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
Sections = dict[str, dict[str, np.ndarray]]


def write_vtu(functions: Mapping[str, fem.Function], path: Path) -> None:
    """Write named functions on one mesh; cell-wise constants become cell data. Collective."""
    mesh = next(iter(functions.values())).function_space.mesh
    cells = mesh.topology.index_map(mesh.topology.dim)
    varying = [function for function in functions.values() if degree_of(function) > 0]
    degree, continuous = (
        common_nodes(varying) if varying else (coordinate_element(mesh).degree, True)
    )
    nodal = {
        name: at_nodes(function, degree, continuous) if degree_of(function) else None
        for name, function in functions.items()
    }
    scalars = [
        each.function_space for each in nodal.values() if each is not None and not each.ufl_shape
    ]
    space = scalars[0] if scalars else lagrange_space(mesh, degree, continuous)
    nodes, cell_nodes = space.dofmap.index_map, space.dofmap.list
    width = cell_nodes.shape[1]
    order = np.argsort(io.utils.cell_perm_vtk(mesh.topology.cell_type, width))
    if mesh.topology.cell_type.name == "hexahedron":
        (order,) = swap_upright_edges(order[None], degree)  # as the file's version asks
    numbers = np.append(np.arange(*nodes.local_range), nodes.ghosts)
    connectivity = numbers.take(cell_nodes[: cells.size_local].take(order, axis=1)).ravel()
    kind = CELL_TYPES[mesh.topology.cell_type.name][degree > 1]
    sections: Sections = {
        "Points": {"Points": _points(space)[: nodes.size_local]},
        "Cells": {
            "connectivity": connectivity,
            "offsets": width * (1 + np.arange(*cells.local_range, dtype=np.int64)),
            "types": np.full(cells.size_local, kind, dtype=np.uint8),
        },
        "PointData": {},
        "CellData": {},
    }
    for name, function in functions.items():
        if (at_own_nodes := nodal[name]) is None:
            values = _cell_values(at_nodes(function, 0, False))
            sections["CellData"][name] = values[: cells.size_local, 0]
        elif at_own_nodes.function_space is space:
            sections["PointData"][name] = at_own_nodes.x.array[: nodes.size_local, None].astype(
                float
            )
        else:
            values = _cell_values(at_own_nodes)
            at_points = np.zeros((nodes.size_local + nodes.num_ghosts, values.shape[2]))
            at_points[cell_nodes] = values
            sections["PointData"][name] = at_points[: nodes.size_local]
    piece = f'<Piece NumberOfPoints="{nodes.size_global}" NumberOfCells="{cells.size_global}">'
    labels = {name: component_names(function) for name, function in functions.items()}
    _write_arrays(piece, sections, labels, path, mesh.comm)


def write_collection(path: Path, frames: Mapping[str, float]) -> None:
    """Write a ``.pvd`` file that lists data files beside it, by their names, with their times."""
    entries = (
        f'<DataSet timestep="{time}" part="0" file={quoteattr(name)}/>\n'
        for name, time in frames.items()
    )
    path.write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
        f"{''.join(entries)}</Collection>\n</VTKFile>\n",
        encoding="utf-8",
    )


def read_collection(path: Path) -> list[tuple[str, float]]:
    """The files and times that a ``.pvd`` file lists, or none if it is no such list."""
    try:
        entries = [each.attrib for each in ElementTree.parse(path).iter("DataSet")]
        return [(each["file"], float(each["timestep"])) for each in entries]
    except (ElementTree.ParseError, LookupError, ValueError):
        return []


def _points(space: fem.FunctionSpace) -> np.ndarray:
    """The coordinates of the nodes. Those of degree 1 are the mesh's own."""
    if space.ufl_element().degree > 1:
        return space.tabulate_dof_coordinates()
    nodes, index_map = space.dofmap.list, space.dofmap.index_map
    vertices = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    vertices[nodes] = compat.cell_nodes(space.mesh)
    return space.mesh.geometry.x.take(vertices, axis=0)


def _cell_values(function: fem.Function) -> np.ndarray:
    """Values by cell, node and component, with vectors and tensors padded to 3D."""
    wide = padded(function)
    dofmap = wide.function_space.dofmap
    return wide.x.array.reshape(-1, dofmap.bs)[dofmap.list]


def _write_arrays(
    piece: str,
    sections: Sections,
    labels: dict[str, tuple[str, ...]],
    path: Path,
    comm: MPI.Intracomm,
) -> None:
    """Write the XML header, then each array as its length and the ranks' parts in order."""
    # meshio reads no version after 1.0.
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" header_type="UInt64" '
        f'byte_order="{sys.byteorder.title()}Endian">',
        "<UnstructuredGrid>",
        piece,
    ]
    parts: list[tuple[int, np.ndarray]] = []
    own_sizes = [array.nbytes for arrays in sections.values() for array in arrays.values()]
    all_sizes = iter(zip(*comm.allgather(own_sizes), strict=True))
    # The arrays are stored last first: in any other order, meshio can take one for another.
    start = end = comm.allreduce(sum(own_sizes)) + 8 * len(own_sizes)
    for section, arrays in sections.items():
        scalars = [name for name, array in arrays.items() if array.shape[1:] == (1,)]
        lines.append(f"<{section} Scalars={quoteattr(scalars[0])}>" if scalars else f"<{section}>")
        for name, array in arrays.items():
            sizes = next(all_sizes)
            start -= 8 + sum(sizes)
            components = f'NumberOfComponents="{array.shape[1]}" ' if array.ndim == 2 else ""
            for i, label in enumerate(labels[name] if section.endswith("Data") else ()):
                components += f'ComponentName{i}="{label}" '
            lines.append(
                f'<DataArray type="{NUMBER_TYPES[array.dtype.name]}" Name={quoteattr(name)} '
                f'{components}format="appended" offset="{start}"/>'
            )
            if comm.rank == 0:
                parts.append((start, np.array([sum(sizes)], dtype=np.uint64)))
            parts.append((start + 8 + sum(sizes[: comm.rank]), array))
        lines.append(f"</{section}>")
    lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    header = "\n".join(lines).encode()
    if comm.rank == 0:
        footer = b"\n</AppendedData>\n</VTKFile>\n"
        parts += [(-len(header), np.frombuffer(header, "B")), (end, np.frombuffer(footer, "B"))]

    try:
        file = MPI.File.Open(comm, _mpi_name(path), MPI.MODE_WRONLY | MPI.MODE_CREATE)
        try:
            with together(comm):
                for offset, array in parts:
                    file.Write_at(len(header) + offset, np.ascontiguousarray(array))
        finally:
            file.Close()
    except MPI.Exception as error:
        cause = MPI.Get_error_string(error.Get_error_class()).strip()
        raise OSError(f"{cause} (the disk may be full)") from error


def _mpi_name(path: Path) -> str:
    """MPI-IO reads what precedes a colon as the type of the file system."""
    return f"ufs:{path}" if ":" in str(path) and MPI.get_vendor()[0] != "Open MPI" else str(path)
