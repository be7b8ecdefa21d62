"""The result of a solve."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from cdmsgfem.assembly.vectors import extremes
from cdmsgfem.data.sampling import Sampler
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.report import Report, html_table, text_table
from cdmsgfem.results import values
from cdmsgfem.results.budget import Budget
from cdmsgfem.results.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cdmsgfem.discrete.fluid import SteadyFlow
    from cdmsgfem.problem.data import ProblemData


@dataclass(frozen=True, repr=False)
class Solution:
    """What ``solve`` returns, and ``evolve`` yields.

    The methods are collective, return the same on all ranks, and see the problem's data as they
    were at the solve.

    Attributes:
        u: The DOLFINx Function.
        report: That of the solve that found it.
        time: The frame's, or None if u is steady.
        range: The least and the greatest value at the nodes.

    Example:
        >>> import cdmsgfem as cd
        >>> wall = cd.meshes.interval(4)
        >>> pde = cd.ConvectionDiffusion(wall, diffusion=1.0, dirichlet={"left": 0, "right": 2})
        >>> solution = cd.solve(pde)
        >>> solution.at([0.3]).round(6).tolist(), round(solution.integral(), 6)
        ([0.6], 1.0)
    """

    u: fem.Function
    report: Report
    time: float | None = None
    range: tuple[float, float] | None = None
    _state: State | None = field(default=None, compare=False)

    def at(self, points: Any) -> np.ndarray:
        """u at some points.

        Args:
            points: The rows of an (n, d) array.

        Returns:
            The n values, with NaN outside the mesh and the mean where u jumps.

        Raises:
            InputError: If the points have another dimension than the mesh.
        """
        return values.at_points(self.u, points, self._place()[1])

    def integral(self, region: Any = None) -> float:
        """∫u.

        Args:
            region: A name, a tag or a locator; by default the whole mesh.

        Returns:
            The integral.

        Raises:
            InputError: If there is no such region.
        """
        return values.integral(self.u, region, *self._place())

    def outflow(self, boundary: Any = None, *, out_of: Any = None) -> float:
        """∫ (−A(∇u − g) + bu)·n, as the scheme counts it.

        Args:
            boundary: A name, a tag or a locator of faces; by default the whole boundary. The key
                of a river or of a fixed part stands for all that this takes out.
            out_of: The region from which to count. Interior faces need one. Without faces, the
                outflow is that through all of its border.

        Returns:
            The rate at which u leaves there, which is negative where it enters.

        Raises:
            InputError: If there are no such faces, or the region is not on just one side of them.
        """
        return self._solved().outflow(boundary, out_of)

    def pumped(self, well: Any) -> float:
        """u in the mixed fluid that a well draws.

        Args:
            well: A Screen or a point. One that has no rate is sampled as if it had a small one.

        Returns:
            The mean of u, weighted by what each piece of the screen draws.

        Raises:
            InputError: If it lies outside the mesh.
        """
        return self._solved().pumped(well)

    def budget(self) -> Budget:
        """Where u comes from, and where it goes.

        Returns:
            The Budget of the sources, the reaction, the storage, the wells, the rivers, the
            fixed parts and the outflows. In time it holds the totals since the start.
        """
        return self._solved().budget()

    def flux(self) -> fem.Function:
        """−A(∇u − g) + bu, such as the Darcy velocity of a head.

        Returns:
            A Function in H(div), which conserves mass in each cell and agrees with ``outflow``.

        Raises:
            InputError: If the mesh has no ghost cells.
        """
        return self._solved().flux()

    def value(self, goal: Any) -> float:
        """The value of a goal, for a steady solution.

        Args:
            goal: An ``Outflow``, an ``Integral``, a ``ValueAt``, or a function from u to a UFL form
                without arguments, such as ``lambda u: u**2 * ufl.dx``.

        Returns:
            The number.

        Raises:
            InputError: For a solution in time, or a goal that does not fit the mesh.
        """
        return ask("value", [(self._steady(), goal)])

    def mesh_error(self, goal: Any) -> float:
        """An estimate of a goal's exact value, less its ``value`` on this mesh.

        It solves the problem and its dual at one degree more. Where the data or the solution are
        not resolved, it does so on locally finer meshes, until the goal has settled.

        Args:
            goal: As in ``value``.

        Returns:
            The estimate, with its sign, in the goal's own units.

        Raises:
            InputError: As ``value`` does, or if the memory cannot hold the higher degree.
            ConvergenceError: If one of those solves fails.
        """
        return ask("mesh_error", [(self._steady(), goal)])

    def gradient(self, goal: Any, parameters: Any) -> Any:
        """The derivatives of a goal's ``value``, by one solve of the dual problem.

        Args:
            goal: As in ``value``.
            parameters: A Constant or a Function in the problem or in the goal, or a list of those.

        Returns:
            For a Constant, a number or an array of its shape. For a Function, one of the same space
            whose entries are the partial derivatives by its own. For a list, a list of those.

        Raises:
            InputError: As ``value`` does, for a parameter that is not used or has no derivative,
                or if bounds have changed u.
            ConvergenceError: If the dual solve fails.
        """
        return ask("gradient", [(self._steady(), goal)], parameters)

    def save(self, path: str | PathLike[str]) -> None:
        """Write u for ParaView.

        Args:
            path: It ends in ``.pvd``, ``.vtu``, ``.bp`` or ``.xdmf``.

        Raises:
            InputError: If the path cannot be written, or its format cannot hold the values.
        """
        from cdmsgfem.output.files import save

        save(self.u, path)

    def plot(self, path: str | PathLike[str] | None = None, **style: Any) -> Figure | None:
        """Draw u, in 3D on slices.

        Args:
            path: A file for the picture, such as a .png or a .pdf.
            **style: As in ``cdmsgfem.plot``.

        Returns:
            The figure on the first rank, and None on the others.

        Raises:
            InputError: If the path cannot be written, or Matplotlib is missing.
        """
        from cdmsgfem.output.plots import plot

        return plot(self.u, path, **style)

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        rows = self.report.rows() + ([] if self.time is None else [("time", f"{self.time:g}")])
        if self.range is not None:
            rows.append(("range of u", "{:.6g} to {:.6g}".format(*self.range)))
        return rows

    def _place(self) -> tuple[Domain, Sampler]:
        if self._state is None:
            mesh = self.u.function_space.mesh
            return Domain.of(mesh), Sampler(mesh)
        data = self._solved().terms.problem.data
        return data.domain, data.sampler

    def _steady(self) -> State:
        if (state := self._solved()).origin is None:
            raise InputError(
                "Goals are for the steady solutions that solve returns. Read any other by at, "
                "integral and outflow."
            )
        return state

    def _stated(self) -> ProblemData:
        return self._solved().terms.problem.data

    def _as_flow(self) -> SteadyFlow:
        return self._solved().as_flow

    def _solved(self) -> State:
        if self._state is None:
            raise InputError(
                "This Solution does not know its problem: get it from solve or evolve."
            )
        self._state.terms.problem.sampler.require_unmoved()
        return self._state


def ask(question: str, targets: list[tuple[State, Any]], *arguments: Any) -> Any:
    """Put a question about the sum of some species' goals to what they came from."""
    origin = targets[0][0].origin
    assert origin is not None
    return getattr(origin(), question)(targets, *arguments)


def solution_of(state: State, report: Report, time: float | None = None) -> Solution:
    """A solution that knows its equation. Collective."""
    u = state.u
    return Solution(u, report, time, extremes(u.function_space.mesh.comm, u.x.array), state)
