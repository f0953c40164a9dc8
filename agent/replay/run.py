"""Deciding recorded machines period by period, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

from agent.core.aggregates import Span
from agent.core.alerts import Alert
from agent.core.cases import Case
from agent.core.decisions import Decision, decide, findings_of, standing_after
from agent.core.evidence import summarise
from agent.core.raw import Raw
from agent.core.work import unreported, work_of
from agent.replay.track import Track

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

    def watches(self, tracks: Sequence[Track]) -> None:
        for track in tracks:
            track.watch.changes = []


def replay(tracks: Sequence[Track], keeper: Keeper, now: int | None = None) -> Iterator[list[Step]]:
    """A period that has not closed by `now` is heard, and left for the agent to decide."""
    for group in dict.fromkeys(track.group for track in tracks):
        coming = sorted((t for t in tracks if t.group is group), key=lambda track: -track.first)
        period, start = group.calendar.period, 0
        running: list[Track] = []
        while running or coming:
            start = start + period if running else coming[-1].first
            while coming and coming[-1].first == start:
                running.append(coming.pop())
            span = Span(start, start + period)
            is_over = now is None or start < group.calendar.open_at(now)
            for index in range(0, len(running), _AT_ONCE):
                yield _period(running[index : index + _AT_ONCE], span, keeper, is_over)
            running = [track for track in running if track.end > span.end]


def _period(tracks: Sequence[Track], span: Span, keeper: Keeper, is_over: bool) -> list[Step]:
    group = tracks[0].group
    model, cases = group.policy.model, []
    for track in tracks:
        before = track.standing
        raw, digest = keeper.readings(track, span, track.hear(span))
        told = [(keeper.report(track, body), body) for body in track.reports(span)]
        work = work_of(model, told) if told else unreported(group, before.action)
        evidence = summarise(model, raw, span, before.signal, before.tails, track.holds, digest)
        left = group.periods_left(span.end, before.age + 1)
        cases.append(Case(track.name, *span, before, evidence, work, left, 0, track.remarks(span)))
    decisions: Sequence[Decision | None] = [None] * len(tracks)
    if is_over:
        decisions = made = decide(group.policy, cases, group.stuck_after)
        first = keeper.decisions(tracks, span.end, made)
        for record, (track, decision) in enumerate(zip(tracks, made, strict=True), first):
            track.standing = standing_after(record, *decision)
            if decision.body["flags"] and any(findings := findings_of(*decision)):
                track.watch.review(model.instruments.sensors, *findings, span.end)
    steps = [
        Step(track, span, decision, [alert for _, alert, _ in track.watch.changes])
        for track, decision in zip(tracks, decisions, strict=True)
    ]
    keeper.watches([step.track for step in steps if step.alerts])
    return steps
