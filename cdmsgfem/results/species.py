"""The result of a solve for several species."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

from cdmsgfem.errors import InputError
from cdmsgfem.report import Report, html_table, text_table
from cdmsgfem.results.solution import Solution, ask
from cdmsgfem.results.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class UnknownSpecies(InputError, KeyError):
    """A mapping's user expects the one error, and ours the other."""

    __str__ = InputError.__str__


@dataclass(frozen=True, repr=False, eq=False)
class ReactiveSolution(Mapping[str, Solution]):
    """Maps the name of each species of a ``ReactiveTransport`` to its ``Solution``.

    Attributes:
        report: That of the solve, with the worst residual and error of any species.
        time: The frame's, or None if the species are steady.
    """

    _species: dict[str, Solution]
    report: Report
    time: float | None = None

    def __getitem__(self, name: str) -> Solution:
        if name not in self._species:
            known = ", ".join(map(repr, self._species))
            raise UnknownSpecies(f"There is no species {name!r:.60}, only {known}.")
        return self._species[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._species)

    def __len__(self) -> int:
        return len(self._species)

    def value(self, goal: Mapping[str, Any]) -> float:
        """The sum of some species' goals, each as ``Solution.value`` gives it. Collective.

        Args:
            goal: Maps the names of species to their goals.

        Returns:
            The number.
        """
        return ask("value", targets_of(self, goal))

    def mesh_error(self, goal: Mapping[str, Any]) -> float:
        """``Solution.mesh_error`` of that sum. Collective.

        Args:
            goal: As in ``value``.

        Returns:
            The estimate.
        """
        return ask("mesh_error", targets_of(self, goal))

    def gradient(self, goal: Mapping[str, Any], parameters: Any) -> Any:
        """``Solution.gradient`` of that sum, by one dual solve for all species. Collective.

        Args:
            goal: As in ``value``.
            parameters: A Constant or a Function, or a list of those.

        Returns:
            The derivatives by each.
        """
        return ask("gradient", targets_of(self, goal), parameters)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for ParaView, with a field for each species. Collective.

        Args:
            path: It ends in ``.pvd``, ``.vtu``, ``.bp`` or ``.xdmf``.

        Raises:
            InputError: If the path cannot be written, or its format cannot hold the fields.
        """
        from cdmsgfem.output.files import save

        save([each.u for each in self.values()], path)

    def plot(self, path: str | PathLike[str] | None = None, **style: Any) -> Figure | None:
        """Draw each species in a panel of its own, in 3D on one slice. Collective.

        Args:
            path: A file for the picture.
            **style: As in ``plot``. An ``ax`` lists one Axes for each species.

        Returns:
            The figure on the first rank, and None on the others.

        Raises:
            InputError: If the path cannot be written, or Matplotlib is missing.
        """
        from cdmsgfem.output.plots import plot_each

        return plot_each([each.u for each in self.values()], path, **style)

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        rows = self.report.rows() + ([] if self.time is None else [("time", f"{self.time:g}")])
        ranges = {name: each.range for name, each in self.items() if each.range}
        return rows + [(f"range of {n}", "{:.6g} to {:.6g}".format(*r)) for n, r in ranges.items()]


def targets_of(solution: ReactiveSolution, goal: Any) -> list[tuple[State, Any]]:
    """The state and the goal of each species that has one. A lone species needs no name."""
    first = next(iter(solution))
    if len(solution) == 1 and not isinstance(goal, Mapping):
        goal = {first: goal}
    if not isinstance(goal, Mapping) or not goal:
        raise InputError(f"goal must say which species it is of, as in {{{first!r}: goal}}.")
    return [(solution[name]._steady(), each) for name, each in goal.items()]
