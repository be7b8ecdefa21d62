"""What to tell a user whose solve has failed."""

from __future__ import annotations

from cdmsgfem.options import selected_method
from cdmsgfem.preconditioner.strategy.singularity import HOW_TO_DECLARE
from cdmsgfem.preconditioner.strategy.strategy import Strategy


def out_of_iterations(strategy: Strategy | None, count: int, state: str) -> str:
    return (
        f"No convergence in {count} iterations: {state}. Raise max_iterations, or "
        f"{_stronger(strategy)}."
    )


def stalled(strategy: Strategy | None, count: int, state: str) -> str:
    declared = strategy is None or strategy.is_singular
    return (
        f"The iteration stalled after {count} iterations: {state}. The problem may be "
        f"singular or unstable; if not, {_stronger(strategy)}."
    ) + f" {HOW_TO_DECLARE}" * (not declared)


def _stronger(strategy: Strategy | None) -> str:
    """How to get a stronger preconditioner, by a change that the options in use allow."""
    if strategy is None:
        return "leave pc_type out of petsc_options, to use the MS-GFEM preconditioner"
    options = strategy.options
    if options.drop_tolerance:
        return "lower drop_tolerance, or leave it out"
    if selected_method(options) == "auto":
        return "raise rtol"
    if selected_method(options) != "msgfem":
        return "use method='auto'"
    if options.coarse_space != "spectral":
        return "use coarse_space='spectral' or raise the overlap"
    if options.eigenvectors is not None:
        return "ask for more eigenvectors or raise the overlap"
    return "lower the threshold or raise the overlap"
