"""Keep a mesh's communicator from being freed while an exception propagates.

A mesh frees its communicator when its last reference goes. MPI then calls back into mpi4py, which
fails if an exception is in flight, and leaves a lock taken for which all later calls wait. An
unnamed problem or solution that is dropped by an error would thus hang the program. So the C++
part of a mesh is kept here, and freed when another mesh is first used.
"""

from __future__ import annotations

import weakref
from typing import Any

from dolfinx.mesh import Mesh

_kept: dict[weakref.ref[Mesh], Any] = {}


def freed_safely(mesh: Mesh) -> Mesh:
    """The mesh, which now is freed only by a later call of this function."""
    for dropped in [reference for reference in _kept if reference() is None]:
        del _kept[dropped]
    _kept[weakref.ref(mesh)] = mesh._cpp_object
    return mesh
