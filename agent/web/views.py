"""What the API says, read from the database on a connection of its own."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

import orjson

from agent.core.flags import TROUBLE
from agent.core.fleet import Group
from agent.ledger.books import Books
from agent.storage import chain
from agent.storage.database import Database, reading
from plant.formats.times import SECOND, format_time
from plant.model import FAILURE, NORMAL

Json = dict[str, Any]

_FLEET = """
    FROM machines LEFT JOIN records ON seq = last AND kind = 'decision'
    LEFT JOIN watches ON watches.machine = id
    LEFT JOIN (SELECT machine AS ordered_for, body AS work_order FROM orders) ON ordered_for = name
    WHERE grp IS NOT NULL AND instr(lower(name), lower(:search))"""
_ACTION = "json_extract(body, '$.action')"
_TROUBLE = " OR ".join(f"""instr(json_extract(body, '$.flags'), '"{flag}')""" for flag in TROUBLE)
_ALERTED = "coalesce(json_array_length(alerts, '$.alerts'), 0) > 0"
_Counts = list[tuple[str | None, int, int, int]]
"""For each advice, its machines: all, those with sensor trouble, and those with alerts."""


class Views:
    """SQLite does the sorting and counting without holding Python's lock, one query at a time,
    so any number of browsers take one core at most and leave the agent's thread alone.
    """

    def __init__(self, books: Books) -> None:
        self._books = books
        self._turn = threading.Lock()
        self._counts = lru_cache(maxsize=8)(self._count)
        self._pages = lru_cache(maxsize=32)(self._page)

    @contextmanager
    def _database(self) -> Iterator[Database]:
        with self._turn, reading(self._books.database.path) as database:
            self._current = database
            yield database

    def _version(self) -> tuple[int, int]:
        newest = self._current.value("SELECT max(id) FROM machines")
        return chain.head(self._current).seq, newest

    def summary(self) -> Json:
        """How many machines there are, by their advice and with sensor trouble."""
        with self._database():
            return _summary(self._counts(self._version(), ""))

    def fleet(
        self, search: str, action: str | None, trouble: bool, offset: int, limit: int
    ) -> Json:
        """One page of machines, first those with alerts and then by the money lost in waiting."""
        with self._database():
            version = self._version()
            counts = self._counts(version, search)
            return _summary(self._counts(version, "")) | {
                "matching": sum(
                    t if trouble else n for a, n, t, _ in counts if action in (None, a)
                ),
                "machines": self._pages(version, search, action, trouble, offset, limit),
            }

    def _count(self, _: object, search: str) -> _Counts:
        troubled = f"count(CASE WHEN {_TROUBLE} THEN 1 END)"
        query = f"SELECT {_ACTION}, count(*), {troubled}, sum({_ALERTED}) {_FLEET} GROUP BY 1"
        return self._current.execute(query, {"search": search}).fetchall()

    def _page(
        self, _: object, search: str, action: str | None, trouble: bool, offset: int, limit: int
    ) -> list[Json]:
        rows = self._current.execute(
            f"SELECT name, grp, next, body, alerts, work_order {_FLEET} "
            f"AND (:action IS NULL OR {_ACTION} = :action) "
            f"AND (NOT :trouble OR {_TROUBLE}) "
            f"ORDER BY {_ALERTED} DESC, json_extract(body, '$.cost_of_waiting') DESC, name "
            "LIMIT :limit OFFSET :offset",
            {
                "search": search,
                "action": action,
                "trouble": trouble,
                "limit": limit,
                "offset": offset,
            },
        )
        groups = self._books.fleet.groups
        return [_entry(name, groups[index], *rest) for name, index, *rest in rows]

    def plan(self) -> Json | None:
        if self._books.fleet.crew is None:
            return None
        with self._database() as database:
            record = chain.latest_plan(database)
        return None if record is None else record.parsed()[0]

    def machine(self, name: str, periods: int) -> Json | None:
        """One machine with its model, its last decisions and its last reports, newest first."""
        with self._database() as database:
            query = (
                "SELECT grp, next, last, alerts FROM machines LEFT JOIN watches ON machine = id "
                "WHERE name = ? AND grp IS NOT NULL"
            )
            if (row := database.execute(query, (name,)).fetchone()) is None:
                return None
            index, start, last, alerts = row
            order = database.value("SELECT body FROM orders WHERE machine = ?", name)
            records = list(islice(chain.history(database, last), periods))
            reports = database.execute(
                "SELECT seq, time, body FROM records WHERE kind = 'report' AND machine = ? "
                "AND seq > (SELECT coalesce(max(seq), 0) FROM records WHERE kind = 'release' "
                "AND machine = ? AND inputs IS NOT NULL) ORDER BY time DESC LIMIT ?",
                (name, name, periods),
            ).fetchall()
        group = self._books.fleet.groups[index]
        latest = records[0].body if records and records[0].kind == chain.DECISION else None
        return _entry(name, group, start, latest, alerts, order) | {
            "model": _model(group),
            "decisions": list(_decisions(records)),
            "reports": [
                orjson.loads(body) | {"record": seq, "pending": time >= start}
                for seq, time, body in reports
            ],
        }


def _summary(counts: _Counts) -> Json:
    return {
        "total": sum(row[1] for row in counts),
        "by_action": {action: count for action, count, *_ in counts if action is not None},
        "sensor_trouble": sum(row[2] for row in counts),
        "with_alerts": sum(row[3] for row in counts),
    }


def _entry(
    name: str, group: Group, start: int, body: str | None, alerts: str | None, order: str | None
) -> Json:
    calendar = group.calendar
    return {
        "machine": name,
        "currency": group.policy.model.file.currency,
        "conditions": list(group.policy.model.conditions),
        "next_decision": format_time(start + calendar.period + calendar.grace),
        "recommendation": None if body is None else orjson.loads(body),
        "order": None if order is None else orjson.loads(order),
        "alerts": [] if alerts is None else orjson.loads(alerts)["alerts"],
    }


def _decisions(records: list[chain.Record]) -> Iterator[Json]:
    seen = set()
    for record in records:
        if record.kind == chain.DECISION:
            digest = record.hash or None
            audit = {"record": record.seq, "hash": digest, "superseded": record.time in seen}
            yield orjson.loads(record.body) | audit
            seen.add(record.time)


def _model(group: Group) -> Json:
    model = group.policy.model
    return {
        "name": model.name,
        "period_seconds": model.period / SECOND,
        "actions": list(model.action_names),
        "reportable": [
            *(name for name in model.action_names if name != "keep"),
            FAILURE,
            *{NORMAL} - {*model.action_names},
        ],
        "monitors": [
            {"name": monitor.name, "unit": monitor.unit, "thresholds": monitor.thresholds}
            for monitor in model.instruments.monitors
        ],
        "sensors": [
            {"name": s.name, "unit": s.unit, "limits": {k.kind: k.level for k in s.limits}}
            for s in model.instruments.sensors
        ],
    }
