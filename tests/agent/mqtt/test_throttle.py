import math

from hypothesis import given
from hypothesis import strategies as st

from agent.mqtt.throttle import Throttle


def sent(throttle, moments):
    """The time of each message of a publisher that always has more."""
    return [now for now in moments for _ in iter(lambda now=now: throttle.take(now), False)]


@given(st.integers(1, 300), st.lists(st.floats(0, 0.3) | st.just(5.0), max_size=40))
def test_no_second_holds_more_than_the_limit(limit, gaps):
    times = sent(Throttle(limit), [sum(gaps[:count]) for count in range(len(gaps))])
    assert all(later - time >= 1 for time, later in zip(times, times[limit:], strict=False))


def test_most_of_the_limit_is_used_by_a_loop_that_turns_ten_times_a_second():
    assert len(sent(Throttle(100), [turn / 10 for turn in range(100)])) >= 890


def test_the_rate_halves_once_for_each_burst_of_objections_and_comes_back():
    throttle, rates = Throttle(None), []
    assert throttle.allowance(0) == math.inf
    for now in (0, 1, 3, 6, 9, 12, 15, 18):
        throttle.slow_down(now)
        rates.append(throttle.rate)
    assert (rates, throttle.exhausted) == ([100, 100, 50, 25, 12.5, 6.25, 5, 5], True)
    assert throttle.allowance(18) == 0
    assert [throttle.allowance(18 + 300 * step) for step in range(1, 14)][-1] == math.inf
