"""Keeping to a broker's limit on messages a second. Times are monotonic seconds."""

import math

_FIRST_GUESS = 100.0
"""The rate to try when a broker objects and no limit is set. It is AWS IoT Core's."""
_SLOWEST = 5.0
_AS_GOOD_AS_NONE = 10_000.0
_ONE_OBJECTION = 2.0
"""Objections within so many seconds of each other are about the same burst."""
_RECOVERY = 300.0


class Throttle:
    """A token bucket that lets no more than `rate` messages through in any one second.

    The rate halves when the broker objects, and doubles again, up to `limit`, after each five
    minutes in which it did not.
    """

    def __init__(self, limit: int | None) -> None:
        self.rate = self._limit = float(limit or math.inf)
        self._tokens = 1.0
        self._filled_at = self._changed_at = -math.inf
        self.exhausted = False
        """The broker objected again at the slowest rate."""

    def allowance(self, now: float) -> float:
        """How many messages may go now."""
        if self.rate < self._limit and now - self._changed_at >= _RECOVERY:
            doubled = self.rate * 2 if self.rate < _AS_GOOD_AS_NONE else math.inf
            self.rate, self._changed_at = min(doubled, self._limit), now
            self.exhausted = False
        if self.rate == math.inf:
            return math.inf
        # A tenth of the rate may go in a burst, so the bucket fills with the other nine tenths.
        earned = (now - self._filled_at) * 0.9 * self.rate
        self._tokens, self._filled_at = min(self._tokens + earned, max(self.rate / 10, 1)), now
        return math.floor(self._tokens)

    def take(self, now: float) -> bool:
        """Count one message, if it may go now."""
        if (allowance := self.allowance(now)) < 1:
            return False
        self._tokens -= allowance != math.inf
        return True

    def slow_down(self, now: float) -> bool:
        """Take an objection. True if the rate fell."""
        if now - self._changed_at < _ONE_OBJECTION:
            return False
        before = self.rate
        self.rate = min(before, max(min(before / 2, _FIRST_GUESS), _SLOWEST))
        self._tokens, self._filled_at, self._changed_at = 0.0, now, now
        self.exhausted = self.rate == before
        return not self.exhausted
