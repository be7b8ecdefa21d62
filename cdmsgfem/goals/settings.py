"""The arguments of ``solve`` that hold on every mesh."""

from __future__ import annotations

from typing import NamedTuple

from cdmsgfem.solvers.linear import Controls


class Settings(NamedTuple):
    """Those of the scheme, and the ``controls`` of the linear solves."""

    scheme: str
    degree: int
    penalty: float
    controls: Controls
