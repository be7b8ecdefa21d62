"""What the monitor makes of a sequence of residual norms."""

import pytest

from cdmsgfem.linalg.monitor import RateMonitor


def stopped_at(monitor, digits):
    for k in range(300):
        monitor.record(10.0 ** -digits(k))
        if monitor.gives_up(1e-8):
            return k
    return None


def test_the_judge_hears_the_recent_pace_and_the_digits_to_come():
    heard = []
    monitor = RateMonitor(lambda *told: heard.append(told) or len(heard) == 10, further=3.0)
    assert stopped_at(monitor, lambda k: min(k, 2) + 0.1 * k) == 10
    assert heard[-1] == pytest.approx((10.0, 8 - 3 + 3))


def test_one_step_is_no_rate():
    assert stopped_at(RateMonitor(lambda pace, digits: True), lambda k: 0.1 * k) == 3


@pytest.mark.parametrize(("rate", "stop"), [(0.01, None), (1e-7, 200)])
def test_without_a_judge_only_a_stall_ends_the_cycle(rate, stop):
    assert stopped_at(RateMonitor(None), lambda k: rate * k) == stop
