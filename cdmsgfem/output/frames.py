"""Read a frame back: a field of one of our own VTK files, on a mesh in any partition.

The file numbers its cells and nodes as the ranks that wrote it did, so they are matched by their
places. Each rank passes through the file in chunks, and keeps what lies in its own cells.
"""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cdmsgfem.data.sampling import Sampler
from cdmsgfem.errors import InputError
from cdmsgfem.output.nodal import lagrange_element, lagrange_space
from cdmsgfem.output.vtu import CELL_TYPES
from cdmsgfem.runtime.parallel import together

DATA_START, FILE_END = b'<AppendedData encoding="raw">\n_', b"\n</AppendedData>\n</VTKFile>\n"
LONGEST_HEADER = 2**20
HIGHEST_DEGREE = 20
SAME_PLACE = 1e-8  # of a cell's size
ROUNDING = 256 * np.finfo(float).eps  # of the coordinates
PAIRS = 2**20  # of nodes whose distances are taken at a time


def read_field(path: Path, name: str, mesh: Mesh) -> fem.Function:
    """A scalar field, as a discontinuous function on the file's own nodes. Collective."""
    with together(mesh.comm):
        frame = _Frame(path, name)
        degree = frame.degree_on(mesh)
    space = lagrange_space(mesh, 0 if frame.by_cell else degree, continuous=False)
    field, nodes = fem.Function(space, name=name), lagrange_element(mesh, degree, False)
    with together(mesh.comm):
        field.x.array[space.dofmap.list] = frame.values_in(
            Sampler(mesh), nodes.basix_element.points
        )
    return field


class _Frame:
    """The arrays of a file, which stay on the disk."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        try:
            self._map(name)
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}") from None
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ElementTree.ParseError):
            raise self._damaged() from None

    def degree_on(self, mesh: Mesh) -> int:
        """The degree of the file's nodes, if its cells have the mesh's number and shape."""
        count = mesh.topology.index_map(mesh.topology.dim).size_global
        shape = next((name for name, kinds in CELL_TYPES.items() if self._kind in kinds), "other")
        if (len(self._cells), shape) != (count, mesh.topology.cell_type.name):
            raise self._of_another_mesh(
                f"it has {len(self._cells):,} {shape} cells, and the problem {count:,} "
                f"{mesh.topology.cell_type.name} cells"
            )
        for degree in range(1, HIGHEST_DEGREE + 1):
            if lagrange_element(mesh, degree, False).dim == self._cells.shape[1]:
                return degree
        raise self._damaged()

    def values_in(self, sampler: Sampler, X: NDArray) -> NDArray:
        """By local cell, its one value or those at the reference points X."""
        values = np.empty((len(sampler.cells), 1 if self.by_cell else len(X)))
        if len(values) == 0:
            return values
        x = sampler.points(sampler.cells, X).T.reshape(-1, len(X), 3)
        sizes = np.abs(x[:, 1:] - x[:, :1]).max(axis=2).min(axis=1)
        slack = SAME_PLACE * sizes + ROUNDING * np.abs(x).max()
        tree, found = KDTree(x.mean(axis=1), balanced_tree=False), np.zeros(len(x), dtype=bool)
        reach, run = 2 * slack.max(), PAIRS // len(X) ** 2 + 1
        for start in range(0, len(self._cells), run):
            nodes = self._cells[start : start + run]
            if nodes.min() < 0 or nodes.max() >= len(self._points):
                raise self._damaged()
            places = self._points[nodes]
            if not np.isfinite(places).all():
                raise self._damaged()
            _, cells = tree.query(places.mean(axis=1), distance_upper_bound=reach)
            rows = np.flatnonzero(cells < len(x))
            cells = cells[rows]
            apart = np.zeros((len(rows), len(X), len(X)))
            for k in range(3):
                apart += np.abs(x[cells, :, None, k] - places[rows, None, :, k])
            same = apart.min(axis=2).max(axis=1) <= slack[cells]
            if self.by_cell:
                values[cells, 0] = self._values[start + rows]
            else:
                values[cells] = self._values[nodes[rows[:, None], apart.argmin(axis=2)]]
            found[cells[same]] = True
        if not found.all():
            raise self._of_another_mesh(f"it lacks the cell {sampler.near(int(found.argmin()))}")
        if not np.isfinite(values).all():
            raise self._damaged()
        return values

    def _map(self, name: str) -> None:
        content = np.memmap(self._path, mode="r").view(np.ndarray)
        header, mark, _ = content[:LONGEST_HEADER].tobytes().partition(DATA_START)
        if not mark or content[-len(FILE_END) :].tobytes() != FILE_END:
            raise self._damaged()
        root = ElementTree.fromstring(header + b"</VTKFile>")
        order = {"LittleEndian": "<", "BigEndian": ">"}[root.attrib["byte_order"]]
        data = content[len(header) + len(mark) :]

        def array(item: ElementTree.Element) -> NDArray:
            start = int(item.attrib["offset"]) + 8
            size = int(data[start - 8 : start].view(f"{order}u8")[0])
            kind = order + np.dtype(item.attrib["type"].lower()).str[1:]
            return data[start : start + size].view(kind)

        (piece,) = root.iter("Piece")
        items = {(part.tag, item.attrib["Name"]): item for part in piece for item in part}
        self.by_cell = ("CellData", name) in items
        if not self.by_cell and ("PointData", name) not in items:
            fields = ", ".join(repr(each) for part, each in items if part.endswith("Data"))
            raise self._refusal(f"has no field {name!r}, but only {fields}")
        kinds = array(items["Cells", "types"])
        self._kind = int(kinds[0])
        self._points = array(items["Points", "Points"]).reshape(-1, 3)
        self._cells = array(items["Cells", "connectivity"]).reshape(len(kinds), -1)
        self._values = array(items["CellData" if self.by_cell else "PointData", name])
        if len(self._values) != len(self._cells if self.by_cell else self._points):
            raise self._refusal(f"has a field {name!r} that is not a scalar")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"initial: the frame '{self._path}' {reason}.")

    def _damaged(self) -> InputError:
        return self._refusal("is damaged, or cdmsgfem did not write it. Start from an earlier one")

    def _of_another_mesh(self, sign: str) -> InputError:
        return self._refusal(f"is of another mesh: {sign}. Restart on the mesh of that run")
