"""Raw readings: storing them once, reading a period's back, and letting old ones go.

A reading's `late` says which decisions count it: TIMELY for all of its period, UNCOUNTED for none,
and any other number for those from that record on.
"""

from collections.abc import Generator, Sequence
from itertools import groupby
from operator import itemgetter

from agent.core.raw import BLOCK, Block, Raw, in_time_order
from agent.storage import blocks, chain
from agent.storage.database import Database
from agent.storage.machines import Machine
from plant.formats.times import format_time

TIMELY, UNCOUNTED = 0, 1
_AT_ONCE = {"readings": 20_000, "blocks": 500}
"""About so many rows are deleted in one transaction."""
_ANY_RECORD = 1 << 62

Row = tuple[str, int, float]
"""A sensor, a time and a value."""


def add(database: Database, period_end: int, machine: Machine, row: Row, late: int) -> bool:
    """False if the same reading is there already."""
    sensor, time, value = row
    place = (period_end, machine.id, sensor)
    if time <= machine.packed_until and blocks.holds(database, place, time, value):
        return False
    if late == UNCOUNTED:
        machine.uncounted += 1
        if machine.uncounted > BLOCK:
            return True  # a few copies a period show what came; the decision counts them all
    query = "INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?, ?)"
    if database.execute(query, (*place, time, value, late)).rowcount != 1:
        return False
    if late != UNCOUNTED:
        singles = machine.singles[period_end, sensor] = (
            machine.singles.get((period_end, sensor), 0) + 1
        )
        if singles >= BLOCK:
            _pack(database, place, machine, late)
    return True


def _pack(database: Database, place: tuple[int, int, str], machine: Machine, late: int) -> None:
    """Readings that a decision has counted stay as they are, since its fingerprint covers them."""
    uncounted = "late = 0" if late == TIMELY else f"late > {max(machine.last or 0, UNCOUNTED)}"
    which = f"FROM readings WHERE period_end = ? AND machine = ? AND sensor = ? AND {uncounted}"
    rows = database.execute(f"SELECT time, value {which} ORDER BY time, value", place).fetchall()
    machine.singles[place[0], place[2]] = len(rows) * (len(rows) < BLOCK)
    if len(rows) >= BLOCK:
        times, values = zip(*rows, strict=True)
        blocks.add(database, place, late, times, values)
        database.execute(f"DELETE {which}", place)
        machine.packed_until = max(machine.packed_until, times[-1])


def of_machines(
    database: Database, period_end: int, machines: Sequence[int], record: int = _ANY_RECORD
) -> Generator[tuple[int, dict[str, Raw]], None, None]:
    """For each machine, by rising id, the readings that count for the decision in `record`."""
    counted = f"late != {UNCOUNTED} AND late <= {record:d}"
    among, bounds = "period_end = ? AND machine BETWEEN ? AND ?", (machines[0], machines[-1])
    query = f"SELECT DISTINCT machine FROM blocks WHERE {among}"
    packed = {machine for (machine,) in database.execute(query, (period_end, *bounds))}
    cursor = database.execute(
        f"SELECT machine, sensor, time, value FROM readings WHERE {among} AND {counted} "
        "ORDER BY machine, sensor, time, value",
        (period_end, *bounds),
    )
    try:
        groups = groupby(cursor, itemgetter(0))
        ahead = next(groups, None)
        for machine in machines:
            while ahead is not None and ahead[0] < machine:
                ahead = next(groups, None)
            raw: dict[str, tuple[list[int], list[float], list[Block]]] = {}
            for _, sensor, time, value in ahead[1] if ahead and ahead[0] == machine else ():
                times, values, _ = raw.get(sensor) or raw.setdefault(sensor, ([], [], []))
                times.append(time)
                values.append(value)
            if machine in packed:
                for sensor, block in blocks.of_period(database, period_end, machine, counted):
                    raw.setdefault(sensor, ([], [], []))[2].append(block)
            yield machine, {sensor: Raw(*parts) for sensor, parts in raw.items()}
    finally:
        cursor.close()


def of_machine(
    database: Database, period_end: int, machine: int, record: int = _ANY_RECORD
) -> dict[str, Raw]:
    [(_, raw)] = of_machines(database, period_end, [machine], record)
    return raw


def take_undecided(
    database: Database, machine: int, start: int
) -> list[tuple[int, str, int, float]]:
    """Remove and return a machine's rows from `start` on, each after its period's end."""
    which = "WHERE period_end = ? AND machine = ? AND NOT late"
    later = "SELECT min(period_end) FROM {} WHERE period_end > ?"
    rows: list[tuple[int, str, int, float]] = []
    end = start
    while ends := [
        e for t in ("readings", "blocks") if (e := database.value(later.format(t), end))
    ]:
        end = min(ends)
        for sensor, raw in of_machine(database, end, machine).items():
            for times, values in in_time_order(raw.as_blocks()):
                pairs = zip(times.tolist(), values.tolist(), strict=True)
                rows += [(end, sensor, time, value) for time, value in pairs]
        for table in ("readings", "blocks"):
            database.execute(f"DELETE FROM {table} {which}", (end, machine))
    return rows


def cutoff(database: Database) -> int:
    """Periods that ended by this time may have lost their raw readings."""
    time: int = database.get("readings_cutoff") or 0
    return time


def record_cutoff(database: Database, time: int, now: int) -> None:
    """A cutoff enters the chain first, so that verification can tell retention from tampering."""
    if time > cutoff(database):
        body = {"cutoff": time, "until": format_time(time)}
        chain.append(database, [chain.Entry(chain.RETENTION, None, now, body)])
        database.put("readings_cutoff", time)


def prune(database: Database, until: int, now: int) -> bool:
    """Delete some readings of periods that ended by then. True while more may be left.

    A machine's period goes whole, so whatever is still there can be held against its decision.
    """
    query = "SELECT 1 FROM {} WHERE period_end <= ? LIMIT 1"
    if not any(database.value(query.format(table), until) for table in _AT_ONCE):
        return False
    record_cutoff(database, until, now)
    query = "SELECT period_end, machine FROM {} ORDER BY period_end, machine LIMIT 1 OFFSET {}"
    ends = [database.execute(query.format(*each)).fetchone() for each in _AT_ONCE.items()]
    last = min([(until, _ANY_RECORD), *filter(None, ends)])
    for table in _AT_ONCE:
        database.execute(f"DELETE FROM {table} WHERE (period_end, machine) <= (?, ?)", last)
    return True
