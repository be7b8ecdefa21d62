"""u at fixed points over time: breakthrough curves, as a table or a picture."""

from __future__ import annotations

import csv
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from cdmsgfem.data.points import CellFinder, read_points
from cdmsgfem.data.sampling import point_text
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.output.atomic_write import PathName, check_replaceable, checked_path, written_aside
from cdmsgfem.output.plots import check_plottable
from cdmsgfem.results.solution import Solution
from cdmsgfem.results.species import ReactiveSolution, UnknownSpecies
from cdmsgfem.runtime.parallel import together

if TYPE_CHECKING:
    from dolfinx.mesh import Mesh
    from matplotlib.figure import Figure


class Probes:
    """Records u at ``points`` of a domain. The methods are collective.

    ``times`` has one entry for each solution recorded, and ``values`` one row. Of several
    species, ``probes[name]`` has the rows of one, and ``values`` has those of all side by side.

    Args:
        domain: The mesh of the solutions.
        points: The rows of an (n, d) array.

    Raises:
        InputError: If a point lies outside the mesh.

    Example:
        >>> import cdmsgfem as cd
        >>> tank = cd.meshes.interval(4)
        >>> probes = cd.Probes(tank, [0.5])
        >>> for step in cd.evolve(cd.ConvectionDiffusion(tank, source=2.0), 1.0, [0, 1, 2]):
        ...     probes.record(step)
        >>> probes.values.round(6).tolist()
        [[1.0], [3.0], [5.0]]
    """

    def __init__(self, domain: Domain | Mesh, points: Any) -> None:
        mesh = Domain.of(domain).mesh
        self._comm = mesh.comm
        self.points = read_points("probes", points, mesh)
        counts = CellFinder(mesh).find(self.points).counts
        if not counts.all():
            where = point_text(self.points[counts.argmin()])
            raise InputError(f"The probe at {where} lies outside the mesh.")
        self._rows: list[list[float]] = []
        self._names = ["u"]

    @property
    def times(self) -> np.ndarray:
        """The times, with 0 for a steady solution."""
        return np.array([row[0] for row in self._rows])

    @property
    def values(self) -> np.ndarray:
        """u by time and by point."""
        width = len(self._names) * len(self.points)
        return np.reshape([row[1:] for row in self._rows], (len(self._rows), width))

    def __getitem__(self, name: str) -> np.ndarray:
        """One species by time and by point."""
        if name not in self._names:
            raise UnknownSpecies(f"The probes have no species {name!r:.60}, only {self._names}.")
        return np.split(self.values, len(self._names), axis=1)[self._names.index(name)]

    def record(self, solution: Solution | ReactiveSolution) -> None:
        """Add a solution's time, and the values of each of its species.

        Args:
            solution: What ``solve`` returns, or ``evolve`` yields.

        Raises:
            InputError: If it has other species than the earlier ones.
        """
        if not isinstance(solution, Solution | ReactiveSolution):
            raise InputError(f"Probes record a Solution, not a {type(solution).__name__}.")
        species = {"u": solution} if isinstance(solution, Solution) else dict(solution)
        if self._rows and list(species) != self._names:
            raise InputError(f"These probes hold {self._names}, not {list(species)}: use new ones.")
        values = np.ravel([each.at(self.points) for each in species.values()])
        self._names = list(species)
        self._rows.append([solution.time or 0.0, *values.tolist()])

    def save(self, path: PathName, *, keep_earlier: bool = False) -> None:
        """Write a CSV file, with a column for the time and one for each point.

        Args:
            path: It ends in ``.csv``.
            keep_earlier: After a restart, keep the earlier rows of a file of the same points.

        Raises:
            InputError: If the path cannot be written, or the rows to keep are of other points.
        """
        target = check_table(path, self._comm)
        with written_aside(target, self._comm) as aside, together(self._comm):
            if self._comm.rank == 0:
                header = ["t", *(label.replace(",", "") for label in self._labels())]
                kept = _rows_before(self.times, target, header) if keep_earlier else []
                with aside.open("w", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerows([header, *kept, *self._rows])

    def plot(self, path: PathName | None = None, *, ax: Any = None) -> Figure | None:
        """Draw u against time, with a curve for each point.

        Args:
            path: A file for the picture, such as a .png or a .pdf.
            ax: The Axes to draw in; by default new ones.

        Returns:
            The figure on the first rank, and None on the others.

        Raises:
            InputError: If the path cannot be written, or Matplotlib is missing.
        """
        target, figure = check_plottable(path, self._comm), None
        with together(self._comm):
            if self._comm.rank == 0:
                figure = self._draw(ax)
        if target is not None:
            with written_aside(target, self._comm) as aside, together(self._comm):
                if figure is not None:
                    figure.savefig(aside)
        return figure

    def __repr__(self) -> str:
        rows = [["t", *self._labels()]]
        rows += [[f"{number:.6g}" for number in row] for row in self._rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    def _labels(self) -> list[str]:
        places = [", ".join(f"{x:.10g}" for x in point) for point in self.points]
        return [f"{name}({place})" for name in self._names for place in places]

    def _draw(self, ax: Any) -> Figure:
        from cdmsgfem.output.figure import InlineFigure  # Matplotlib is optional

        if ax is None:
            ax = InlineFigure(figsize=(6.4, 4.0), dpi=120, layout="constrained").subplots()
        for label, curve in zip(self._labels(), self.values.T, strict=True):
            label = label.removeprefix("u") if self._names == ["u"] else label
            ax.plot(self.times, curve, marker="." if len(curve) <= 50 else "", label=label)
        ax.set(xlabel="t", ylabel="u")
        ax.grid(alpha=0.3)
        ax.legend(title="at" if self._names == ["u"] else None)
        if isinstance(ax.figure, InlineFigure):
            ax.figure.show_inline()
        return ax.figure


def _rows_before(times: np.ndarray, path: Path, header: list[str]) -> list[list[str]]:
    """The rows of an earlier file. One that holds anything else is not to be replaced."""
    if not path.exists():
        return []
    from charset_normalizer import from_path

    text = str(from_path(path, cp_isolation=["utf_8", "utf_16"], threshold=np.inf).best())
    found, *rows = [*csv.reader(text.splitlines())] or [header]
    start = times.min(initial=np.inf)
    with suppress(ValueError):
        if found == header:
            return [row for row in rows if row and float(row[0]) < start - 1e-13 * abs(start)]
    raise InputError(f"'{path}' holds other columns than these probes': choose another path.")


def check_table(path: PathName, comm: MPI.Comm) -> Path:
    """Raise InputError on all ranks unless a CSV file can be written there. Collective."""
    with together(comm):
        target = checked_path(path, (".csv",))
        if comm.rank == 0:
            check_replaceable(target)
    return target
