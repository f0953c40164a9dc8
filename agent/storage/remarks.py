"""What arrived during a machine's undecided period, and is not among that period's readings."""

from collections.abc import Mapping

from agent.storage.database import Database


def add(database: Database, counts: Mapping[tuple[int, int, str], int]) -> None:
    """By the period's end, the machine's id and the flag."""
    database.executemany(
        "INSERT INTO remarks VALUES (?, ?, ?, ?) "
        "ON CONFLICT (period_end, machine, flag) DO UPDATE SET count = count + excluded.count",
        [(*key, count) for key, count in counts.items()],
    )


def take(
    database: Database, period_end: int, machines: Mapping[int, object]
) -> dict[int, dict[str, int]]:
    """Remove and return these machines' remarks, up to the period that ends then."""
    query = "SELECT * FROM remarks WHERE period_end <= ? AND machine BETWEEN ? AND ?"
    found = database.execute(query, (period_end, min(machines), max(machines))).fetchall()
    rows = [row for row in found if row[1] in machines]
    delete = "DELETE FROM remarks WHERE period_end = ? AND machine = ? AND flag = ?"
    database.executemany(delete, [row[:3] for row in rows])
    remarks: dict[int, dict[str, int]] = {}
    for _, machine, flag, count in rows:
        own = remarks.setdefault(machine, {})
        own[flag] = own.get(flag, 0) + count
    return remarks
