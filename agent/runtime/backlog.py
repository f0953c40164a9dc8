"""Knowing that the broker's backlog is in, so that periods may close.

The agent publishes a marker to itself. Where a broker keeps one queue for each client, as Mosquitto
does, all that was queued has come by the time the marker comes back. MQTT promises neither that
order nor that the marker comes back at all, so two more things are watched:

- Some brokers replay stored messages beside live ones. So after a reconnection a marker counts
  only if it went out after a pause in the readings from the time away.
- Each marker is followed by a ping. If the broker keeps answering pings and has nothing else to
  send, its queue is empty and the markers are lost. From then on such a ping stands in for a
  marker. Answers are counted and not seconds, so a stall is never taken for silence.
"""

import math
import re
import secrets
import time
from collections.abc import Iterable

import orjson

from agent.runtime.health import Health
from agent.runtime.session import Session
from plant.formats.times import SECOND

_ROUND = 1.0
"""Seconds from the answer to one ping until the next, while a marker is hoped for."""
_IN_SILENCE = 3
"""Markers are given up after so many pings that were answered with no message before them."""
_IN_TRAFFIC = 60
"""Or after so many in any case, counted from the last reading for a period that waits."""
_RETRY_MARKERS = 30.0
_LONGEST_REPLAY = 600.0
"""Seconds for which old readings can hold periods open, unless the grace is longer."""
_USUAL_SETTLING = 30.0
_LONGEST_SETTLING = 3600.0
"""An agent with a grace of days must still decide if it is restarted every night."""
_OVERDUE = 10.0


class Backlog:
    """`grace` is the longest of the fleet, in seconds."""

    def __init__(self, session: Session, topic: str, health: Health, grace: float) -> None:
        self.topic = topic
        self._session = session
        self._health = health
        self._grace = grace
        self._pause = session.broker.backlog_pause / SECOND
        self._settled_at = self._marker_at = 0.0
        self._rounds = self._silent_rounds = 0
        self._waiting_since: float | None = None
        self.restart(range(0))

    def reconnected(self, missed: range) -> None:
        """After a broker's restart the devices need the grace to come back too."""
        now = time.monotonic()
        if now < self._settled_at:  # beginning again could put off every close for ever
            self._settled_at = max(self._settled_at, now + min(self._grace, _USUAL_SETTLING))
        else:
            self._settled_at = now + min(self._grace, _LONGEST_SETTLING)
        self.restart(missed)

    def restart(self, missed: range) -> None:
        """Forget what markers have shown. The broker may hold readings of the `missed` times."""
        self._missed, self._awaited = missed, range(0)
        self._replay_ends_by = time.monotonic() + max(self._grace, _LONGEST_REPLAY)
        self._token = secrets.token_hex(4)
        self._number = 0
        self._caught_up = self._silent = False
        self._ping, self._round_at = 0, 0.0
        self._hold(self._settled_at)

    def heard(self, times: Iterable[int]) -> None:
        """Messages have come. `times` are those of their readings, and are read only if needed."""
        self._silent = False
        now = time.monotonic()
        if self._missed and now < self._replay_ends_by:
            if any(each in self._missed for each in times):
                self._hold(max(self._settled_at, now + self._pause))
        elif (
            self._rounds
            and now - (self._waiting_since or 0) < _LONGEST_REPLAY
            and any(each in self._awaited for each in times)
        ):
            self._rounds = self._silent_rounds = 0

    def marker_returned(self, payload: bytes) -> None:
        match = re.fullmatch(rb'{"token":"(\w+)","number":(\d{1,18}),"sent":(\d{1,18})}', payload)
        if match is not None and match[1].decode() == self._token:
            self._caught_up = True
            self._rounds = self._silent_rounds = 0
            self._health.clear("marker")
            if int(match[2]) > self._void_to:
                self._returned = int(match[3])

    def caught_up(self, now: int) -> bool:
        """Whether a marker has come back on this connection, or markers were given up.

        It may be asked at any time, and sends markers until it is true. It waits for no grace.
        """
        if self._session.listening and not self._caught_up:
            self._ask(now, anew=False)
        return self._session.listening and self._caught_up

    def complete_until(self, now: int, due: int, open_from: int) -> int | None:
        """A time from `due` on up to which every message is in, or None if none is known yet.

        `open_from` is where the periods that have not closed begin.
        """
        if not self._session.listening:
            return None
        seconds = time.monotonic()
        if self._unmarked and seconds - self._marker_at >= _RETRY_MARKERS:
            self._send_marker(now)
        if now < due:
            return None
        self._awaited = range(open_from, due)
        if not due <= self._returned <= now and seconds >= self._held_until:
            self._ask(now, anew=not due <= self._asked <= now)
        if due <= self._returned <= now:
            self._missed, self._waiting_since = range(0), None
            self._health.clear("backlog")
            return self._returned
        if self._waiting_since is None:
            self._waiting_since = seconds
        if seconds - max(self._waiting_since, self._settled_at) > _OVERDUE:
            self._health.report("backlog", f"no period closes: {self._cause(seconds)}")
        return None

    def _cause(self, seconds: float) -> str:
        if seconds < self._held_until:
            return "the broker is still sending readings from the time that the agent was away"
        return "the marker has not come back, so the broker may have more messages queued"

    @property
    def _unmarked(self) -> bool:
        return "marker" in self._health.problems

    def _hold(self, until: float) -> None:
        """Only a marker or ping that goes out after this time will show anything."""
        self._held_until, self._void_to = until, self._number
        self._asked = self._returned = -1
        self._rounds = self._silent_rounds = 0

    def _ask(self, now: int, anew: bool) -> None:
        """A round is a ping and its answer. The first few have a marker, and then every tenth."""
        seconds, unmarked = time.monotonic(), self._unmarked
        if anew:
            self._rounds = self._silent_rounds = 0
            self._round_at = 0.0
        elif self._ping and self._session.has_answered(self._ping):
            self._rounds += 1
            self._silent_rounds += self._silent
            self._ping, self._round_at = 0, seconds + (0 if unmarked else _ROUND)
        if seconds < self._round_at:
            return
        if self._silent_rounds >= (1 if unmarked else _IN_SILENCE) or self._rounds >= _IN_TRAFFIC:
            self._caught_up, self._returned = True, self._asked
            self._health.report(
                "marker",
                "markers do not come back, so a period may close before its last readings are in; "
                f"let the agent publish and subscribe to {self.topic}",
            )
            return
        if not unmarked and (self._rounds < _IN_SILENCE or self._rounds % 10 == 0):
            self._send_marker(now)
        if seconds >= self._held_until:
            self._asked = now
        self._silent, self._ping, self._round_at = True, self._session.ping(), math.inf

    def _send_marker(self, now: int) -> None:
        self._number, self._marker_at = self._number + 1, time.monotonic()
        if self._marker_at < self._held_until:
            self._void_to = self._number
        marker = orjson.dumps({"token": self._token, "number": self._number, "sent": now})
        self._session.publish(self.topic, marker, False)
