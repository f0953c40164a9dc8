"""The time of day, and how far to trust it."""

import time

from agent.ledger.books import LONGEST_GAP
from agent.runtime.health import Health
from plant.formats.times import DAY, MINUTE, SECOND, format_time, wall_clock

LONGEST_DOUBT = 10 * MINUTE
"""After a jump forward no period closes for as long as the jump, or for this long at most."""
_JUMP = 2 * SECOND


class Clock:
    """Both times are microseconds. Tests put their own clock here."""

    def now(self) -> int:
        return wall_clock()

    def elapsed(self) -> int:
        """From any fixed moment; it never jumps."""
        return time.monotonic_ns() // 1000


class ClockWatch:
    """A closed period cannot be opened again, so none closes on a clock that looks wrong."""

    def __init__(self, clock: Clock, health: Health) -> None:
        self._clock = clock
        self._health = health
        now, elapsed = self._both()
        self._offset = self._trusted_offset = now - elapsed
        self._doubted_until = 0

    def _both(self) -> tuple[int, int]:
        """The two clocks at one moment: a stall between reading them would look like a jump."""
        while True:
            before, now, after = self._clock.elapsed(), self._clock.now(), self._clock.elapsed()
            if after - before < _JUMP // 4:
                return now, after

    def read(self, horizon: int, has_machines: bool) -> tuple[int, bool]:
        """The time, and whether it is trusted. If not, it is the latest that has surely passed."""
        now, elapsed = self._both()
        offset = now - elapsed
        if abs(offset - self._offset) > _JUMP:
            self._health.log.warning("the clock jumped", seconds=(offset - self._offset) // SECOND)
            self._doubted_until = elapsed + min(offset - self._trusted_offset, LONGEST_DOUBT)
        self._offset = offset
        surely = horizon
        if now < horizon - _JUMP:
            doubt = f"the clock is behind {format_time(horizon)}, which it has already passed"
        elif elapsed < self._doubted_until:
            doubt = "the clock jumped forward, and may yet jump back"
            surely = max(horizon, elapsed + self._trusted_offset)
        elif now > horizon + LONGEST_GAP and has_machines:
            doubt = (
                f"the clock is over {LONGEST_GAP // DAY} days past {format_time(horizon)}; "
                "set it, or if it is right, start with --restart-beliefs"
            )
        else:
            self._trusted_offset = offset
            self._health.clear("clock")
            return now, True
        self._health.report("clock", f"no period closes: {doubt}")
        return surely, False
