import structlog

from agent.runtime.clock import ClockWatch
from agent.runtime.health import Health
from plant.formats.times import MINUTE
from tests.support.agents import START, SetClock


class Stalling(SetClock):
    """The process is held up for a minute straight after it has read the time of day."""

    stalls = 0

    def now(self):
        time = self.time
        if self.stalls:
            self.stalls -= 1
            self.go_to(time + MINUTE)
        return time


def test_a_stall_between_reading_the_two_clocks_is_no_jump():
    clock = Stalling()
    watch = ClockWatch(clock, Health(structlog.wrap_logger(structlog.ReturnLogger())))
    clock.stalls = 1
    assert [watch.read(START, True) for _ in range(2)] == [(START + MINUTE, True)] * 2
