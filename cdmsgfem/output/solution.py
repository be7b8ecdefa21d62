"""The result of a solve."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from cdmsgfem.output import files, plots
from cdmsgfem.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Solution:
    """The field ``u``, and the ``report`` of the solve that found it, as which it displays."""

    u: fem.Function
    report: Report

    def save(self, path: str | PathLike[str]) -> None:
        """Write ``u`` for ParaView, as ``.pvd``, ``.vtu``, ``.bp`` or ``.xdmf``. Collective."""
        files.save(self.u, path)

    def plot(self, path: str | PathLike[str] | None = None, **style: Any) -> Figure | None:
        """Draw ``u``, in 3D on slices. Collective; the first rank gets the figure."""
        return plots.plot(self.u, path, **style)

    def __repr__(self) -> str:
        return str(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()
