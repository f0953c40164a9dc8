"""Publishing records from the audit log, in order, until the broker has confirmed each."""

import time
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import partial

from agent.mqtt.topics import Topics
from agent.runtime.health import Health
from agent.runtime.session import Answer, Session
from agent.storage import chain, marks
from agent.storage.database import Database

_RETRY_DENIED = 30.0
_SAVE_EVERY = 1.0
_ATTEMPTS = 5
"""A record that the broker drops so many times is taken to be denied."""


@dataclass
class _Lane:
    """The records that meet `condition`. How far they are confirmed is stored under `key`."""

    key: str
    condition: str
    confirmed: int
    sent: int = 0
    in_flight: deque[int] = field(default_factory=deque)
    drops: Counter[int] = field(default_factory=Counter)
    """How often the broker has dropped each record, until all that was sent is answered."""


class Outbox:
    """The log is the queue: all that is stored is how far it has been confirmed.

    Alerts have a lane of their own, so that they never wait behind a large fleet's decisions.
    Where the broker lacks some of what stands, because it denied a message or lost its store,
    each machine's latest messages are sent again.
    """

    def __init__(
        self, database: Database, session: Session, topics: Topics, health: Health, agent: str
    ) -> None:
        self._database = database
        self._session = session
        self._topic_of = {
            chain.DECISION: topics.recommendation,
            chain.ALERT: topics.alerts,
            chain.ORDER: topics.order,
        }
        self._plan_topic = topics.plan(agent)
        self._health = health
        self._lanes = [_Lane(key, sql, database.get(key) or 0) for key, sql in marks.LANES.items()]
        self._clears = database.get("resend") == marks.REPLACE_RETAINED
        self._resend_at = 0.0 if database.get("resend") else None
        self._resent_to: int | None = None
        self._saved, self._saved_at = self._state(), 0.0
        self._rewind()

    @property
    def confirmed(self) -> int:
        """The broker has every record up to this one."""
        return min(lane.confirmed for lane in self._lanes)

    @property
    def saved(self) -> int:
        """As `confirmed`, but as far as the database knows."""
        return min(self._saved[lane.key] for lane in self._lanes)

    def replace_retained(self) -> None:
        """The broker has what lost records said: send all that stands, and clear the rest."""
        self._resend_at, self._resent_to, self._clears = 0.0, None, True

    def reconnected(self, resumed: bool) -> None:
        self._rewind()
        if (any(lane.confirmed for lane in self._lanes) and not resumed) or self._owes_advice:
            self._resend_at, self._resent_to = 0.0, None

    def send(self, head: int) -> None:
        """Fill the window. `head` is the number of the last record."""
        for lane in self._lanes:
            if (room := self._session.room) > 0 and lane.sent < head:
                rows = self._database.execute(
                    "SELECT seq, kind, machine, body FROM records "
                    f"WHERE seq > ? AND {lane.condition} AND publish ORDER BY seq LIMIT ?",
                    (lane.sent, room),
                ).fetchall()
                for seq, kind, machine, body in rows:
                    for each, text in self._messages(kind, machine, body):
                        self._publish(each, machine, text, lane, seq)
                        lane.in_flight.append(seq)
                lane.sent = rows[-1][0] if len(rows) == room else head
            lane.confirmed = min(min(lane.in_flight, default=head + 1) - 1, lane.sent)
            if lane.confirmed >= head:
                lane.drops.clear()
        all_sent = all(lane.sent >= head for lane in self._lanes)
        if all_sent and (room := self._session.room) > 0 and self._owes_advice:
            self._resend(room)

    def save(self, at_once: bool = False) -> None:
        """Losing this to a crash only sends some records again."""
        state = self._state()
        if state != self._saved and (at_once or time.monotonic() - self._saved_at >= _SAVE_EVERY):
            with self._database.transaction():
                for key, value in state.items():
                    self._database.put(key, value)
            self._saved, self._saved_at = state, time.monotonic()

    def _messages(self, kind: str, machine: str, body: str) -> list[tuple[str, str]]:
        """A record's payloads, by their kind. An empty one clears a retained topic."""
        if kind != chain.RELEASE:
            return [(kind, body)]
        # The other lane is ahead, and may have sent the alerts of a new machine of that name.
        query = "SELECT alerts FROM machines JOIN watches ON machine = id WHERE name = ?"
        alerts = self._database.value(query, machine) or ""
        return [(chain.DECISION, ""), (chain.ORDER, ""), (chain.ALERT, alerts)]

    def _state(self) -> dict[str, int]:
        resend = marks.REPLACE_RETAINED if self._clears else int(self._owes_advice)
        return {lane.key: lane.confirmed for lane in self._lanes} | {"resend": resend}

    def _rewind(self) -> None:
        for lane in self._lanes:
            lane.sent = lane.confirmed
            lane.in_flight.clear()

    @property
    def _owes_advice(self) -> bool:
        return self._resend_at is not None or self._resent_to is not None

    def _resend(self, room: int) -> None:
        if self._resent_to is None:
            if time.monotonic() < (self._resend_at or 0):
                return
            self._resend_at, self._resent_to = None, 0
            if (plan := chain.latest_plan(self._database)) is not None:
                self._publish(chain.PLAN, "", plan.body)
                return
        rows = self._database.execute(
            "SELECT id, name, records.body, alerts, orders.body FROM machines "
            "LEFT JOIN orders ON orders.machine = name "
            "LEFT JOIN records ON seq = last AND kind = 'decision' "
            "LEFT JOIN watches ON watches.machine = id "
            "WHERE id > ? AND grp IS NOT NULL ORDER BY id LIMIT ?",
            (self._resent_to, room),
        ).fetchall()
        for self._resent_to, machine, *bodies in rows:
            for kind, body in zip(self._topic_of, bodies, strict=True):
                if body is not None or self._clears:
                    self._publish(kind, machine, body or "")
        if not rows and self._session.settled:
            self._resent_to = None
            if self._resend_at is None:
                self._clears = False
                self._health.clear("publish_denied")

    def _publish(
        self, kind: str, machine: str, body: str, lane: _Lane | None = None, seq: int = 0
    ) -> None:
        topic = self._plan_topic if kind == chain.PLAN else self._topic_of[kind](machine)
        self._session.publish(topic, body, True, partial(self._answered, topic, lane, seq))

    def _answered(self, topic: str, lane: _Lane | None, seq: int, answer: Answer) -> None:
        if lane is not None:
            lane.in_flight.remove(seq)
            if answer is Answer.DROPPED and self._goes_again(lane, seq):
                return
        accepted = answer is Answer.ACCEPTED
        if not accepted and self._resend_at is None:
            self._resend_at = time.monotonic() + _RETRY_DENIED
        if not accepted and "publish_denied" not in self._health.problems:
            detail = f"the broker denied publishing to {topic}; check its ACL and limits"
            self._health.report("publish_denied", detail)

    @staticmethod
    def _goes_again(lane: _Lane, seq: int) -> bool:
        """All that followed a dropped record goes again too, so that the newest stays retained."""
        lane.drops[seq] += 1
        if lane.drops[seq] >= _ATTEMPTS:
            return False
        lane.sent = min(lane.sent, seq - 1)
        return True
