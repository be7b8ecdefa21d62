"""DOLFINx's vectors, which unlike PETSc's need no collective destruction."""

from __future__ import annotations

import numpy as np
from dolfinx import fem, la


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


def filled(function: fem.Function, owned: np.ndarray) -> fem.Function:
    """The function, with these values at its owned unknowns and its ghosts to match. Collective."""
    owned_part(function.x)[:] = owned
    function.x.scatter_forward()
    return function
