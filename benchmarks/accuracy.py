"""Solve drawn problems, and compare each answer and its estimated error with a direct solve.

python benchmarks/accuracy.py [--seeds 0 300] [--methods auto schur] [--unknowns 16000]
"""

from __future__ import annotations

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from drawn import Drawn, draw
from reference import COMM, Reference, assembled, fields

import cdmsgfem as cd
from cdmsgfem.runtime.parallel import destroying

METHODS = ("auto", "schur", "schwarz", "msgfem", "amg")
WITHIN, OVER_ROUNDING = 1e-5, 100


class Outcome(NamedTuple):
    """Errors over the range: the true one, the report's, and that of a refined direct solve."""

    error: float
    reported: float
    rounding: float

    @property
    def is_right(self) -> bool:
        return self.error <= max(WITHIN, OVER_ROUNDING * self.rounding)

    @property
    def is_underestimated(self) -> bool:
        return self.reported < self.error / 10 and self.error > OVER_ROUNDING * self.rounding


def reference_of(problem: Drawn) -> Reference:
    A, b = assembled(problem.a, problem.L, problem.bcs)
    with destroying(A):
        return Reference(A, b, fields(problem.a.arguments()[0].ufl_function_space()))


def solved(problem: Drawn, reference: Reference, method: str) -> Outcome:
    """The outcome of one method, or its ConvergenceError."""
    options = cd.Options(method=method)
    linear = cd.LinearProblem(problem.a, problem.L, bcs=problem.bcs, options=options)
    with destroying(linear), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rounding may have changed")
        linear.solve()
        return Outcome(reference.error(linear.x.array_r), linear.report.error, reference.rounding)


def summary(method: str, outcomes: list[Outcome], raised: int) -> str:
    errors = np.array([outcome.error for outcome in outcomes])
    # Where rounding costs the direct solve this little, it is no excuse.
    clean = errors[[OVER_ROUNDING * outcome.rounding < WITHIN for outcome in outcomes]]
    counts = (
        len(outcomes) + raised,
        np.count_nonzero(errors <= WITHIN),
        sum(outcome.is_right and outcome.error > WITHIN for outcome in outcomes),
        sum(not outcome.is_right for outcome in outcomes),
        raised,
        sum(outcome.is_underestimated for outcome in outcomes),
    )
    return f'| `"{method}"` | {" | ".join(map(str, counts))} | {clean.max(initial=0):.0e} |'


def say(text: str) -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 300), metavar=("FIRST", "COUNT"))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--unknowns", type=int, default=16_000)
    args = parser.parse_args()
    outcomes: dict[str, list[Outcome]] = {method: [] for method in args.methods}
    first, count = args.seeds
    for seed in range(first, first + count):
        problem = draw(seed, args.unknowns)
        try:
            reference = reference_of(problem)
        except ArithmeticError as error:
            say(f"{seed} ({problem.name}): {error}")
            count -= 1
            continue
        for method in args.methods:
            try:
                outcomes[method].append(outcome := solved(problem, reference, method))
            except cd.ConvergenceError as error:
                say(f"{seed} ({problem.name}), {method}: {str(error)[:100]}")
                continue
            if not outcome.is_right or outcome.is_underestimated:
                say(f"{seed} ({problem.name}), {method}: {outcome}")
    say(
        f"\n| Method | Problems | Within {WITHIN:g} | Else within {OVER_ROUNDING} times rounding "
        "| Wrong | Raised | Error underestimated tenfold | Worst error, rounding aside |"
    )
    say("|---" * 8 + "|")
    for method, found in outcomes.items():
        say(summary(method, found, count - len(found)))


if __name__ == "__main__":
    main()
