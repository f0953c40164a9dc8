"""Deciding recorded machines period by period, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import merge
from itertools import count, groupby
from typing import Any, NamedTuple

from agent.core.aggregates import Span
from agent.core.cases import Case
from agent.core.decisions import Decision, decide, findings_of, standing_after
from agent.core.evidence import summarise
from agent.core.fleet import Group
from agent.core.orders import as_booked
from agent.core.planning import Member, Terms, concerned, plan_for
from agent.core.raw import Raw
from agent.core.suppression import Alert
from agent.core.work import unreported, work_of
from agent.replay.track import Track
from policies.planning.planner import Cohort
from policies.planning.stops import Crew

_AT_ONCE = 1000


class Step(NamedTuple):
    """A machine's period, with its alerts as they were raised or cleared.

    `decision` is None for a period that has not ended yet.
    """

    track: Track
    span: Span
    decision: Decision | None
    alerts: Sequence[Alert]


class Keeper:
    """What is kept of a replay as it goes. This one only gives out numbers for records."""

    def __init__(self) -> None:
        self._numbers = count(1)

    def readings(
        self, track: Track, span: Span, raw: dict[str, Raw]
    ) -> tuple[Mapping[str, Raw], str]:
        """The readings as they are kept, and their fingerprint."""
        return raw, ""

    def report(self, track: Track, body: dict[str, Any]) -> int:
        return next(self._numbers)

    def decisions(self, tracks: Sequence[Track], end: int, decisions: Sequence[Decision]) -> int:
        """The number of the first one's record."""
        return 0

    def plan(self, at: int, plan: Decision) -> None:
        pass

    def watches(self, tracks: Sequence[Track]) -> None:
        for track in tracks:
            track.watch.changes = []


class Planned(NamedTuple):
    at: int
    plan: Decision


def replay(
    tracks: Sequence[Track], keeper: Keeper, now: int | None = None, crew: Crew | None = None
) -> Iterator[list[Step] | Planned]:
    """A period that has not closed by `now` is heard, and left for the agent to decide."""
    groups = dict.fromkeys(track.group for track in tracks)
    periods = merge(*(_periods(group, tracks) for group in groups), key=lambda each: each[0].end)
    last: Planned | None = None
    for end, together in groupby(periods, key=lambda each: each[0].end):
        decided = False
        for span, running in together:
            is_over = now is None or span.start < running[0].group.calendar.open_at(now)
            decided |= is_over
            for index in range(0, len(running), _AT_ONCE):
                yield _period(running[index : index + _AT_ONCE], span, keeper, is_over)
        if crew is not None and decided:
            yield (last := _plan(tracks, keeper, crew, end, last))


def _periods(group: Group, tracks: Sequence[Track]) -> Iterator[tuple[Span, list[Track]]]:
    coming = sorted((t for t in tracks if t.group is group), key=lambda track: -track.first)
    period, start = group.calendar.period, 0
    running: list[Track] = []
    while running or coming:
        start = start + period if running else coming[-1].first
        while coming and coming[-1].first == start:
            running.append(coming.pop())
        yield Span(start, start + period), running
        running = [track for track in running if track.end > start + period]


def _plan(
    tracks: Sequence[Track], keeper: Keeper, crew: Crew, at: int, last: Planned | None
) -> Planned:
    """A machine whose history has ended keeps its order, but gets no new one."""
    fleet = {}
    for track in (track for track in tracks if track.standing.record is not None):
        calendar = track.group.calendar
        end = min(calendar.start_of(at), track.end)
        if end == calendar.start_of(at) or "order" in track.standing.orders:
            cohort = Cohort(track.group.policy, end, calendar.period)
            fleet[track.name] = (track, Member(track.name, cohort, track.standing))
    terms = Terms.of(crew, at, at, last.plan.body if last else None)
    members = concerned((member for _, member in fleet.values()))
    plan = plan_for(members, crew.timetable.since(at), terms)
    keeper.plan(at, plan)
    for order in plan.inputs["orders"]:
        track = fleet[order["machine"]][0]
        track.standing = track.standing._replace(orders=as_booked(track.standing.orders, order))
    return Planned(at, plan)


def _period(tracks: Sequence[Track], span: Span, keeper: Keeper, is_over: bool) -> list[Step]:
    group = tracks[0].group
    model, cases = group.policy.model, []
    for track in tracks:
        before = track.standing
        raw, digest = keeper.readings(track, span, track.hear(span))
        told = [(keeper.report(track, body), body) for body in track.reports(span)]
        work = (
            work_of(model, told)
            if told
            else unreported(group, before.action, before.orders, span.end)
        )
        evidence = summarise(model, raw, span, before.signal, before.tails, track.holds, digest)
        left = group.periods_left(span.end, before.age + 1)
        what = (before, evidence, work, left, 0, track.remarks(span))
        cases.append(Case(track.name, span.start, span.end, *what, planned=group.planned))
    decisions: Sequence[Decision | None] = [None] * len(tracks)
    if is_over:
        decisions = made = decide(group.policy, cases, group.stuck_after)
        first = keeper.decisions(tracks, span.end, made)
        for record, (track, decision) in enumerate(zip(tracks, made, strict=True), first):
            track.standing = standing_after(record, *decision)
            if decision.body["flags"] and any(findings := findings_of(*decision)):
                track.review(*findings, span.end)
    steps = [
        Step(track, span, decision, [change.alert for change in track.watch.changes])
        for track, decision in zip(tracks, decisions, strict=True)
    ]
    keeper.watches([step.track for step in steps if step.alerts])
    return steps
