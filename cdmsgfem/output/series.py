"""A time series for ParaView, which is whole after every frame."""

from __future__ import annotations

from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.output import files
from cdmsgfem.output.atomic_write import PathName, written_aside
from cdmsgfem.runtime.parallel import together


class TimeSeries:
    """``u.pvd``, which lists the frames ``u_0.vtu``, ``u_1.vtu``, … beside it. Collective."""

    def __init__(self, path: PathName, comm: MPI.Comm) -> None:
        self._path, self._comm = files.check_writable(path, comm), comm
        if self._path.suffix.lower() != ".pvd":
            raise InputError(f"The output path '{path}' cannot hold a time series: end it in .pvd.")
        self._root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        self._frames = ElementTree.SubElement(self._root, "Collection")

    def write(self, u: fem.Function, time: float) -> None:
        """Add a frame. The list is replaced in one step, once the frame is complete."""
        frame = self._path.with_name(f"{self._path.stem}_{len(self._frames)}.vtu")
        files.save(u, frame)
        entry = {"timestep": repr(float(time)), "part": "0", "file": frame.name}
        ElementTree.SubElement(self._frames, "DataSet", entry).tail = "\n"
        with written_aside(self._path, self._comm) as aside, together(self._comm):
            if self._comm.rank == 0:
                ElementTree.ElementTree(self._root).write(aside, "utf-8", xml_declaration=True)
