"""Raw readings: storing them once, reading a period's back, and letting old ones go."""

from collections.abc import Generator
from itertools import groupby
from operator import itemgetter

from agent.core.evidence import Row
from agent.storage import chain
from agent.storage.database import Database
from plant.formats.times import format_time

_DELETED_AT_ONCE = 20_000


def add(database: Database, period_end: int, machine: int, row: Row, late: bool) -> bool:
    """False if the same reading is there already."""
    query = "INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?, ?)"
    return database.execute(query, (period_end, machine, *row, late)).rowcount == 1


def of_period(
    database: Database, period_end: int, first: int, last: int
) -> Generator[tuple[int, list[Row]], None, None]:
    """The rows that came in time, for each machine with an id from `first` to `last`."""
    cursor = database.execute(
        "SELECT machine, sensor, time, value FROM readings "
        "WHERE period_end = ? AND machine BETWEEN ? AND ? AND NOT late "
        "ORDER BY machine, sensor, time, value",
        (period_end, first, last),
    )
    try:
        for machine, rows in groupby(cursor, itemgetter(0)):
            yield machine, [row[1:] for row in rows]
    finally:
        cursor.close()


def take_undecided(
    database: Database, machine: int, start: int
) -> list[tuple[int, str, int, float]]:
    """Remove and return a machine's rows from `start` on, each after its period's end."""
    which = "FROM readings WHERE period_end = ? AND machine = ? AND NOT late"
    rows: list[tuple[int, str, int, float]] = []
    end = start
    while end := database.value("SELECT min(period_end) FROM readings WHERE period_end > ?", end):
        rows += database.execute(f"SELECT period_end, sensor, time, value {which}", (end, machine))
        database.execute(f"DELETE {which}", (end, machine))
    return rows


def prune(database: Database, cutoff: int, now: int) -> bool:
    """Delete some readings of periods that ended by `cutoff`. True while more may be left.

    The cutoff enters the chain first, so that verification can tell retention from tampering.
    """
    oldest = database.value("SELECT min(period_end) FROM readings")
    if oldest is None or oldest > cutoff:
        return False
    if cutoff > (database.get("readings_cutoff") or 0):
        body = {"cutoff": cutoff, "until": format_time(cutoff)}
        chain.append(database, [chain.Entry(chain.RETENTION, None, now, body)])
        database.put("readings_cutoff", cutoff)
    key = "period_end, machine, sensor, time, value"
    database.execute(
        f"DELETE FROM readings WHERE ({key}) IN "
        f"(SELECT {key} FROM readings WHERE period_end <= ? LIMIT {_DELETED_AT_ONCE})",
        (cutoff,),
    )
    return True
