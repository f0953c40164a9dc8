"""Names that a machine has left. What was meant for it must not reach the name's next holder."""

from typing import NamedTuple

from agent.storage.chain import Record
from agent.storage.database import Database


class Release(NamedTuple):
    """A machine that was `moved` to another agent may be adopted again under its name."""

    time: int
    moved: bool


def latest(database: Database) -> dict[str, Release]:
    """By name, its last release. A machine that was renamed and then renamed back has not left."""
    rows = database.execute("SELECT * FROM records WHERE kind = 'release'").fetchall()
    found: dict[str, list[tuple[Release, int]]] = {}
    renamed: dict[str, int] = {}  # each machine is told by the number of its first release
    for record in map(Record._make, sorted(rows)):
        body = record.parsed()[0]
        whose = renamed.pop(body["machine"], record.seq)
        release = Release(record.time, "cause" not in body)
        found.setdefault(body["machine"], []).append((release, whose))
        if "to" in body:
            renamed[body["to"]] = whose
            while (earlier := found.get(body["to"])) and earlier[-1][1] == whose:
                earlier.pop()
    return {name: each[-1][0] for name, each in found.items() if each}
