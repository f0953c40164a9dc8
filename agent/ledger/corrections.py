"""A report or reading for a closed period: each period from there on is decided again."""

from agent.core.aggregates import Span
from agent.core.cases import Case
from agent.core.decisions import decide, standing_after, stored_evidence, stored_work
from agent.core.fleet import Group
from agent.core.orders import as_booked
from agent.core.work import NO_WORK, work_of
from agent.events import UnusableError
from agent.ledger.books import Books
from agent.ledger.evidence import evidence_of, thin
from agent.storage import chain, readings
from agent.storage.archive.files import ArchiveError
from agent.storage.machines import Machine
from agent.storage.rollback import set_apart

REPORTS_BEFORE_FIRST, READINGS_BEFORE_FIRST = 100, 1000
"""What is dated up to so many periods before a machine's first one moves its start back."""
_PERIODS_AT_ONCE = 200


def reaches(books: Books, group: Group, machine: Machine, start: int, before_first: int) -> bool:
    """Whether the closed period at `start` is near enough to the machine's first to be decided."""
    if books.waiting.covers(machine.name, start):
        return True
    period, limit = group.calendar.period, books.limits.correction_periods
    if (machine.next - start) // period > limit:
        raise UnusableError("too_late", f"more than limits.correction_periods ({limit}) back")
    try:
        first, is_moved = books.first_period(machine, period, start - period)
    except ArchiveError as error:
        raise UnusableError("too_late", str(error)) from error
    if is_moved and start < first:
        raise UnusableError("too_late", "the machine was moved here or restarted since then")
    return first - start <= before_first * period


def correct(books: Books, now: int, hurry: bool = False) -> list[str]:
    """Commit some of the corrections that are due, or in a `hurry` any, and name their machines.

    A machine gets one, however many reports and readings it is for.
    """
    names: list[str] = []
    if (waiting := books.waiting.next_due(None if hurry else now)) is None:
        return names
    with books.transaction():
        budget = _PERIODS_AT_ONCE
        while waiting is not None and budget > 0:
            name, start = waiting
            machine, group = books.machines.get(name), books.fleet.group_of(name)
            assert machine is not None
            assert group is not None
            budget -= _redo(books, group, machine, start, now) + 1
            books.waiting.remove(machine)
            names.append(name)
            waiting = books.waiting.next_due(None if hurry else now)
    return names


def _in_force(books: Books, machine: Machine, start: int) -> dict[int, int]:
    """For each period's end from `start` on, the record that no correction has replaced."""
    records: dict[int, int] = {}
    for record in chain.history(books.database, machine.last, whole=True):
        records.setdefault(record.time, record.seq)
        if record.time == start:
            break
    return records


def _redo(books: Books, group: Group, machine: Machine, first: int, now: int) -> int:
    """Returns the number of new decisions. Only the last is published, as the standing advice."""
    records = _in_force(books, machine, first)
    database, model, period = books.database, group.policy.model, group.calendar.period
    standing = books.standing(group, machine.last)
    booked = as_booked(standing.orders, chain.latest_order(database, machine.name))
    before = books.standing(group, records.get(first))
    holds, cutoff = books.watches.holds(machine.id, machine.name, group), readings.cutoff(database)
    reported, counted_to, orders = None, machine.last or 0, booked
    for start in range(first, machine.next, period):
        end = start + period
        old = chain.record(database, records.get(end, 0))
        body, inputs = ({}, {}) if old is None else old.parsed()  # none before the first message
        work = NO_WORK if old is None else stored_work(body, inputs)
        revision, remarks = inputs.get("revision", 0) + 1, inputs.get("remarks", {})
        raw = readings.of_machine(database, end, machine.id) if end > cutoff or not old else None
        if raw is None:
            evidence = stored_evidence(inputs)
        else:
            evidence = evidence_of(model, raw, Span(start, end), before, holds)
        if told := chain.reports_between(database, start, end, machine.name).get(machine.name):
            work = work_of(model, told)
        elif work.done not in model.action_names:  # assumed under an earlier policy
            work = NO_WORK
        reported = reported or work.done
        left = group.periods_left(end, before.age + 1)
        latest, before = end == machine.next, before._replace(orders=orders)
        what = (before, evidence, work, left, revision, remarks, max(now, end), latest)
        known = old is not None and list(work.reports) == inputs["reports"]
        case = Case(machine.name, start, end, *what, known, group.planned)
        [decision] = decide(group.policy, [case], group.stuck_after)
        decision = set_apart(decision, end, books.rollback)
        decision.body["corrects"] = None if old is None else body["id"]
        if raw is not None:
            decision.inputs["machine_id"] = machine.id
            thin(books, model, (end, machine.id), raw, before, counted_to)
        books.watches.review(group, [(machine.id, end, decision)])
        if latest and decision.body["action"] == standing.action != reported:
            decision.body["since"] = standing.since  # the open work order is still the right one
        entry = chain.Entry(chain.DECISION, machine.name, end, *decision, machine.last, latest)
        machine.last = chain.append_standings(database, [entry])
        before = standing_after(machine.last, *decision)
        orders = before.orders
    books.machines.save([machine])
    if machine.first is not None and first < machine.first[0]:
        machine.first = None
    return (machine.next - first) // period
