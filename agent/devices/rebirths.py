"""The order of a Sparkplug node's messages, and when to ask it for a rebirth."""

from collections.abc import Callable
from dataclasses import dataclass, field

from plant.formats.times import HOUR, MINUTE, SECOND

REORDER_TIMEOUT = 2 * SECOND
"""A message that has been overtaken gets so long to arrive before it counts as lost."""
REBIRTH_INTERVAL = 30 * SECOND
"""The pause after a first request. It doubles with each further one."""
MOST_REQUESTS = 5
"""For one kind of trouble, until the node has been free of it for an hour."""
_STRAGGLING = MINUTE
_NUMBERS = 256
_LARGEST_STEP = 16
"""No message overtakes so many others, so a count that leaps further may have begun anew."""

THIS_LIFE, EARLIER_LIFE, RESTARTED = range(3)

Metric = int | tuple[str | None, str]
"""An alias, or a device and a name."""


@dataclass
class Order:
    """The sequence numbers of one life of a node, from its birth on.

    `missing` has, for each number that was skipped, when that was noticed. `seen` has the checksum
    of the message that last bore each number. `born` and `newest` are by the node's own clock.
    """

    last: int | None = None
    born: int = 0
    newest: int = 0
    missing: dict[int, int] = field(default_factory=dict)
    awaited: set[int] = field(default_factory=set)
    seen: dict[int, int] = field(default_factory=dict)

    def take(self, number: int, time: int, checksum: int, now: int) -> int:
        """Which life a message is of. A count that leaps, or falls back, may be of a new one."""
        number %= _NUMBERS
        if self.last is None:
            self.last, self.born = (number - 1) % _NUMBERS, time if number == 0 else 0
        step = (number - self.last) % _NUMBERS
        is_older = 0 < self.newest - time <= _STRAGGLING
        if is_older and time < self.born and step != 1:
            return EARLIER_LIFE
        noticed = self.missing.pop(number, None)
        self.awaited.discard(number)
        if step > _NUMBERS // 2:
            is_awaited = noticed is not None and now - noticed <= _STRAGGLING
            if not (is_awaited or is_older or self.seen.get(number) == checksum):
                return RESTARTED
        elif step > _LARGEST_STEP:
            return RESTARTED
        else:
            skipped = {(self.last + ahead) % _NUMBERS: now for ahead in range(1, step)}
            self.missing |= skipped
            self.awaited |= skipped.keys()
            self.last, self.newest = number, time
        self.seen[number] = checksum
        return THIS_LIFE

    @property
    def is_waiting(self) -> bool:
        return bool(self.awaited)

    def lost(self, now: int) -> set[int]:
        """The numbers that have been waited for in vain since the last call."""
        lost = {each for each in self.awaited if abs(now - self.missing[each]) >= REORDER_TIMEOUT}
        self.awaited -= lost
        return lost


@dataclass
class _Trouble:
    requests: int = 0
    last_seen: int = 0


@dataclass
class Rebirths:
    """A rebirth costs the plant's node work, so none is asked for again and again in vain.

    `unreadable` has the devices whose last birth could not be read, with None for the node's own.
    `wanted` is a metric that was asked for, and that no birth has explained since.
    """

    unreadable: set[str | None] = field(default_factory=set)
    wanted: Metric | None = None
    _gaps: _Trouble = field(default_factory=_Trouble)
    _unknowns: _Trouble = field(default_factory=_Trouble)
    _asked: int | None = None

    def born(self, device: str | None, knows: Callable[[Metric], bool]) -> None:
        self.unreadable.discard(device)
        if self.wanted is not None and knows(self.wanted):
            self.wanted = None

    def after_gap(self, now: int) -> bool:
        """Whether to ask, now that a message has been lost."""
        return not self.unreadable and self._ask(self._gaps, now, may_recover=True)

    def after_unknown(self, metric: Metric, device: str | None, now: int) -> bool:
        """Whether to ask, now that a metric has come which no birth explains."""
        if device in self.unreadable or not self._ask(self._unknowns, now, self.wanted is None):
            return False
        self.wanted = metric
        return True

    def why_not(self, device: str | None) -> str:
        """The end of a sentence on an unknown metric, if no rebirth will be asked for."""
        if device in self.unreadable:
            return "; its birth was set aside, so no rebirth is asked for"
        if self._unknowns.requests >= MOST_REQUESTS:
            return f"; it was asked for a rebirth {MOST_REQUESTS} times, and is asked no more"
        return ""

    def _ask(self, trouble: _Trouble, now: int, may_recover: bool) -> bool:
        if may_recover and abs(now - trouble.last_seen) >= HOUR:
            trouble.requests = 0
        # Unknown metrics go on until a birth comes, so their hour runs from the last request.
        if trouble is self._gaps or trouble.requests < MOST_REQUESTS:
            trouble.last_seen = now
        pause = REBIRTH_INTERVAL << max(trouble.requests - 1, 0)
        if trouble.requests >= MOST_REQUESTS or (
            self._asked is not None and abs(now - self._asked) < pause
        ):
            return False
        trouble.requests, self._asked = trouble.requests + 1, now
        return True
