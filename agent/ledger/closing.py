"""Closing the periods that the horizon has passed, a bounded piece at a time."""

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import orjson

from agent.core.decisions import Case, Decision, Standing, decide, standing_after
from agent.core.evidence import NO_WORK, Evidence, Work, summarise, work_of
from agent.core.fleet import Group
from agent.ledger.books import Books
from agent.storage import chain, readings
from agent.storage.machines import Machine
from plant.formats.times import HOUR
from plant.model import KEEP

_MACHINES_AT_ONCE = 1000
_READINGS_AT_ONCE = 100_000
_BATCHES_AT_ONCE = 100
"""A piece ends at one of these three, so that messages are taken in between pieces."""
_MOST_REMEMBERED = 20_000
"""A larger fleet's standings are read back from the log, to keep memory bounded."""


class _Cohort(NamedTuple):
    """A group's machines whose next period starts at `start`, with ids above `after`."""

    group: Group
    start: int
    after: int


def close_periods(books: Books) -> Iterator[list[Decision]]:
    """Each step commits one piece and yields its decisions. Old readings are let go at the end."""
    horizon, index, cohort = books.horizon, 0, None
    while index < len(books.fleet.groups):
        decisions: list[Decision] = []
        with books.transaction():
            books.database.put("horizon", horizon)
            group, budget = books.fleet.groups[index], _READINGS_AT_ONCE
            while len(decisions) < _MACHINES_AT_ONCE and budget > 0:
                if (cohort := cohort or _oldest_due(books, group, horizon)) is None:
                    index += 1
                    break
                decided, after, rows = _close(books, cohort._replace(group=group))
                cohort = cohort._replace(after=after) if decided else None
                decisions += decided
                budget -= max(rows, _READINGS_AT_ONCE // _BATCHES_AT_ONCE)
        yield decisions
    with books.transaction():
        # These were acknowledged before the marker went out, so they will not come again.
        books.database.execute("DELETE FROM receipts WHERE received < ?", (horizon,))
    if (keep := books.fleet.config.agent.keep_readings) is not None:
        cutoff = min(g.calendar.open_at(horizon) for g in books.fleet.groups) - keep
        cutoff -= cutoff % max(min(keep // 10, HOUR), 1)  # in steps, as each is a record
        while True:
            with books.transaction():
                if not readings.prune(books.database, cutoff, horizon):
                    return
            yield []


def _oldest_due(books: Books, group: Group, horizon: int) -> _Cohort | None:
    start = books.database.value("SELECT min(next) FROM machines WHERE grp = ?", group.index)
    if start is None or start >= group.calendar.open_at(horizon):
        return None
    return _Cohort(group, start, 0)


def _close(books: Books, cohort: _Cohort) -> tuple[list[Decision], int, int]:
    """Returns the decisions, the id of the last machine decided, and the readings it took."""
    group, start, after = cohort
    model, end = group.policy.model, start + group.calendar.period
    due = _due(books, cohort)
    if not due:
        return [], after, 0
    evidence: dict[int, Evidence] = {}
    count = 0
    with closing(readings.of_period(books.database, end, after + 1, max(due))) as heard:
        for machine_id, rows in heard:
            if machine_id in due:
                evidence[machine_id] = summarise(model, rows, start, due[machine_id][1].signal)
                if (count := count + len(rows)) >= _READINGS_AT_ONCE:
                    due = {key: entry for key, entry in due.items() if key <= machine_id}
                    break
    reports = chain.reports_between(books.database, start, end)
    cases = []
    for machine, before in due.values():
        told = reports.get(machine.name)
        work = work_of(model, told) if told else _unreported(group, before)
        seen = evidence.get(machine.id) or summarise(model, (), start, before.signal)
        left = group.periods_left(end, before.age + 1)
        cases.append(Case(machine.name, start, end, before, seen, work, left))
    decisions = decide(group.policy, cases, group.stuck_after)
    machines = [machine for machine, _ in due.values()]
    entries = []
    for machine, (body, inputs) in zip(machines, decisions, strict=True):
        inputs["machine_id"] = machine.id  # where its raw readings are
        entries.append(
            chain.Entry(chain.DECISION, machine.name, end, body, inputs, machine.last, True)
        )
    remember = len(books.machines) <= _MOST_REMEMBERED
    first = chain.append(books.database, entries)
    for seq, (machine, decision) in enumerate(zip(machines, decisions, strict=True), first):
        machine.next, machine.last = end, seq
        if remember:
            books.remembered[machine.id] = standing_after(seq, *decision)
    books.machines.save(machines)
    return decisions, max(due), count


def _due(books: Books, cohort: _Cohort) -> dict[int, tuple[Machine, Standing]]:
    group, start, after = cohort
    rows = books.database.execute(
        "SELECT id, name, last, body, inputs FROM machines "
        "LEFT JOIN records ON seq = CASE WHEN ? THEN last END "
        "WHERE id > ? AND grp = ? AND next = ? ORDER BY id LIMIT ?",
        (not books.remembered, after, group.index, start, _MACHINES_AT_ONCE),
    )
    due = {}
    for key, name, last, body, inputs in rows:
        before = books.remembered.pop(key, None)
        if body is not None:
            before = standing_after(last, orjson.loads(body), orjson.loads(inputs))
        elif before is None or before.record != last:
            before = books.standing(group, last)
        due[key] = (Machine(key, name, start, last), before)
    return due


def _unreported(group: Group, before: Standing) -> Work:
    """A recommendation is not an action, unless the config says to assume so."""
    advised = before.action
    if group.assume_followed and advised != KEEP and advised in group.policy.model.action_names:
        return Work(advised, assumed=True)
    return NO_WORK
