"""Getting one target's notices to it: the rate limit, the attempts and the pauses between them."""

import threading
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from agent.core.fleet import matcher
from agent.notify.messages import Message, Receipt, Writer, urgency
from agent.notify.news import Change, Notice
from agent.notify.spool import Owed
from agent.targets import Target
from plant.formats.times import HOUR, MINUTE, SECOND
from plant.limits import TRIP

BURST = 3
"""So many messages may go at once after a quiet time. Then they are spread evenly over the hour."""
MOST_LISTED = 500
"""So many of the most urgent notices are kept whole. The others are counted."""
FIRST_RETRY, LONGEST_RETRY = 5 * SECOND, 10 * MINUTE
HANGS_AFTER = MINUTE


class Allowance(NamedTuple):
    """`burst` messages at once, and then one in each `spacing`. It is used up until `paid_to`."""

    burst: int
    spacing: int

    def allows(self, paid_to: int, now: int) -> bool:
        return paid_to <= now + (self.burst - 1) * self.spacing

    def charged(self, paid_to: int, now: int) -> int:
        return max(paid_to, now) + self.spacing

    def capped(self, paid_to: int, now: int) -> int:
        """The clock may have gone back."""
        return min(paid_to, now + self.burst * self.spacing)


TRIPS = Allowance(10, MINUTE)
"""Messages with a trip have this beside the rate limit, so that no other news can hold one up."""


class Sends(Protocol):
    room: int

    def send(self, message: Message) -> Receipt: ...


@dataclass
class _Attempt:
    """`keys` and `unlisted` say what its message covers. `is_extra` charges it to TRIPS."""

    keys: set[str]
    unlisted: Counter[str]
    is_extra: bool
    began: int
    thread: threading.Thread
    receipts: list[Receipt]


class Courier:
    """A message carries all that waits, so a limit or an outage makes a digest and never a queue.

    Each attempt has a daemon thread, which a server that hangs may keep for as long as it likes.
    `changed` says that what is `owed` has to be saved.
    """

    def __init__(self, target: Target, sender: Sends, owed: Owed) -> None:
        self.owed, self.changed = owed, False
        self._attempt: _Attempt | None = None
        self._counts = {"sent": 0, "failures": 0}
        self.failure: str | None = None
        self.take_up(target, sender)

    def take_up(self, target: Target, sender: Sends) -> None:
        """New settings are tried at once, also in place of an attempt that hangs."""
        self.target, self._sender, self._machines = target, sender, matcher(target.machines)
        self._limit = Allowance(BURST, HOUR // target.per_hour)
        self._failed_at, self._pause, self._has_untried_trip = 0, 0, False
        if self.failure is not None:
            self._attempt = self.failure = None

    @property
    def status(self) -> dict[str, Any]:
        return {"failing": self.failure is not None, "waiting": self.owed.count} | self._counts

    def hear(self, change: Change) -> None:
        notice, waiting = change.notice, self.owed.waiting
        if (earlier := waiting.get(notice.key)) is not None:
            self.changed = True
            if change.is_answered:
                del waiting[notice.key]
            else:
                waiting[notice.key] = notice._replace(body=earlier.body | notice.body)
        elif change.is_news and not change.is_answered:
            wanted = notice.event in self.target.events or notice.kind in self.target.events
            if wanted and self._machines.match(notice.body["machine"]):
                self.add(notice)

    def add(self, notice: Notice) -> None:
        self.owed.waiting[notice.key], self.changed = notice, True
        self._has_untried_trip |= notice.kind == TRIP
        if len(self.owed.waiting) > 3 * MOST_LISTED:
            self.trim()

    def trim(self) -> None:
        owed, going = self.owed, self._attempt.keys if self._attempt else set()
        others = [notice for key, notice in owed.waiting.items() if key not in going]
        for notice in sorted(others, key=urgency)[MOST_LISTED:]:
            del owed.waiting[notice.key]
            owed.unlisted[notice.kind] = owed.unlisted.get(notice.kind, 0) + 1

    def start(self, writer: Writer, now: int, elapsed: int) -> None:
        """Send what waits, if the rate limit and the pause after a failure allow it."""
        owed = self.owed
        owed.paid_to = self._limit.capped(owed.paid_to, now)
        owed.trips_paid_to = TRIPS.capped(owed.trips_paid_to, now)
        if self._attempt is not None:
            return
        if not owed.count:
            if self._pause:  # all that failed to go has been answered meanwhile
                self.failure, self._pause = None, 0
            return
        is_extra = owed.has_trip and TRIPS.allows(owed.trips_paid_to, now)
        if self._has_paused(elapsed) and (is_extra or self._limit.allows(owed.paid_to, now)):
            message = writer.message(list(owed.waiting.values()), owed.unlisted, self._sender.room)
            send, receipts = self._sender.send, list[Receipt]()
            thread = threading.Thread(target=lambda: receipts.append(send(message)), daemon=True)
            thread.start()
            covered = ({*owed.waiting}, Counter(owed.unlisted))
            self._attempt = _Attempt(*covered, is_extra, elapsed, thread, receipts)
            self._has_untried_trip = False

    def _has_paused(self, elapsed: int) -> bool:
        """A trip shortens the pause after a failure, as the server may be back."""
        longest = TRIPS.spacing if self.owed.has_trip else LONGEST_RETRY
        pause = min(self._pause, FIRST_RETRY if self._has_untried_trip else longest)
        return not pause or elapsed >= self._failed_at + pause

    def wait(self, seconds: float) -> None:
        if self._attempt is not None:
            self._attempt.thread.join(seconds)

    def finish(self, now: int, elapsed: int) -> int:
        """Take the result of an attempt, if there is one. Returns how many notices got through."""
        attempt, owed = self._attempt, self.owed
        if attempt is None:
            return 0
        if not attempt.receipts:
            if elapsed - attempt.began >= HANGS_AFTER:
                self.failure = "the server has kept it waiting for over a minute"
            return 0
        self._attempt, [(is_taken, fault)] = None, attempt.receipts
        self.failure = fault if is_taken else f"{fault}; they wait, and will be sent again"
        if not is_taken:
            self._counts["failures"] += 1
            self._failed_at = elapsed
            self._pause = min(2 * self._pause, LONGEST_RETRY) or FIRST_RETRY
            return 0
        self._counts["sent"] += 1
        self._pause, self.changed = 0, True
        owed.waiting = {key: n for key, n in owed.waiting.items() if key not in attempt.keys}
        owed.unlisted = dict(Counter(owed.unlisted) - attempt.unlisted)
        if attempt.is_extra:
            owed.trips_paid_to = TRIPS.charged(owed.trips_paid_to, now)
        else:
            owed.paid_to = self._limit.charged(owed.paid_to, now)
        return len(attempt.keys) + attempt.unlisted.total()
