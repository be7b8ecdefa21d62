"""What a solve did."""

from __future__ import annotations

import html
from dataclasses import dataclass, field


@dataclass(frozen=True)
class MeshRecord:
    """One mesh of a refinement: its size, the goal's value on it, and that value's error."""

    cells: int
    unknowns: int
    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.cells:>10,} {self.unknowns:>11,} {self.value:>13.7g} {self.error:>+9.1e}"


@dataclass(frozen=True)
class Report:
    """The outcome of one solve, equal on all ranks. It prints, and displays, as a table.

    Attributes:
        converged: Whether the residual and the error are as small as was asked.
        iterations: Those of all methods together.
        residual: The true ‖ℓ − Bx‖ / ‖ℓ‖ of Bx = ℓ, with strongly fixed unknowns eliminated.
        history: The relative norm that the iteration watched: 1, then one for each iteration.
        unknowns, subdomains, coarse_dimension, ranks: Their numbers, on all ranks together.
        setup_seconds, solve_seconds: Of the preconditioner's set-up, and of the iteration.
        timings: The seconds of each phase.
        method: The preconditioners, in the order of use.
        reason: Why the solve ended.
        error: The estimated largest error of a species' unknowns over that species' range. It
            includes rounding, and not the discretisation. It is None where it was not estimated.
        meshes: Under a goal, a record for each mesh, with its ``cells``, its ``unknowns``, the
            goal's ``value``, and the estimate of the exact value less that one as its ``error``.
            All else is of the last mesh.
    """

    converged: bool
    iterations: int
    residual: float
    history: tuple[float, ...] = field(repr=False)
    unknowns: int
    subdomains: int
    coarse_dimension: int
    setup_seconds: float
    solve_seconds: float
    timings: dict[str, float]
    method: str = ""
    reason: str = ""
    ranks: int = 1
    error: float | None = None
    meshes: tuple[MeshRecord, ...] = ()

    def rows(self) -> list[tuple[str, str]]:
        """The labels and values of the table.

        Returns:
            A pair of texts for each row.
        """
        return [
            ("converged", f"{'yes' if self.converged else 'NO'}: {self.reason}"),
            ("method", self.method),
            ("iterations", f"{self.iterations}"),
            ("true residual", f"{self.residual:.2e}"),
            ("error", "not estimated" if self.error is None else f"{self.error:.1e} of the range"),
            ("unknowns", f"{self.unknowns:,}"),
            ("ranks", f"{self.ranks}"),
            ("subdomains", f"{self.subdomains:,}"),
            ("coarse dimension", f"{self.coarse_dimension:,}"),
            ("set-up", f"{self.setup_seconds:.2f} s"),
            ("solve", f"{self.solve_seconds:.2f} s"),
            *([("by phase", "")] if self.timings else []),
            *((f"  {phase}", f"{seconds:.2f} s") for phase, seconds in self.timings.items()),
            *(
                [("meshes", "     cells    unknowns          goal     error")]
                if self.meshes
                else []
            ),
            *((f"  {k}", str(record)) for k, record in enumerate(self.meshes, start=1)),
        ]

    def __str__(self) -> str:
        return text_table(self.rows())

    def _repr_html_(self) -> str:
        return html_table(self.rows())


def text_table(rows: list[tuple[str, str]]) -> str:
    """Labels and values in two aligned columns."""
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {value}".rstrip() for label, value in rows)


def html_table(rows: list[tuple[str, str]]) -> str:
    """Labels and values as a table for a notebook."""
    style = "text-align:left;white-space:pre-wrap;padding-right:1em"
    body = "".join(
        f'<tr><th style="{style}">{html.escape(label)}</th>'
        # A value may hold columns that blanks align.
        f'<td style="{style};font-family:monospace">{html.escape(value)}</td></tr>'
        for label, value in rows
    )
    return f"<table>{body}</table>"
