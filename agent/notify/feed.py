"""Following the audit log's alerts and orders, through a reading connection of its own."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import orjson

from agent.notify.news import Change, Standing, with_latest
from agent.storage import chain
from agent.storage.archive.files import ArchiveError
from agent.storage.chain import Head
from agent.storage.database import Database, reading
from agent.targets import ALERTS

# An order that waits for the plan to give it a date is not published, and is no news yet.
_KINDS = ("kind = 'alert'", "kind = 'order' AND publish")
_COLUMNS = "kind, machine, body, inputs FROM records"
_LATEST = " UNION ALL ".join(
    f"SELECT max(seq), {_COLUMNS} WHERE {kind} AND seq <= :cursor GROUP BY machine"
    for kind in _KINDS
)
_LATER = " UNION ALL ".join(f"SELECT seq, {_COLUMNS} WHERE {k} AND seq > :cursor" for k in _KINDS)


class Feed:
    """It begins at the log's end, unless the log passes through the `cursor` of an earlier run.

    One that does not has been restored from a backup or replaced, and its records are no news.
    """

    def __init__(self, path: Path, cursor: Head | None) -> None:
        self._path = path
        self._standing: Standing | None = None
        with reading(path) as database:
            self.cursor = chain.head(database)
            with suppress(ArchiveError):
                if cursor is not None and chain.hash_at(database, cursor.seq) == cursor.hash:
                    self.cursor = cursor

    def read(self, hear: Callable[[Change], None]) -> None:
        """Hand over each change since the last call. After an error some are handed over again."""
        with reading(self._path) as database:
            if (head := chain.head(database)) == self.cursor:
                return
            standing, self._standing, since = self._standing, None, {"cursor": self.cursor.seq}
            if standing is None:
                standing = Standing()
                for _, *record in database.execute(f"{_LATEST} ORDER BY 1", since):
                    list(_changes(standing, *record))
            for _, *record in database.execute(f"{_LATER} ORDER BY 1", since):
                for change in _changes(standing, *record):
                    hear(_with_condition(database, change))
        self._standing, self.cursor = standing, head


def _with_condition(database: Database, change: Change) -> Change:
    if not change.is_news or change.notice.event == ALERTS:
        return change
    query = (
        "SELECT body FROM machines JOIN records ON seq = last WHERE name = ? AND kind = 'decision'"
    )
    decision = database.value(query, change.notice.body["machine"])
    return change if decision is None else with_latest(change, orjson.loads(decision))


def _changes(
    standing: Standing, kind: str, machine: str, body: str, inputs: str | None
) -> Iterator[Change]:
    if kind == chain.ORDER:
        return standing.order(orjson.loads(body))
    return standing.alerts(machine, orjson.loads(body)["alerts"], orjson.loads(inputs or "{}"))
