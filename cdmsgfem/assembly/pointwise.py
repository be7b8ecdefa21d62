"""UFL expressions of plain numbers, evaluated at many nodes by one call of C."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.compilation import compiled
from cdmsgfem.runtime.bindings import Bindings, require
from cdmsgfem.runtime.compiler import Build
from cdmsgfem.runtime.parallel import together

SOURCE = Path(__file__).with_name("pointwise.c")


class NodalPoints(NamedTuple):
    """The ``parameters`` of each point, in a row.

    Without ``start``, each node is one point. With it, the node k is the mean of the points from
    ``start[k]`` to ``start[k + 1]``, under their ``weights``.
    """

    parameters: NDArray
    start: NDArray | None = None
    weights: NDArray | None = None

    @property
    def nodes(self) -> int:
        return len(self.parameters) if self.start is None else len(self.start) - 1


class Pointwise:
    """Scalar expressions of one vector Constant, whose values are the array ``arguments``.

    Its first ``count`` entries are variables, which each call gives for each node. The parameters
    of the points follow, and the rest are the same everywhere. Construction is collective.
    """

    def __init__(self, mesh: Mesh, values: Sequence[Expr], arguments: NDArray, count: int) -> None:
        self.size, self._arguments, self._count = len(values), arguments, count
        origin = np.zeros((1, mesh.topology.dim))
        loops, (address,) = compiled(mesh.comm, (ufl.as_vector(list(values) or [0.0]), origin))
        words = np.empty(1, dtype=np.int64)
        loops.describe_expression(address, words)
        self._function = int(words[0])
        with together(mesh.comm):
            self.loops = _loops()

    def move_to(self, points: NodalPoints) -> None:
        """Evaluate at these points from now on."""
        parameters, start, _ = points
        require(self._count + parameters.shape[1] <= len(self._arguments), "fewer parameters")
        require(start is None or start[-1] == len(parameters), "the parameters of each point")
        self.nodes = points.nodes
        self.structure = self.loops.Expression(
            function=self._function,
            size=self.size,
            count=self._count,
            nodes=self.nodes,
            width=parameters.shape[1],
            arguments=self._arguments,
            work=np.empty(2 * max(self.size, 1)),
            **points._asdict(),
        )

    def checked(self, variables: NDArray) -> NDArray:
        """The array, which must have a row for each variable and a column for each node."""
        require(variables.shape == (self._count, self.nodes), "each variable at each node")
        return variables

    def __call__(self, variables: NDArray) -> NDArray:
        """A row for each expression, with its values at the nodes."""
        table = np.empty((self.size, self.nodes))
        self.loops.tabulate(self.structure, self.checked(variables), table)
        return table


def entries_of(part: Expr) -> list[Expr]:
    """The numbers that a scalar, a tensor or a condition consists of."""
    if isinstance(part, ufl.classes.Condition):
        return [ufl.conditional(part, 1.0, 0.0)]
    return [part[index] for index in np.ndindex(part.ufl_shape)] if part.ufl_shape else [part]


def shaped_like(part: Expr, entries: Iterator[Expr]) -> Expr:
    """The inverse of ``entries_of``, from the next of some other numbers."""
    if isinstance(part, ufl.classes.Condition):
        return ufl.gt(next(entries), 0.5)

    def nested(shape: tuple[int, ...]) -> Expr:
        return (
            ufl.as_tensor([nested(shape[1:]) for _ in range(shape[0])]) if shape else next(entries)
        )

    return nested(part.ufl_shape)


@cache
def _loops() -> Bindings:
    library = Build("pointwise", SOURCE.read_bytes(), SOURCE, ["-O2"]).load()
    return Bindings(library, SOURCE.read_text("utf-8"))
