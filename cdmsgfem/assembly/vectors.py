"""DOLFINx's vectors, which unlike PETSc's need no collective destruction."""

from __future__ import annotations

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from scipy.linalg.blas import daxpy


def assembled(form: fem.Form) -> la.Vector:
    """The form's vector, complete also in its ghosts. Collective."""
    return summed(fem.assemble_vector(form))


def summed(vector: la.Vector) -> la.Vector:
    """The vector, with each entry the sum over the ranks that hold it. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector


def owned_part(vector: la.Vector) -> np.ndarray:
    """A view of the entries that this rank owns."""
    return vector.array[: vector.index_map.size_local * vector.block_size]


def filled(function: fem.Function, owned: np.ndarray | float) -> fem.Function:
    """The function, with these values at its owned unknowns and its ghosts to match. Collective."""
    owned_part(function.x)[:] = owned
    function.x.scatter_forward()
    return function


def add_multiples(total: np.ndarray, terms: Iterable[tuple[float, np.ndarray]]) -> np.ndarray:
    """total += Σ w v, with no temporary array."""
    for weight, values in terms if len(total) else ():
        daxpy(values, total, a=weight)
    return total


def extremes(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value on all ranks, or ±∞ if one is NaN. Collective."""
    least, most = extremes_by_row(comm, values.reshape(1, -1))
    return float(least[0]), float(most[0])


def extremes_by_row(comm: MPI.Comm, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for each row. Collective."""
    ends = np.array([-rows.min(axis=1, initial=np.inf), rows.max(axis=1, initial=-np.inf)])
    _maximise(comm, ends)
    return -ends[0], ends[1]


def largest_by_row(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The maximum norm of each row over all ranks, or ∞ if it has a NaN. Collective."""
    return _maximise(comm, np.abs(rows).max(axis=1, initial=0.0))


def _maximise(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    np.fmin(values, np.inf, out=values)
    comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return values


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The maximum norm over all ranks. Collective."""
    least, most = extremes(comm, values)
    return max(-least, most, 0.0)
