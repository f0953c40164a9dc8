"""Storing what messages were read as: each reading and report once, and the rest with a reason."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

from agent.core.fleet import Group
from agent.events import RUNNING, Event, Message, Reading, Report, SetAside, UnusableError
from agent.ledger import corrections
from agent.ledger.books import Books
from agent.storage import chain, readings
from agent.storage.machines import Machine
from plant.formats.times import format_time

STORED, LATE, CORRECTED = "stored", "late", "corrected"
KEPT_BYTES = 2000
"""How much of a payload that is set aside is kept."""

Outcome = str | SetAside


class Parcel(NamedTuple):
    """A decoded message. `packet` is its MQTT packet id, or 0 if it will never be redelivered."""

    message: Message
    events: Sequence[Event]
    packet: int = 0
    redelivered: bool = False


class Intake:
    def __init__(self, books: Books) -> None:
        self._books = books
        self._database = books.database
        self._last_arrival = 0

    def take(self, parcels: Sequence[Parcel]) -> list[list[Outcome]]:
        """Commit the parcels together, and say what became of each of their events."""
        with self._books.transaction():
            outcomes = [self._take(parcel) for parcel in parcels]
            rows = [
                (m.received, o.reason, o.detail, o.machine, m.topic[:500], m.payload[:KEPT_BYTES])
                for (m, *_), each in zip(parcels, outcomes, strict=True)
                for o in each
                if type(o) is SetAside
            ]
            if rows:
                self._set_aside(rows)
        return outcomes

    def _take(self, parcel: Parcel) -> list[Outcome]:
        outcomes: list[Outcome] = []
        untimed = any(not isinstance(e, SetAside) and e.time is None for e in parcel.events)
        repeated = untimed and self._is_repeat(parcel)
        for event in parcel.events:
            if isinstance(event, SetAside):
                outcomes.append(event)
                continue
            try:
                if repeated:
                    raise UnusableError("duplicate", "the broker delivered it again")
                group = self._books.fleet.group_of(event.machine)
                assert group is not None  # the decoder passes only our machines
                time = self._arrival(parcel.message) if event.time is None else event.time
                machine = self._machine(event.machine, group, time)
                if isinstance(event, Reading):
                    outcomes.append(self._reading(event, machine, group, time))
                else:
                    outcomes.append(self._report(event, machine, group, time, parcel.message))
            except UnusableError as error:
                outcomes.append(SetAside(error.reason, error.detail, event.machine))
        return outcomes

    def _is_repeat(self, parcel: Parcel) -> bool:
        """A redelivery has the packet id and the content of the delivery that it repeats."""
        if not parcel.packet:
            return False
        checksum = zlib.crc32(parcel.message.payload, zlib.crc32(parcel.message.topic.encode()))
        query = "SELECT checksum FROM receipts WHERE packet = ?"
        if parcel.redelivered and self._database.value(query, parcel.packet) == checksum:
            return True
        receipt = (parcel.packet, checksum, parcel.message.received)
        self._database.execute("REPLACE INTO receipts VALUES (?, ?, ?)", receipt)
        return False

    def _arrival(self, message: Message) -> int:
        """Distinct times keep equal readings apart, and in the order they came."""
        crowded = 0 <= self._last_arrival - message.received < 1_000_000
        self._last_arrival = self._last_arrival + 1 if crowded else message.received
        return self._last_arrival

    def _machine(self, name: str, group: Group, time: int) -> Machine:
        """A machine appears in the period of its earliest message, unless that has closed."""
        machines = self._books.machines
        machine = machines.get(name)
        if machine is not None and (machine.last is not None or time >= machine.next):
            return machine
        start = max(group.calendar.start_of(time), group.calendar.open_at(self._books.horizon))
        if machine is None:
            if len(machines) >= (limit := self._books.limits.machines):
                raise UnusableError("too_many_machines", f"limits.machines is {limit}")
            return machines.add(name, group, start)
        if start < machine.next:
            machine.next = start
            machines.save([machine])
        return machine

    def _reading(self, reading: Reading, machine: Machine, group: Group, time: int) -> str:
        start = group.calendar.start_of(time)
        # The running signal tells how things stand from now on, so it is never too late.
        if start < machine.next and (reading.time is None or reading.sensor == RUNNING):
            start = machine.next
        if start != machine.counted:
            machine.counted, machine.heard = start, 0
        if machine.heard >= (limit := self._books.limits.readings_per_period):
            raise UnusableError("too_many_readings", f"limits.readings_per_period is {limit}")
        late = start < machine.next
        row = (reading.sensor, time, reading.value)
        if not readings.add(self._database, start + group.calendar.period, machine.id, row, late):
            raise UnusableError(
                "duplicate", f"{reading.sensor}: the same time and value came before"
            )
        machine.heard += 1
        return LATE if late else STORED

    def _report(
        self, report: Report, machine: Machine, group: Group, time: int, message: Message
    ) -> str:
        time = max(time, machine.next) if report.time is None else time
        start = group.calendar.start_of(time)
        body = report._asdict() | {"time": format_time(time)}
        self._check_new(report, body, start, start + group.calendar.period)
        outcome = STORED
        if start < machine.next:
            outcome = CORRECTED if corrections.request(self._books, group, machine, start) else LATE
        body["received"] = format_time(message.received)
        chain.append(self._database, [chain.Entry(chain.REPORT, machine.name, time, body)])
        return outcome

    def _check_new(self, report: Report, body: dict[str, object], start: int, end: int) -> None:
        query = (
            "SELECT seq FROM records WHERE kind = 'report' AND machine = ? "
            "AND json_extract(body, '$.id') = ? AND json_extract(body, '$.action') = ?"
        )
        same = self._database.value(query, report.machine, report.id, report.action)
        others = chain.reports_between(self._database, start, end, report.machine)
        for seq, other in others.get(report.machine, ()):
            same = seq if body.items() <= other.items() else same
        if same is not None:
            raise UnusableError("duplicate", f"the same report is record {same}")
        if len(others.get(report.machine, ())) >= (limit := self._books.limits.reports_per_period):
            raise UnusableError("too_many_reports", f"limits.reports_per_period is {limit}")

    def _set_aside(self, rows: Sequence[tuple[object, ...]]) -> None:
        limit = self._books.limits.set_aside
        insert = "INSERT INTO set_aside VALUES (NULL, ?, ?, ?, ?, ?, ?)"
        self._database.executemany(insert, rows[-limit:])
        trim = "DELETE FROM set_aside WHERE seq <= (SELECT max(seq) FROM set_aside) - ?"
        self._database.execute(trim, (limit,))
