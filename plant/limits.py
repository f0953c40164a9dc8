"""A sensor's limits, and what it takes to pass one."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

ALARM, TRIP, EXTREME = "alarm", "trip", "extreme"
"""An extreme limit stands in for the others: it lies far beyond every level that a model knows."""
IN_A_ROW = 3
PASSED = -1
_OF_THE_GAP, _OF_THE_LIMIT = 0.2, 0.05
"""The default dead band: a share of the way from alarm to trip, or of a limit that stands alone."""


class Limit(NamedTuple):
    """`sign` is 1 for a sensor that rises with trouble, and -1 for one that falls."""

    kind: str
    level: float
    sign: int
    dead_band: float
    in_a_row: int = IN_A_ROW

    def beyond(self, value: float) -> bool:
        """A reading on the limit has reached it, as one on a threshold has."""
        return self.sign * (value - self.level) >= 0

    def well_inside(self, value: float) -> bool:
        return self.sign * (self.level - value) > self.dead_band

    def step(self, value: float, run: int, enough: bool = False) -> int:
        """The run after one more reading, which with `enough` decides alone.

        From 0 up, a run counts the readings in a row beyond the limit. From PASSED down, the limit
        stands passed, and it counts those in a row that are well inside again.
        """
        needed = 1 if enough else self.in_a_row
        if run >= 0:
            return 0 if not self.beyond(value) else run + 1 if run + 1 < needed else PASSED
        return PASSED if not self.well_inside(value) else run - 1 if -run < needed else 0

    def follow(
        self, values: Iterable[float], run: int, enough: bool = False
    ) -> tuple[int | None, int]:
        """The index of the last reading that kept the limit passed, and the run after them all."""
        last = None
        for index, value in enumerate(values):
            if (run := self.step(value, run, enough)) == PASSED:
                last = index
        return last, run

    def passed_by(self, values: Sequence[float]) -> bool:
        """Whether one period's readings pass it. If they are too few for a run, all must."""
        return self.follow(values, 0)[0] is not None or all(map(self.beyond, values))


def stated_limits(
    alarm: float | None, trip: float | None, sign: int, dead_band: float | None, in_a_row: int
) -> tuple[Limit, ...]:
    limits = []
    for kind, level in ((ALARM, alarm), (TRIP, trip)):
        if level is not None:
            both = alarm is not None and trip is not None
            usual = _OF_THE_GAP * abs((trip or 0) - (alarm or 0)) if both else _own_band(level)
            band = usual if dead_band is None else dead_band
            limits.append(Limit(kind, level, sign, band, in_a_row))
    return tuple(limits)


def extreme_limit(level: float, sign: int, known: float, in_a_row: int) -> Limit:
    """Just past `level`. It clears well on the way back to the last `known` one."""
    band = _OF_THE_GAP * abs(level - known)
    return Limit(EXTREME, math.nextafter(level, sign * math.inf), sign, band, in_a_row)


def far_beyond(thresholds: Sequence[float], sign: int) -> float:
    """As far past the last threshold as the thresholds span, and at least 30% past it."""
    last = thresholds[-1] if sign > 0 else thresholds[0]
    span = thresholds[-1] - thresholds[0] or abs(last) or 1.0
    far = last + sign * max(span, 0.3 * abs(last))
    return max(far, last / 2) if sign < 0 < last else far


def _own_band(level: float) -> float:
    return _OF_THE_LIMIT * abs(level)
