"""A time series for ParaView, which is whole after every frame."""

from __future__ import annotations

import re
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.output import files
from cdmsgfem.output.atomic_write import PathName, written_aside
from cdmsgfem.output.vtu import write_collection
from cdmsgfem.runtime.parallel import together


class TimeSeries:
    """``u.pvd``, which lists the frames ``u_0.vtu``, ``u_1.vtu``, … beside it. Collective."""

    def __init__(self, path: PathName, comm: MPI.Comm) -> None:
        self._path, self._comm = files.check_writable(path, comm), comm
        if self._path.suffix.lower() != ".pvd":
            raise InputError(f"The output path '{path}' cannot hold a time series: end it in .pvd.")
        self._frames: dict[str, float] = {}

    def write(self, u: fem.Function, time: float) -> None:
        """Add a frame. The list is replaced in one step, once the frame is complete."""
        frame = self._path.with_name(f"{self._path.stem}_{len(self._frames)}.vtu")
        files.save(u, frame)
        self._frames[frame.name] = time
        with written_aside(self._path, self._comm) as aside, together(self._comm):
            if self._comm.rank == 0:
                write_collection(aside, self._frames)


def is_frame_of(series: Path, file: Path) -> bool:
    """Whether writing a series could replace a file, whose path is resolved."""
    beside = series.suffix.lower() == ".pvd" and file.parent == series.parent.resolve()
    return beside and re.fullmatch(re.escape(series.stem) + r"_\d+\.vtu", file.name) is not None
