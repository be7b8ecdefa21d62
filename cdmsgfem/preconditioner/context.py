"""What the preconditioner is given besides the matrix and the options."""

from __future__ import annotations

from dataclasses import dataclass, field

from cdmsgfem.preconditioner import database
from cdmsgfem.preconditioner.decomposition.geometry import Geometry, NeumannSource
from cdmsgfem.runtime.progress import Clock


@dataclass
class Context:
    """A bare matrix comes with no ``geometry`` and no ``neumann`` source.

    The inner solvers take the PETSc options under the ``prefix``. The fields of a block system
    start at the owned offsets ``blocks``.
    """

    clock: Clock = field(default_factory=Clock)
    geometry: Geometry | None = None
    neumann: NeumannSource | None = None
    prefix: str = "pc_msgfem_"
    blocks: tuple[int, ...] = ()

    def has_options(self, *inner: str) -> bool:
        """Whether PETSc's database holds options for one of these inner solvers."""
        return any(database.names(self.prefix + name) for name in inner)
