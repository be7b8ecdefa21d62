"""What a solve on the command line has to show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from cdmsgfem.results.budget import Budget
from cdmsgfem.results.probes import Probes
from cdmsgfem.results.solution import Solution


@dataclass(frozen=True)
class Frame:
    """The totals at one time of a run."""

    time: float
    range: tuple[float, float] | None
    integral: float
    budget: Budget | None

    def summary(self) -> dict[str, Any]:
        """The totals as plain data."""
        totals = {"time": self.time, "range": self.range, "integral": self.integral}
        return totals | ({"budget": self.budget.summary()} if self.budget else {})

    def columns(self) -> dict[str, float]:
        """By heading. A term of the budget is what it brought in, less what it took out."""
        row = {"t": self.time, "integral of u": self.integral}
        row |= zip(("min u", "max u"), self.range or (), strict=False)
        if self.budget:
            row |= {name: gain - loss for name, (gain, loss) in self.budget.rows.items()}
            row["imbalance"] = self.budget.imbalance
        return row


@dataclass(frozen=True)
class Outcome:
    """The solution, in time the last one, and what was asked of it."""

    solution: Solution
    probes: Probes | None
    budget: Budget | None
    frames: Sequence[Frame] = ()

    def summary(self) -> dict[str, Any]:
        """The fields of the report. With a time, probes or a budget, also those and u's range."""
        solution, probes = self.solution, self.probes
        more: dict[str, Any] = {} if solution.time is None else {"time": solution.time}
        if probes:
            more["probes"] = {
                "points": probes.points,
                "times": probes.times,
                "values": probes.values,
            }
        if self.budget:
            more["budget"] = self.budget.summary()
        if self.frames:
            more["frames"] = [frame.summary() for frame in self.frames]
        return asdict(solution.report) | (more and more | {"range": solution.range})

    def __str__(self) -> str:
        parts = (self.solution, self.probes, self._totals(), self.budget)
        return "\n\n".join(str(part) for part in parts if part)

    def _totals(self) -> str:
        rows = [frame.columns() for frame in self.frames]
        names = rows[-1] if rows else {}
        columns = [[name, *(f"{row[name]:.6g}" for row in rows)] for name in names]
        aligned = [
            [cell.rjust(width) for cell in c] for c in columns for width in [max(map(len, c))]
        ]
        return "\n".join(map("  ".join, zip(*aligned, strict=True)))
