"""Selecting from the audit log by machine and time."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from agent.core.raw import BLOCK
from agent.storage import blocks
from agent.storage.chain import ALERT, DECISION, ORDER, PLAN, REPORT, Record
from agent.storage.database import Database
from plant.formats.times import format_time

Json = dict[str, Any]

_PLACE = "period_end, machine, sensor"
_CALLED = "coalesce(machines.name, former.name) AS called"
_NAMED = (
    "LEFT JOIN machines ON machines.id = machine "
    "LEFT JOIN former_machines AS former ON former.id = machine WHERE 1"
)
_SPARE_BLOCKS = 50
"""The bounds of a selection may cut one block of each sensor short."""


@dataclass(frozen=True)
class Selection:
    """A decision's time is its period's end. Both bounds are microseconds, and both count.

    With `last`, only so many of the newest are taken. Results are in the order they were stored.
    """

    machines: tuple[str, ...] = ()
    since: int | None = None
    until: int | None = None
    last: int | None = None

    def rows(
        self, database: Database, source: str, machine: str, time: str, order: str
    ) -> Iterator[Any]:
        """`source` is a query that ends in a WHERE clause; the others name its columns."""
        parameters: list[object] = list(self.machines)
        if self.machines:
            source += f" AND {machine} IN ({', '.join('?' * len(self.machines))})"
        for bound, operator in ((self.since, ">="), (self.until, "<=")):
            if bound is not None:
                source += f" AND {time} {operator} ?"
                parameters.append(bound)
        if self.last is None:
            # Not `yield from` the cursor, which would close it after the database has gone.
            cursor = database.execute(f"{source} ORDER BY {order}", parameters)
            yield from iter(cursor.fetchone, None)
            return
        backwards = ", ".join(f"{column} DESC" for column in order.split(", "))
        query = f"{source} ORDER BY {backwards} LIMIT ?"
        yield from reversed(database.execute(query, [*parameters, self.last]).fetchall())


def records(database: Database, kind: str, selection: Selection) -> Iterator[Record]:
    assert kind in (ALERT, DECISION, ORDER, PLAN, REPORT)
    source = f"SELECT * FROM records WHERE kind = '{kind}'"
    return map(Record._make, selection.rows(database, source, "machine", "time", "seq"))


def decisions(database: Database, selection: Selection, full: bool = False) -> Iterator[Json]:
    """Each as it was published; `full` adds its record's number, hash and inputs."""
    for record in records(database, DECISION, selection):
        body, inputs = record.parsed()
        yield body | {"record": record.seq, "hash": record.hash, "inputs": inputs} if full else body


def reports(database: Database, selection: Selection) -> Iterator[Json]:
    for record in records(database, REPORT, selection):
        yield {"record": record.seq} | record.parsed()[0]


def orders(database: Database, selection: Selection) -> Iterator[Json]:
    """Each work order, every time that it changed."""
    for record in records(database, ORDER, selection):
        if record.publish:
            yield {"record": record.seq, "changed": format_time(record.time)} | record.parsed()[0]


def plans(database: Database, selection: Selection) -> Iterator[Json]:
    for record in records(database, PLAN, replace(selection, machines=())):
        yield {"record": record.seq} | record.parsed()[0]


def alerts(database: Database, selection: Selection) -> Iterator[Json]:
    """Each alert when it was raised, and again when it was cleared."""
    for record in records(database, ALERT, selection):
        yield {"record": record.seq} | record.parsed()[1]


def readings(database: Database, selection: Selection) -> Iterator[Json]:
    """Single readings, with those of blocks that have not been thinned."""
    source = (
        f"SELECT period_end, machine, sensor, time, value, late, {_CALLED} FROM readings {_NAMED}"
    )
    singles = selection.rows(database, source, "called", "time", f"{_PLACE}, time")
    rows: Iterable[Any] = heapq.merge(singles, _packed(database, selection))
    if selection.last is not None:
        rows = deque(rows, selection.last)
    for _, _, sensor, time, value, late, name in rows:
        when = format_time(time)
        yield {"machine": name, "sensor": sensor, "time": when, "value": value, "late": bool(late)}


def _packed(database: Database, selection: Selection) -> Iterator[tuple[Any, ...]]:
    since, until = selection.since or 0, 1 << 62 if selection.until is None else selection.until
    source = (
        f"SELECT {_PLACE}, blocks.id, late, {_CALLED} FROM blocks {_NAMED} "
        f"AND packed_values IS NOT NULL AND blocks.last >= {since:d} AND first <= {until:d}"
    )
    some = None if selection.last is None else selection.last // BLOCK + _SPARE_BLOCKS
    chosen = Selection(selection.machines, last=some)
    for *place, key, late, name in chosen.rows(database, source, "called", "", f"{_PLACE}, first"):
        times, values = blocks.unpack(database, key)
        assert values is not None
        for time, value in zip(times.tolist(), values.tolist(), strict=True):
            if since <= time <= until:
                yield (*place, time, value, late, name)


def set_aside(database: Database, selection: Selection) -> Iterator[Json]:
    keys = ("received", "machine", "reason", "detail", "topic", "payload")
    source = f"SELECT {', '.join(keys)} FROM set_aside WHERE 1"
    for received, *texts, payload in selection.rows(database, source, "machine", "received", "seq"):
        row = (format_time(received), *texts, payload.decode(errors="backslashreplace"))
        yield dict(zip(keys, row, strict=True))
