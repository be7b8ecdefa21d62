"""Making amounts on a graph non-negative, by passing them between neighbours.

All nodes act at once in each round, so that the result does not depend on the ranks.
"""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.assembly.matrices import Pattern
from cdmsgfem.discrete.lumped import neighbours
from cdmsgfem.runtime.bindings import Bindings, indices
from cdmsgfem.runtime.compiler import Build
from cdmsgfem.runtime.parallel import destroying, together

SOURCE = Path(__file__).with_name("redistribution.c")
NEAR = 8  # rounds, after which a lack counts as having gone far, and may leave by an opening
MOST_ROUNDS = 2000


class Settled(NamedTuple):
    """The new ``room``, and what was ``drawn`` through the openings, by node.

    So much mass went ``far``, and so much is ``unplaced``.
    """

    room: NDArray
    drawn: NDArray
    far: float
    unplaced: float


class Redistribution:
    """On the nodes of a pattern. All is collective."""

    def __init__(self, pattern: Pattern, cleanup: ExitStack) -> None:
        self._comm, self._owned, graph = pattern.comm, pattern.owned, neighbours(pattern)
        with together(self._comm):
            library = Build("redistribution", SOURCE.read_bytes(), SOURCE, ["-O2"]).load()
        self._loops = Bindings(library, SOURCE.read_text("utf-8"))
        self._graph = self._loops.Graph(
            start=indices(graph.indptr), columns=indices(graph.indices), owned=self._owned
        )
        ghosts = pattern.ghosts.astype(PETSc.IntType)
        self._arrays = np.zeros((3, self._owned + len(ghosts)))
        self._vectors = [
            cleanup.enter_context(
                destroying(
                    PETSc.Vec().createGhostWithArray(
                        ghosts, row, (self._owned, None), comm=self._comm
                    )
                )
            )
            for row in self._arrays
        ]

    def settled(self, given: NDArray, is_open: NDArray, negligible: float) -> Settled:
        """Pass the lacks on until their sum is negligible; that rest is shared by all room."""
        (room, potential, change), owned = self._arrays, self._owned
        own, drawn, far = room[:owned], np.zeros(owned), 0.0
        own[:], potential[:owned], after = given, given.clip(0), np.empty(owned)
        openings = np.flatnonzero(is_open)
        has_openings = self._comm.allreduce(len(openings)) > 0
        for rounds in range(MOST_ROUNDS):
            if rounds >= NEAR:
                drawn[openings] -= np.minimum(own[openings], 0)
                own[openings] = np.maximum(own[openings], 0)
            lack, spare = self._totals(own)
            far = lack if rounds == NEAR - 1 else far
            if lack <= negligible or (lack > spare + negligible and not has_openings):
                break
            if rounds >= NEAR:
                most = self._comm.allreduce(-own.min(initial=0), op=MPI.MAX)
                potential[openings] = np.maximum(potential[openings], most)
            self._share(0)
            self._share(1)
            change[:] = 0
            self._loops.pass_lacks(self._graph, room, potential, change)
            self._share(2, backwards=True)
            own += change[:owned]
            self._loops.raise_potential(self._graph, room, potential, after)
            potential[:owned] = after
        lack, spare = self._totals(own)
        is_placed = lack <= negligible
        kept = max(1 - lack / spare, 0) if is_placed and spare else 1.0
        return Settled(kept * own.clip(0), drawn, far, 0.0 if is_placed else lack)

    def _totals(self, room: NDArray) -> tuple[float, float]:
        lack = -room[room < 0].sum()
        sums = np.array([lack, room.sum() + lack])
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[0], max(sums[1], 0.0)

    def _share(self, row: int, backwards: bool = False) -> None:
        if self._comm.size > 1:
            modes = (PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE) if backwards else ()
            self._vectors[row].ghostUpdate(*modes)
