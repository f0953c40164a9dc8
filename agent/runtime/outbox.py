"""Publishing decisions from the audit log, in order, until the broker has confirmed each."""

import time
from collections import deque
from functools import partial

from agent.mqtt.topics import Topics
from agent.runtime.health import Health
from agent.runtime.session import Session
from agent.storage.database import Database

_RETRY_DENIED = 30.0
_SAVE_EVERY = 1.0


class Outbox:
    """The log is the queue: all that is stored is how far it has been confirmed.

    Where the broker lacks some standing advice, because it denied a message or lost its store,
    each machine's latest decision is sent again.
    """

    def __init__(
        self, database: Database, session: Session, topics: Topics, health: Health
    ) -> None:
        self._database = database
        self._session = session
        self._topics = topics
        self._health = health
        self._saved = (database.get("published") or 0, database.get("resend") or 0)
        self.confirmed: int = self._saved[0]
        self._sent = self.confirmed
        self._in_flight: deque[int] = deque()
        self._resend_at = 0.0 if self._saved[1] else None
        self._resent_to: int | None = None
        self._saved_at = 0.0

    def reconnected(self, resumed: bool) -> None:
        self._sent = self.confirmed
        self._in_flight.clear()
        if (self.confirmed and not resumed) or self._owes_advice:
            self._resend_at, self._resent_to = 0.0, None

    def send(self, head: int) -> None:
        """Fill the window. `head` is the number of the last record."""
        room = self._session.room
        if room > 0 and self._sent < head:
            rows = self._database.execute(
                "SELECT seq, machine, body FROM records WHERE seq > ? AND publish "
                "ORDER BY seq LIMIT ?",
                (self._sent, room),
            ).fetchall()
            for seq, machine, body in rows:
                self._publish(machine, body, seq)
                self._in_flight.append(seq)
            self._sent = rows[-1][0] if len(rows) == room else head
        elif room > 0 and self._owes_advice:
            self._resend(room)
        self.confirmed = self._in_flight[0] - 1 if self._in_flight else self._sent

    def save(self, at_once: bool = False) -> None:
        """Losing this to a crash only sends some decisions again."""
        state = (self.confirmed, int(self._owes_advice))
        if state != self._saved and (at_once or time.monotonic() - self._saved_at >= _SAVE_EVERY):
            with self._database.transaction():
                self._database.put("published", state[0])
                self._database.put("resend", state[1])
            self._saved, self._saved_at = state, time.monotonic()

    @property
    def _owes_advice(self) -> bool:
        return self._resend_at is not None or self._resent_to is not None

    def _resend(self, room: int) -> None:
        if self._resent_to is None:
            if time.monotonic() < (self._resend_at or 0):
                return
            self._resend_at, self._resent_to = None, 0
        rows = self._database.execute(
            "SELECT id, name, body FROM machines JOIN records ON seq = last "
            "WHERE id > ? AND grp IS NOT NULL AND kind = 'decision' ORDER BY id LIMIT ?",
            (self._resent_to, room),
        ).fetchall()
        for self._resent_to, machine, body in rows:
            self._publish(machine, body, None)
        if not rows and self._session.settled:
            self._resent_to = None
            if self._resend_at is None:
                self._health.clear("publish_denied")

    def _publish(self, machine: str, body: str, seq: int | None) -> None:
        topic = self._topics.recommendation(machine)
        self._session.publish(topic, body, True, partial(self._answered, topic, seq))

    def _answered(self, topic: str, seq: int | None, accepted: bool) -> None:
        if seq is not None:
            self._in_flight.remove(seq)
        if not accepted and self._resend_at is None:
            self._resend_at = time.monotonic() + _RETRY_DENIED
        if not accepted and "publish_denied" not in self._health.problems:
            detail = f"the broker denied publishing to {topic}; check its ACL and limits"
            self._health.report("publish_denied", detail)
