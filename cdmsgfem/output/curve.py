"""Sample a function on a 1D mesh for a line plot. Ranks exchange samples, and never cells."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.output.nodal import at_nodes, degree_of, magnitudes
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import anywhere

INSET = 1e-9  # from a cell's ends, so that the two sides of a jump sort in order


def sample_curve(function: fem.Function, columns: int) -> np.ndarray:
    """Rows of (x, value) in order, with NaN where the mesh has gaps. Collective.

    Every cell is sampled, and each column of the picture keeps its extremes, so that neither a
    thin layer nor an oscillation is lost between samples.
    """
    mesh = function.function_space.mesh
    comm, points = mesh.comm, mesh.geometry.x
    if anywhere(comm, np.any(points[:, 1:] != 0)):
        raise InputError("A 1D mesh can be plotted only along the x-axis: save it for ParaView.")
    nodes = points[cell_nodes(mesh)[: mesh.topology.index_map(1).size_local], 0]
    low = min(comm.allgather(nodes.min(initial=np.inf)))
    step = (max(comm.allgather(nodes.max(initial=-np.inf))) - low) / columns

    counts = np.ceil(2 * np.ptp(nodes, axis=1) / step).astype(int) + degree_of(function) + 1
    cells = np.repeat(np.arange(len(nodes)), counts)
    along = (np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]) / (counts[cells] - 1)
    reference = along.clip(INSET, 1 - INSET)[:, None]
    samples = np.empty((0, 2))
    nodal = at_nodes(function, degree_of(function), continuous=False)
    if len(cells):
        x = np.sum(coordinate_element(mesh).tabulate(0, reference)[0, ..., 0] * nodes[cells], 1)
        samples = np.column_stack([x, magnitudes(nodal, cells, reference)])

    def extremes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = rows[np.isfinite(rows[:, 1])]
        column = ((rows[:, 0] - low) // step).clip(0, columns - 1)
        order = np.lexsort((rows[:, 1], column))
        filled, first, count = np.unique(column[order], return_index=True, return_counts=True)
        return rows[order[np.union1d(first, first + count - 1)]], filled

    samples, filled = extremes(np.vstack(comm.allgather(extremes(samples)[0])))
    gaps = low + step * (np.setdiff1d(np.arange(columns), filled) + 0.5)
    samples = np.vstack([samples, np.column_stack([gaps, np.full(len(gaps), np.nan)])])
    return samples[np.argsort(samples[:, 0])]
