"""The mass budget: where u comes from, and where it goes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.boundary import Boundary
from cdmsgfem.report import html_table, text_table
from cdmsgfem.results.terms import BudgetTerms


@dataclass(frozen=True, repr=False)
class Budget:
    """What each term brings in and takes out. It prints, and displays, as a table.

    Attributes:
        rows: Maps a term to these two amounts, neither negative. What is stored counts as taken
            out.
        imbalance: The size of their sum over the largest of them, or 0 if all are mere rounding.
        cumulative: Whether the amounts are totals since the start of a run, and not rates.
    """

    rows: dict[str, tuple[float, float]]
    imbalance: float
    cumulative: bool

    def summary(self) -> dict[str, Any]:
        """The budget as plain data.

        Returns:
            A dictionary that ``json`` can write.
        """
        terms = {name: {"in": gain, "out": loss} for name, (gain, loss) in self.rows.items()}
        return {"terms": terms, "imbalance": self.imbalance, "cumulative": self.cumulative}

    def __repr__(self) -> str:
        return text_table(self._table())

    def _repr_html_(self) -> str:
        return html_table(self._table())

    def _table(self) -> list[tuple[str, str]]:
        gains, losses = map(sum, zip(*self.rows.values(), strict=True))
        return [
            (
                "since the start" if self.cumulative else "rates",
                f"{'in':>13}{'out':>14}{'net':>14}",
            ),
            *(
                (name, f"{gain:13.6g} {loss:13.6g} {gain - loss:13.6g}")
                for name, (gain, loss) in (*self.rows.items(), ("total", (gains, losses)))
            ),
            ("imbalance", f"{self.imbalance:13.1e}"),
        ]


def budget_of(losses: NDArray, terms: BudgetTerms, noise: float, cumulative: bool) -> Budget:
    """Sum the losses. Amounts up to ``noise`` count as vanishing. Collective."""
    data, comm = terms.problem.data, terms.problem.mesh.comm
    rows, faces = terms.split(losses, in_time=cumulative)
    divergence = comm.allreduce(rows.pop("divergence").sum())
    if data.advective:  # only its sum has a meaning in every scheme
        rows["u div b"] = np.array([divergence] if comm.rank == 0 else [])
    rows |= {name: faces[chosen] for name, chosen in _sides(data.boundary).items()}
    amounts = comm.allreduce(
        np.array([(np.abs(x[x < 0]).sum(), x[x > 0].sum()) for x in rows.values()])
    )
    gains, taken = amounts.sum(axis=0)
    imbalance = 0.0 if amounts.max() <= noise else abs(gains - taken) / amounts.max()
    sums = {name: (gain, loss) for name, (gain, loss) in zip(rows, amounts.tolist(), strict=True)}
    return Budget(sums, float(imbalance), cumulative)


def row_sizes(terms: BudgetTerms, losses: NDArray) -> NDArray:
    """The larger amount of each row. Collective."""
    return sizes_of(budget_of(losses, terms, 0.0, cumulative=False))


def sizes_of(budget: Budget) -> NDArray:
    """The same, of a budget that has been summed."""
    return np.max(list(budget.rows.values()), axis=1)


def _sides(boundary: Boundary) -> dict[str, NDArray]:
    """Disjoint masks of the boundary's facets. Of two groups, the smaller has a shared face."""
    domain, comm = boundary.domain, boundary.sampler.comm
    names = {tag: name for name, tag in domain.boundaries.items()}
    groups = [
        (f"boundary {names.get(tag, tag)}", np.isin(boundary.facets, domain.facets(tag)))
        for tag in domain.boundary_tags
    ]
    sizes = comm.allreduce(np.array([chosen.sum() for _, chosen in groups]))
    order = list(np.argsort(sizes, kind="stable"))
    for part in boundary.all_parts:
        repeated = any(name == f"boundary {part.name}" for name, _ in groups)
        order.append(len(groups))
        groups.append(
            (f"boundary {part.name}" + f" {part.tag}" * repeated, boundary.marks == part.tag)
        )
    order.append(len(groups))
    groups.append(("other boundary", np.ones(len(boundary.facets), dtype=bool)))

    owner = np.zeros(len(boundary.facets), dtype=int)
    for k in reversed(order):
        owner[groups[k][1]] = k
    counts = comm.allreduce(np.bincount(owner, minlength=len(groups)))
    return {name: owner == k for k, (name, _) in enumerate(groups) if counts[k]}
