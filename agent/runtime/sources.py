"""Noticing a source that has never delivered a reading.

A misspelt topic gives only silence, and so does one that Mosquitto's ACL leaves out.
"""

import json
from collections.abc import Sequence

from agent.devices.patterns import topic_filter, topic_regex
from agent.events import Event, SetAside
from agent.ledger.books import Books
from agent.runtime.health import Health
from plant.formats.times import MINUTE, SECOND

_SHORTEST, _LONGEST = 5 * SECOND, 10 * MINUTE
"""By default a source is waited for during one period, but within these."""
_PASSED_OVER = "# "
"""Stored before the filter of a source that has spoken only of others. No filter starts so."""


class SourceWatch:
    """Which sources have delivered is stored, so a restart accuses none that seldom speaks.

    With no source in the config, the agent's own topic for readings stands for one.
    """

    def __init__(self, books: Books, health: Health) -> None:
        config = books.fleet.config
        self._books, self._health = books, health
        patterns = [source.topic for source in config.sources]
        period = max(group.calendar.period for group in books.fleet.groups)
        patience = min(max(period, _SHORTEST), _LONGEST)
        if not patterns and not len(books.machines):
            patterns, patience = [f"{config.topics.prefix}/+/readings/+"], _LONGEST
        self._patience = config.broker.first_message or patience
        self._stored = frozenset(json.loads(books.database.get("sources_heard") or "[]"))
        self._heard = set(self._stored)
        self._unheard = {
            name: topic_regex(pattern)
            for pattern in patterns
            if (name := topic_filter(pattern)) not in self._heard
        }
        self._reasons: dict[str, str] = {}
        self._listened, self._checked_at = 0, -1

    def heard(self, topic: str, events: Sequence[Event]) -> None:
        """Only a reading settles it. A message for someone else shows that the topic is right."""
        if not self._unheard or self._books.fleet.config.topics.is_output(topic):
            return
        for name in [name for name, regex in self._unheard.items() if regex.fullmatch(topic)]:
            faults = [event for event in events if isinstance(event, SetAside)]
            if len(faults) < len(events):
                del self._unheard[name]
                self._heard = self._heard - {_PASSED_OVER + name} | {name}
                self._health.clear(f"source:{name}")
            elif faults:
                self._reasons.setdefault(name, faults[0].reason)
                self._heard.discard(_PASSED_OVER + name)
            elif name not in self._reasons:
                self._heard.add(_PASSED_OVER + name)
                self._health.clear(f"source:{name}")

    def check(self, elapsed: int, listening: bool) -> None:
        """Only the time in which the agent could have heard counts."""
        if listening and self._checked_at >= 0:
            self._listened += elapsed - self._checked_at
        self._checked_at = elapsed if listening else -1
        if self._listened >= self._patience:
            for name in self._unheard:
                if _PASSED_OVER + name not in self._heard:
                    self._health.report(f"source:{name}", self._complaint(name))
        if self._heard != self._stored:
            with self._books.database.transaction():
                self._books.database.put("sources_heard", json.dumps(sorted(self._heard)))
            self._stored = frozenset(self._heard)

    def _complaint(self, name: str) -> str:
        if reason := self._reasons.get(name):
            return (
                f"no reading has ever come on {name}: its messages were set aside, the first as "
                f"{reason}; see why with `cbsm listen`"
            )
        return (
            f"no message has ever come on {name}; check the topic with `cbsm listen`, "
            "and that the broker's ACL lets the agent read it"
        )
