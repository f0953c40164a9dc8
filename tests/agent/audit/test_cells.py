"""Editing any cell of any table fails verification, unless the docs list that cell."""

import random
import re
import shutil
import sqlite3
import zlib
from contextlib import closing, suppress

from tests.support.agents import logged, verdict
from tests.support.needs import ROOT

COUNTED = """late != 1 AND EXISTS (
    SELECT 1 FROM every WHERE kind = 'decision' AND seq >= late AND every.time = period_end
    AND json_extract(inputs, '$.machine_id') = edited.machine)"""
ROWS = {
    "all": "1",
    "that no decision counts": f"NOT ({COUNTED})",
    "that came late": "late > 1",
    "when emptied": ":new IS NULL",
    "that are thinned": "packed_values IS NULL",
    "without a record": "last IS NULL",
    "other than the head, the cutoff and the marks": "key NOT IN ('head', 'readings_cutoff') "
    "AND key NOT LIKE '%published%' AND key NOT LIKE 'resend%'",
}
"""What each of the docs' phrases means."""


def listed():
    text = (
        (ROOT / "docs" / "audit.md").read_text().split("### Outside the proof")[1].split("\n#")[0]
    )
    return re.findall(r"^\| `(\w+)` \| (.+?) \| (.+?) \|", text, re.MULTILINE)


def edits(value, others, chance):
    """Slight changes, another row's value, and NULL."""
    if isinstance(value, bytes):
        data, pack = value, bytes
        with suppress(zlib.error):
            data, pack = zlib.decompress(value), zlib.compress
        data, at = bytearray(data), len(data) // 16 * 8
        data[at], data[at - 8] = (data[at] + 1) % 256, (data[at - 8] - 1) % 256  # one time moves
        near = [pack(data)]
    elif isinstance(value, str):
        digits = [match.start() for match in re.finditer(r"\d", value)] or [0]
        places = {digits[0], chance.choice(digits)}
        near = [value[:n] + ("2" if value[n] == "1" else "1") + value[n + 1 :] for n in places]
    else:
        near = [(value or 0) - 1, (value or 0) + 1]
    return [new for new in (*near, chance.choice(others), None) if new != value]


def cells(connection, sealed, seed):
    """Each table, its key's condition and values, a column and a new value, and its excuses.

    The rows are one of each sort that the docs or the log tell apart.
    """
    connection.execute("CREATE TEMP TABLE every (seq, kind, time, inputs)")
    connection.executemany("INSERT INTO every VALUES (?, ?, ?, ?)", sealed)
    tables = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    for (table,) in tables:
        columns = [row[1] for row in connection.execute(f"PRAGMA table_info({table})")]
        rows = connection.execute(f"SELECT * FROM {table}").fetchall()
        assert rows, f"the log has nothing in {table} to edit"
        entries = [entry for entry in listed() if entry[0] == table]
        where = " AND ".join(f"{column} IS :{column}" for column in columns)

        def holding(row, new, table=table, entries=entries, where=where):
            query = f"SELECT 1 FROM {table} AS edited WHERE {where} AND "
            values = row | {"new": new}
            return [e for e in entries if connection.execute(query + ROWS[e[2]], values).fetchone()]

        # Each table has its own draws, so that an id made by chance in one moves no other's.
        sorts, chance = {}, random.Random(f"{seed} {table}")
        for row in (dict(zip(columns, r, strict=True)) for r in chance.sample(rows, len(rows))):
            is_sealed = table == "records" and row["seq"] <= last_sealed(connection)
            sort = (row.get("key"), is_sealed, is_sealed and row["kind"] == "decision")
            sorts.setdefault((*sort, *holding(row, 0)), row)
        for row in sorts.values():
            for index, column in enumerate(columns):
                for new in edits(row[column], [other[index] for other in rows], chance):
                    excuses = [
                        e for e in holding(row, new) if e[1] == "all" or f"`{column}`" in e[1]
                    ]
                    statement = f"UPDATE {table} SET {column} = :new WHERE {where}"
                    yield statement, row | {"new": new}, excuses


def last_sealed(connection):
    return connection.execute("SELECT max(last) FROM archives").fetchone()[0]


def test_an_edit_of_any_cell_fails_unless_the_docs_list_it(original, full):
    assert verdict(full).ok
    sealed = [(r["seq"], r["kind"], r["time"], r["inputs"]) for r in logged(full, "everything")]
    with closing(sqlite3.connect(full)) as connection:
        changes = list(cells(connection, sealed, 15))
    needed, unnoticed, count = set(), [], 0
    for statement, values, excuses in changes:
        if excuses and needed.issuperset(excuses):
            continue
        shutil.copy(original, full)
        with closing(sqlite3.connect(full)) as connection, connection:
            connection.execute("PRAGMA synchronous = OFF")
            try:
                assert connection.execute(statement, values).rowcount == 1
            except sqlite3.IntegrityError:
                continue
        count += 1
        if verdict(full).ok:
            needed.update(excuses)
            unnoticed += [] if excuses else [f"{statement[:50]} {values!r:.300}"]
    assert not unnoticed
    assert count > 150
    assert needed == set(listed()), "the docs list a cell that is proved"
