"""What a solve on the command line has to show."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from cdmsgfem.results.budget import Budget
from cdmsgfem.results.probes import Probes
from cdmsgfem.results.solution import Solution


@dataclass(frozen=True)
class Outcome:
    """The solution, in time the last one, and what was asked of it."""

    solution: Solution
    probes: Probes | None
    budget: Budget | None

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
        return asdict(solution.report) | (more and more | {"range": solution.range})

    def __str__(self) -> str:
        return "\n\n".join(str(part) for part in (self.solution, self.probes, self.budget) if part)
