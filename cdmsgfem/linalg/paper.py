"""The paper's two uses of the preconditioner. Neither estimates an error."""

from __future__ import annotations

from cdmsgfem.linalg.attempt import Attempt
from cdmsgfem.linalg.gmres import NO_PROGRESS
from cdmsgfem.linalg.ksp_cycle import KspCycle


def reduce_preconditioned_residual(attempt: Attempt, ksp: KspCycle) -> str:
    """Iterate until the KSP's own norm has fallen by rtol, and return that reason. Collective."""
    residual, rtol = attempt.residual, attempt.rtol
    while attempt.reached > rtol:
        attempt.check_count()
        before, max_iterations = attempt.reached, attempt.max_iterations - attempt.count
        # The margin saves a third cycle where the KSP's estimate is a little off.
        reduction = rtol / before * (0.5 if attempt.count else 1.0)
        with attempt.watching() as monitor:
            x, count, content = ksp.run(
                attempt.system, attempt.r, reduction, max_iterations, monitor
            )
        attempt.record(count, content := content and not monitor.slow, reduction)
        x += attempt.x
        residual.impose(x)
        if residual.relative(r := residual.of(x)) < before:
            attempt.move_to(x, r)
        if content and attempt.reached < 1:
            break
        if attempt.reached > rtol and attempt.count < attempt.max_iterations:
            attempt.strengthen(needed=monitor.slow or not attempt.reached <= NO_PROGRESS * before)
    return f"preconditioned residual below {rtol:g}"


def step_once(attempt: Attempt) -> None:
    """One step of Richardson's iteration. Collective."""
    attempt.move_to(attempt.x + attempt.system.precondition(attempt.r, attempt.residual.fixed))
    attempt.history.append(attempt.reached)
    attempt.count = 1
