"""When the monitor gives up on a sequence of residual norms."""

import pytest

from cdmsgfem.preconditioner.iteration.monitor import RateMonitor
from cdmsgfem.preconditioner.tuning import Allowance


@pytest.mark.parametrize(
    ("digits", "gives_up_at"),
    [
        (lambda k: 0.4 * k, None),
        (lambda k: min(k, 2) + 0.02 * k, 15),
        (lambda k: 0.001 * k + max(k - 18, 0) * 0.5, None),
        (lambda k: 0.001 * k, 40),
    ],
    ids=["fast", "slow", "plateau, then fast", "plateau for ever"],
)
def test_only_a_slow_iteration_is_given_up(digits, gives_up_at):
    monitor = RateMonitor(Allowance(15, 8, 4, plateau=25))
    for k in range(100):
        monitor.record(10.0 ** -digits(k))
        if monitor.gives_up(1e-8):
            break
    assert (k if monitor.slow else None) == gives_up_at
