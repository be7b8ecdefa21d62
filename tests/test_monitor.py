"""When the monitor gives up on a sequence of residual norms."""

import pytest

from cdmsgfem.preconditioner.strategy.monitor import RateMonitor
from cdmsgfem.preconditioner.tuning import Allowance


class Playback:
    """Stands in for a KSP that wants eight digits."""

    def addConvergenceTest(self, test, prepend):
        self.test = test

    def getTolerances(self):
        return 1e-8, 0.0, 1e10, 1000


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
    ksp = Playback()
    monitor = RateMonitor(ksp)
    monitor.start(Allowance(15, 8, 4, plateau=25))
    stops = (k for k in range(100) if ksp.test(ksp, k, 10.0 ** -digits(k)))
    assert next(stops, None) == gives_up_at
