"""Moving machines from one agent's database to another's, through a file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import orjson
from pydantic import BaseModel, ValidationError

from agent.core.alerts import Watch
from agent.core.decisions import standing_after
from agent.core.orders import as_booked
from agent.ledger.enrolment import begin
from agent.storage import chain, readings, watches
from agent.storage.database import Database
from agent.storage.machines import Machine
from plant.errors import InputError
from plant.formats.files import MEGABYTE, read_text, write_atomically
from plant.formats.times import DAY, parse_time

_FOREVER = 1 << 62
_RECENT = 30 * DAY
"""Reports from so far back go along, so that the new agent knows a repeat of one."""


class _MovedMachine(BaseModel):
    """`body` and `inputs` are those of its latest record, and `readings` are not yet decided."""

    name: str
    terms: str
    next: int
    body: dict[str, Any] | None
    inputs: dict[str, Any] | None
    readings: list[tuple[int, str, int, float]]
    reports: list[dict[str, Any]]
    watch: dict[str, Any] | None = None


class _TransferFile(BaseModel):
    kind: Literal["cbsm-machines"]
    format: Literal[1, 2]
    agent: str
    head: str
    machines: list[_MovedMachine]


def release(database: Database, chosen: Callable[[str], bool], path: Path, now: int) -> list[str]:
    """Write the chosen machines to a file, and stop deciding for them. Their records stay."""
    if path.exists():
        raise InputError(f"{path}: exists already; give a new name, so that nothing is lost")
    with database.transaction():
        rows = database.execute("SELECT terms, id, name, next, last FROM machines").fetchall()
        leaving = [(terms, Machine(*columns)) for terms, *columns in rows if chosen(columns[1])]
        if not leaving:
            raise InputError(f"{database.path}: has no such machine; see `cbsm audit show`")
        moved = [_release(database, machine, terms, now) for terms, machine in leaving]
        agent, head = database.get("client_id"), str(chain.head(database))
        file = _TransferFile(kind="cbsm-machines", format=2, agent=agent, head=head, machines=moved)
        write_atomically(path, file.model_dump_json())  # before the commit: never in neither place
    return [machine.name for machine in moved]


def _release(database: Database, machine: Machine, terms: str, now: int) -> _MovedMachine:
    latest = chain.record(database, machine.last or 0)
    body, inputs = latest.parsed() if latest else (None, None)
    if inputs and (order := chain.latest_order(database, machine.name)) and not order["closed"]:
        inputs["carried"]["orders"] = as_booked(inputs["carried"].get("orders", {}), order)
    if database.value("SELECT 1 FROM corrections WHERE machine = ?", machine.name):
        raise InputError(f"a correction of {machine.name!r} is waiting; run its agent once more")
    told = chain.reports_between(database, machine.next - _RECENT, _FOREVER, machine.name)
    moved = _MovedMachine(
        name=machine.name,
        terms=terms,
        next=machine.next,
        body=body,
        inputs=inputs,
        readings=readings.take_undecided(database, machine.id, machine.next),
        reports=[report for _, report in told.get(machine.name, ())],
        watch=watches.load(database, machine.id),
    )
    for table in ("watches", "remarks"):
        database.execute(f"DELETE FROM {table} WHERE machine = ?", (machine.id,))
    database.execute("DELETE FROM orders WHERE machine = ?", (machine.name,))
    database.execute("DELETE FROM machines WHERE id = ?", (machine.id,))
    database.execute("INSERT INTO former_machines VALUES (?, ?)", (machine.id, machine.name))
    entry = {"machine": machine.name}
    chain.append(
        database, [chain.Entry(chain.RELEASE, machine.name, now, entry, None, machine.last)]
    )
    return moved


def adopt(database: Database, chosen: Callable[[str], bool], path: Path) -> list[str]:
    """Take in the chosen machines of a file. All of them, or none."""
    try:
        file = _TransferFile.model_validate(orjson.loads(read_text(path, 1024 * MEGABYTE)))
        for moved in file.machines:
            if moved.body is not None:
                standing_after(0, moved.body, moved.inputs or {})
            Watch(moved.name, 0, 0, moved.watch).restate()
            for report in moved.reports:
                parse_time(report["time"])
    except (orjson.JSONDecodeError, ValidationError, AttributeError, KeyError, TypeError):
        raise InputError(f"{path}: is not a whole file from `cbsm machines release`") from None
    arriving = [moved for moved in file.machines if chosen(moved.name)]
    with database.transaction():
        for moved in arriving:
            _adopt(database, moved, {"agent": file.agent, "head": file.head})
    return [moved.name for moved in arriving]


def _adopt(database: Database, moved: _MovedMachine, source: dict[str, str]) -> None:
    if database.value("SELECT 1 FROM machines WHERE name = ?", moved.name):
        raise InputError(f"{database.path}: has {moved.name!r} already; release it there first")
    query = "INSERT INTO machines (name, terms, next) VALUES (?, ?, ?)"
    key = database.execute(query, (moved.name, moved.terms, moved.next)).lastrowid or 0
    machine = Machine(key, moved.name, moved.next, None)
    if moved.body is not None and moved.inputs is not None:
        body = {key: moved.body[key] for key in ("belief", "action", "since")}
        inputs = {key: moved.inputs[key] for key in ("signal", "carried")}
        if order := inputs["carried"].get("orders", {}).get("order"):
            inputs["orders"] = [order]
        begin(database, machine, body | {"cause": "adopted", "from": source}, inputs)
        database.execute("UPDATE machines SET last = ? WHERE id = ?", (machine.last, key))
    for period_end, sensor, time, value in moved.readings:
        readings.add(database, period_end, machine, (sensor, time, value), readings.TIMELY)
    if moved.watch is not None:
        watch = Watch(moved.name, 0, 0, moved.watch)
        watch.restate()
        watches.save(database, {key: watch})
    known = chain.reports_between(database, 0, _FOREVER, moved.name).get(moved.name, [])
    new = (report for report in moved.reports if all(report != body for _, body in known))
    entries = (chain.Entry(chain.REPORT, moved.name, parse_time(r["time"]), r) for r in new)
    chain.append(database, entries)
