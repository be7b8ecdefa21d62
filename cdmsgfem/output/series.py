"""A time series for ParaView, which is whole after every frame, and from which a run restarts."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.output import files
from cdmsgfem.output.atomic_write import PathName, written_aside
from cdmsgfem.output.vtu import read_collection, write_collection
from cdmsgfem.runtime.parallel import anywhere, together

SAME_TIME = 1e-13  # of the largest time: 0.3 names the frame at 0.1 + 0.2


class TimeSeries:
    """``u.pvd``, which lists the frames ``u_0.vtu``, ``u_1.vtu``, … beside it. Collective."""

    def __init__(self, path: PathName, comm: MPI.Comm) -> None:
        self.path, self._comm = files.check_writable(path, comm), comm
        if self.path.suffix.lower() != ".pvd":
            raise InputError(f"The output path '{path}' cannot hold a time series: end it in .pvd.")
        self._frames: dict[str, float] = {}
        self._kept_until = -math.inf
        self._lists_others = anywhere(comm, self.path.exists())

    def saved(self) -> SavedSeries | None:
        """The series that the path holds already, if it lists any frames."""
        with together(self._comm):
            lists_frames = (
                self._comm.rank == 0 and self.path.exists() and read_collection(self.path)
            )
        return SavedSeries(self.path, self._comm) if anywhere(self._comm, lists_frames) else None

    def would_replace(self, saved: SavedSeries) -> bool:
        """Whether this is that series, or writes to the files of its frames, as a copy's does."""
        same = self.path.resolve() == saved.path.resolve()
        return anywhere(self._comm, same or any(is_frame_of(self.path, f) for f in saved.frames))

    def resume(self, saved: SavedSeries, time: float, keep_start: bool) -> None:
        """Keep the frames before a time, and with ``keep_start`` the one at that time too.

        The others stay listed until the first new frame is complete.
        """
        kept, folder = saved.before(time), self.path.parent.resolve()
        if keep_start:
            start = saved.frame_at(time)
            kept[start], self._kept_until = saved.frames[start], time
        self._frames = {os.path.relpath(frame, folder): t for frame, t in kept.items()}

    def write(self, functions: fem.Function | Iterable[fem.Function], time: float) -> None:
        """Add a frame, unless it was kept. Then replace the list, in one step."""
        if time <= self._kept_until:
            return
        number = len(self._frames)
        while (name := f"{self.path.stem}_{number}.vtu") in self._frames:
            number += 1
        frame = self.path.with_name(name)
        if self._lists_others:  # the old list must not give its own time to the new frame
            with written_aside(files.check_writable(frame, self._comm), self._comm) as aside:
                files.save_frame(functions, aside)
                self._write_list()
        else:
            files.save_frame(functions, frame)
        self._frames[name], self._lists_others = time, False
        self._write_list()

    def _write_list(self) -> None:
        with written_aside(self.path, self._comm) as aside, together(self._comm):
            if self._comm.rank == 0:
                write_collection(aside, self._frames)


class SavedSeries:
    """The ``frames`` that a ``.pvd`` file lists, with their times. Construction is collective."""

    def __init__(self, path: PathName, comm: MPI.Comm) -> None:
        self.path = Path(os.path.expanduser(path))
        with together(comm):
            if self.path.suffix.lower() != ".pvd":
                raise InputError(
                    f"initial must be a value, a Solution or a .pvd series, not {str(path)!r:.80}."
                )
            frames = self._read() if comm.rank == 0 else None
        self.frames: dict[Path, float] = comm.bcast(frames)
        self._rounding = SAME_TIME * max(map(abs, self.frames.values()))

    def before(self, time: float) -> dict[Path, float]:
        """The frames that precede a time by more than rounding."""
        return {frame: t for frame, t in self.frames.items() if t < time - self._rounding}

    def after(self, time: float) -> dict[Path, float]:
        """The frames that follow a time by more than rounding."""
        return {frame: t for frame, t in self.frames.items() if t > time + self._rounding}

    def frame_at(self, time: float) -> Path:
        """The file of the frame at a time, rounding aside."""
        times = list(self.frames.values())
        frame, nearest = min(self.frames.items(), key=lambda item: abs(item[1] - time))
        if abs(nearest - time) > self._rounding:
            raise InputError(
                f"The series '{self.path}' has no frame at t = {time!r}, where the run starts. Its "
                f"frames run from {times[0]!r} to {times[-1]!r}, and the nearest is at {nearest!r}."
            )
        return frame

    def _read(self) -> dict[Path, float]:
        try:
            folder = self.path.resolve().parent
            frames = [(folder / name, time) for name, time in read_collection(self.path)]
        except OSError as error:
            raise InputError(
                f"The series '{self.path}' cannot be read: {error.strerror}."
            ) from None
        times = {time for _, time in frames if math.isfinite(time)}
        if not 0 < len(times) == len(frames) == len(dict(frames)):
            raise InputError(
                f"The series '{self.path}' does not list frames, each with a time of its own: it "
                "is empty or damaged, or cdmsgfem did not write it."
            )
        return dict(sorted(frames, key=lambda frame: frame[1]))


def frame_times(path: PathName) -> list[float]:
    """The times of a series' complete frames, from any of which ``evolve`` can restart.

    Args:
        path: The ``.pvd`` file. Each rank reads it.

    Returns:
        The times, in increasing order.

    Raises:
        InputError: If the file cannot be read, or lists no frames.

    Example:
        >>> import cdmsgfem as cd
        >>> pde = cd.ConvectionDiffusion(cd.meshes.interval(8), diffusion=0.1, dirichlet=1.0)
        >>> *_, last = cd.evolve(pde, 0.0, [0, 1], output="u.pvd")
        >>> *_, last = cd.evolve(pde, "u.pvd", [1, 2], output="u.pvd")
        >>> [float(t) for t in cd.frame_times("u.pvd")]
        [0.0, 1.0, 2.0]
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".pvd":
        raise InputError(f"path must name a .pvd series, not {path!r:.80}.")
    return list(SavedSeries(path, MPI.COMM_SELF).frames.values())


def is_frame_of(series: Path, file: Path) -> bool:
    """Whether writing a series could replace a file, whose path is resolved."""
    beside = series.suffix.lower() == ".pvd" and file.parent == series.parent.resolve()
    return beside and re.fullmatch(re.escape(series.stem) + r"_\d+\.vtu", file.name) is not None
