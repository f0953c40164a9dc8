"""The corrections that wait, and when each is due.

A late report is corrected at once. Late readings come in runs, so their correction waits for a
pause, and for a longer one each time that the machine is corrected within one period.
One that cannot read its archives is parked, apart from the machine's other corrections.
"""

import orjson

from agent.core.fleet import Group
from agent.storage.database import Database
from agent.storage.machines import Machine
from plant.formats.times import SECOND

_FIRST_PAUSE = SECOND
_MOST_PAUSES = 30
"""Readings that never pause are waited for this many times as long."""


class Waiting:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._due: dict[str, tuple[int, int, int]] | None = None
        """By machine: the first period to decide again, when that is due, and when at latest."""
        self._made: dict[str, tuple[int, int]] = {}

    def forget(self) -> None:
        self._due = None

    def add(self, machine: Machine, group: Group, start: int, arrival: int | None) -> None:
        """`arrival` is that of a late reading, and None for a report."""
        due = self._entries()
        if (known := due.get(machine.name)) is None or start < known[0]:
            query = "INSERT OR REPLACE INTO corrections VALUES (?, ?)"
            self._database.execute(query, (machine.name, start))
        period, count = self._made.get(machine.name, (0, 0))
        pause = min(_FIRST_PAUSE << count * (period == machine.next), group.calendar.period // 4)
        soonest, latest = (
            (0, 0) if arrival is None else (arrival + pause, arrival + _MOST_PAUSES * pause)
        )
        if known is not None:
            start, latest = min(start, known[0]), min(latest, known[2])
        due[machine.name] = (start, min(soonest, latest), latest)

    def covers(self, name: str, start: int) -> bool:
        """Whether a correction waits that reaches back this far."""
        return (known := self._entries().get(name)) is not None and known[0] <= start

    def next_due(self, now: int | None) -> tuple[str, int] | None:
        """A machine and its first period to decide again. Without `now`, all are due."""
        entries = self._entries().items()
        return next(
            ((n, start) for n, (start, due, _) in entries if now is None or due <= now), None
        )

    def earliest(self) -> int | None:
        return min((start for start, _, _ in self._entries().values()), default=None)

    def remove(self, machine: Machine) -> None:
        self._database.execute("DELETE FROM corrections WHERE machine = ?", (machine.name,))
        self._entries().pop(machine.name, None)
        period, count = self._made.get(machine.name, (0, 0))
        self._made[machine.name] = (machine.next, min(count * (period == machine.next) + 1, 30))

    def parked(self) -> dict[int, int]:
        """By machine id, the first period to decide again."""
        return dict(orjson.loads(self._database.get("parked") or "[]"))

    def park(self, machine: Machine, start: int) -> None:
        parked = self.parked()
        parked[machine.id] = min(start, parked.get(machine.id, start))
        self._database.put("parked", orjson.dumps(list(parked.items())).decode())

    def unpark_all(self) -> None:
        self._database.execute("DELETE FROM meta WHERE key = 'parked'")

    def _entries(self) -> dict[str, tuple[int, int, int]]:
        if self._due is None:
            rows = self._database.execute(
                "SELECT machine, start FROM corrections JOIN machines ON name = machine "
                "WHERE grp >= 0"
            )
            self._due = {name: (start, 0, 0) for name, start in rows}
        return self._due
