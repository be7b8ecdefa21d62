"""A function as a level in each cell plus a rest, in which a form sees it without rounding."""

from __future__ import annotations

from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import filled
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.forms.equation import Split


class Levels:
    """The Functions of a ``split`` in a problem's space. All is collective."""

    def __init__(self, problem: DiscreteProblem) -> None:
        broken, self._whole = problem.V, fem.Function(problem.V)
        if problem.scheme.continuous:
            broken = fem.functionspace(problem.mesh, ("DG", problem.degree))
        self.split = Split(fem.Function(problem.sampler.space(0)), fem.Function(broken))

    def take(self, high: NDArray, low: NDArray | float) -> Split:
        """That of high + low at the owned unknowns. A cell's level is its first value of high."""
        nodes = self._whole.function_space.dofmap.list
        high, low = (filled(self._whole, each).x.array[nodes] for each in (high, low))
        level = high[:, :1]
        for function, values in zip(self.split, (level, (high - level) + low), strict=True):
            function.x.array[function.function_space.dofmap.list] = values
        return self.split
