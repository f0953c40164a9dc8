"""One sensor's readings of one period, reduced to a value and to the limits that they passed."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from agent.core.raw import BLOCK, Block, Raw, Tally, combined, in_time_order, tally_of
from agent.core.stops import Stops
from plant.arrays import Floats
from plant.formats.times import MINUTE
from plant.limits import IN_A_ROW, Limit
from plant.monitors import Sensor

MEDIAN_DIGITS = 4
"""The median of BLOCK readings or more is taken over values with so many significant digits."""

Tail = Sequence[Any]
"""What a sensor carries into its next period: its last reading's time and value, by kind of
limit its run (see `Limit.step`), how many readings it gave, and when the last was renewed."""
RENEWED = "/renewed"
"""After a sensor's name, this names its heartbeats. The value of each is the time it repeats."""


class Span(NamedTuple):
    start: int
    end: int


class Hold(NamedTuple):
    """A value holds for `length` after its own time, or after its latest heartbeat."""

    length: int
    heartbeats: Raw

    def renewals(self) -> dict[float, int]:
        times, repeated, blocks = self.heartbeats
        beats = [
            *zip(times, repeated, strict=True),
            *((b.tally.last, b.tally.latest) for b in blocks),
        ]
        return {time: arrival for arrival, time in sorted(beats)}


class Aggregate(NamedTuple):
    """`heard` is None if no reading counts. `passed` has, by kind of limit, a time and a value."""

    heard: dict[str, Any] | None
    passed: dict[str, list[float]]
    tail: Tail | None


def long_enough(period: int) -> int:
    """A value that holds for this long beyond a limit is no spike."""
    return min(MINUTE, period // 2)


def aggregate(
    sensor: Sensor, raw: Raw, span: Span, stops: Stops | None, tail: Tail | None, hold: Hold | None
) -> Aggregate:
    """Only readings of a running machine count. `hold` is how long each of them holds."""
    if raw.blocks or len(raw.times) >= BLOCK:
        return _of_many(sensor, raw.as_blocks(), stops, tail)
    if hold is not None:
        return _of_held(sensor, raw, span, stops, tail, hold)
    times, values = raw.times, raw.values
    if stops is not None and 0 in stops.states:
        counted = [index for index, time in enumerate(times) if stops.runs_at(time)]
        times, values = [times[i] for i in counted], [values[i] for i in counted]
    if not times:
        return _unheard(tail)
    low, high = min(values), max(values)
    value = sensor.reduce(values[:1] if low == high else values)
    limits = _Limits(sensor, tail, low, high)
    if limits.watched:
        for limit in limits.watched:
            if len(times) >= IN_A_ROW:
                limits.follow(limit, times, values)
                continue
            both = len(times) == 2 and limit.beyond(low) and limit.beyond(high)
            for time, each, alone in zip(times, values, _alone(times, tail, span), strict=True):
                limits.follow(limit, [time], [each], alone or both)
    heard = {"value": value, "count": len(values), "constant": low == high}
    return limits.outcome(heard, times[-1], values[-1])


def _alone(times: Sequence[int], tail: Tail | None, span: Span) -> list[bool]:
    """Which of a period's one or two readings are of a sensor that reports once a period or less.

    Such a sensor cannot be asked for three. The watch, which cannot see the whole period, takes
    fewer readings to be alone than this does, and leaves the rest to it.
    """
    if tail is not None and tail[3] >= IN_A_ROW:
        return [False] * len(times)
    apart = [
        2 * (b - a) >= span.end - span.start for a, b in pairwise([tail[0] if tail else 0, *times])
    ]
    return apart if tail else [apart[-1]] * len(times)


class _Limits:
    """A sensor's limits through one period. Only those that are `watched` can change."""

    __slots__ = ("_beyond", "_passed", "_runs", "_sensor", "watched")

    def __init__(self, sensor: Sensor, tail: Tail | None, low: float, high: float) -> None:
        before = tail[2] if tail else {}
        self._sensor = sensor
        self._runs: dict[str, int] = {}
        self._passed: dict[str, list[float]] = {}
        self._beyond: dict[str, int] = {}
        self.watched = []
        for limit in sensor.limits:
            if limit.kind in before or limit.beyond(high if limit.sign > 0 else low):
                self.watched.append(limit)
                self._runs[limit.kind], self._beyond[limit.kind] = before.get(limit.kind, 0), 0

    def follow(
        self, limit: Limit, times: Sequence[int], values: Sequence[float], enough: bool = False
    ) -> None:
        last, self._runs[limit.kind] = limit.follow(values, self._runs[limit.kind], enough)
        self._beyond[limit.kind] += sum(map(limit.beyond, values))
        if last is not None:
            self._passed[limit.kind] = [times[last], values[last]]

    def outcome(
        self, heard: dict[str, Any], time: int, value: float, renewed: int = 0
    ) -> Aggregate:
        """`time` and `value` are those of the last reading."""
        passed = {}
        for limit in self.watched:
            if limit.kind in self._passed or self._runs[limit.kind] < 0:
                passed[limit.kind] = self._passed.get(limit.kind, [time, value])
            # Readings that keep dipping back make no run, but a period's average shows them.
            elif (
                self._sensor.aggregate in ("mean", "median", "rms")
                and limit.beyond(heard["value"])
                and self._beyond[limit.kind] >= limit.in_a_row
            ):
                passed[limit.kind] = [time, heard["value"]]
        runs = {kind: run for kind, run in self._runs.items() if run} if self._runs else {}
        return Aggregate(heard, passed, [time, value, runs, heard["count"], renewed])


def _unheard(tail: Tail | None) -> Aggregate:
    """Silence clears no limit: one that was passed stays so until readings say otherwise."""
    standing = () if tail is None else (kind for kind, run in tail[2].items() if run < 0)
    return Aggregate(None, {kind: list(tail[:2]) for kind in standing if tail}, tail)


def _of_held(
    sensor: Sensor, raw: Raw, span: Span, stops: Stops | None, tail: Tail | None, hold: Hold
) -> Aggregate:
    """Each value weighs as long as it held, since a sensor that reports on change says more of a
    minute's unrest than of a steady week."""
    readings = list(zip(raw.times, raw.values, strict=True))
    carried = [] if tail is None else [(tail[0], tail[1])]
    renewals = ({tail[0]: tail[4]} if tail else {}) | hold.renewals()
    pieces, count = [], 0
    ends = [*raw.times, span.end][not carried :]
    for index, ((time, value), end) in enumerate(zip(carried + readings, ends, strict=True)):
        first, new = max(time, span.start), index >= len(carried)
        last = min(end, max(time, renewals.get(time, 0)) + hold.length)
        if (new or last > first) and (stops is None or 1 in stops.between(first, last - 1)):
            pieces.append((max(last - first, 1), max(last - 1, time), value, last - time, new))
            count += new
    if not carried + readings:
        return _unheard(None)
    newest = (carried + readings)[-1]
    renewed = renewals.get(newest[0], 0)
    if not pieces:
        return _unheard([*newest, tail[2] if tail else {}, 0, renewed])
    weights, values = [piece[0] for piece in pieces], [piece[2] for piece in pieces]
    limits = _Limits(sensor, tail, min(values), max(values))
    for limit in limits.watched:
        for _, last, value, stood, new in pieces:
            if (enough := stood >= long_enough(span.end - span.start)) or new:
                limits.follow(limit, [last], [value], enough)
    heard = {"value": _weighted(sensor, values, weights), "count": count, "constant": False}
    return limits.outcome(heard, *newest, renewed)


def _weighted(sensor: Sensor, values: Sequence[float], weights: Sequence[int]) -> float:
    if sensor.aggregate == "median":
        return _median(_summed(values, weights))
    if sensor.aggregate not in ("mean", "rms"):
        return sensor.reduce(values)
    pairs = list(zip(values, weights, strict=True))
    sums = [math.fsum(v * w for v, w in pairs)], [math.fsum(v * v * w for v, w in pairs)]
    return _of_tally(sensor, Tally(sum(weights), 0, 0, values[-1], min(values), max(values), *sums))


def _summed(values: Sequence[float], weights: Sequence[int]) -> Counter[float]:
    counts = Counter[float]()
    for value, weight in zip(values, weights, strict=True):
        counts[value] += weight
    return counts


def _of_many(
    sensor: Sensor, blocks: list[Block], stops: Stops | None, tail: Tail | None
) -> Aggregate:
    counted = [part for block in blocks if (part := _while_running(block, stops)) is not None]
    if not counted:
        return _unheard(tail)
    counted.sort(key=lambda block: block.tally.first)
    tally = combined([block.tally for block in counted])
    value = _median(_counts(counted)) if sensor.aggregate == "median" else _of_tally(sensor, tally)
    limits = _Limits(sensor, tail, tally.low, tally.high)
    for times, values in _listed(counted if limits.watched else []):
        for limit in limits.watched:
            limits.follow(limit, times, values)
    heard = {"value": value, "count": tally.size, "constant": tally.low == tally.high}
    return limits.outcome(heard, tally.last, tally.latest)


def _listed(blocks: list[Block]) -> Iterator[tuple[list[int], list[float]]]:
    return ((times.tolist(), values.tolist()) for times, values in in_time_order(blocks))


def _while_running(block: Block, stops: Stops | None) -> Block | None:
    """A thinned block cannot be divided, so it counts whole if the machine ran at all."""
    states = {1} if stops is None else stops.between(block.tally.first, block.tally.last)
    if stops is None or len(states) == 1:
        return block if 1 in states else None
    times, values = block.unpack()
    if values is None:
        return block
    running = stops.running(times)

    def unpack() -> tuple[Any, Any]:
        times, values = block.unpack()
        assert values is not None
        return times[running], values[running]

    if not running.any():
        return None
    return Block(tally_of(times[running].tolist(), values[running].tolist()), "", unpack)


def _of_tally(sensor: Sensor, tally: Tally) -> float:
    low, high = tally.low, tally.high
    if sensor.aggregate == "mean":  # rounding must not take equal readings below their threshold
        return min(max(tally.total[0] / tally.size, low), high)
    if sensor.aggregate == "rms":
        least = 0.0 if low < 0 < high else min(abs(low), abs(high))
        return min(max(math.sqrt(tally.squares[0] / tally.size), least), max(-low, high))
    return {"max": high, "min": low, "last": tally.latest}[sensor.aggregate]


def _counts(blocks: list[Block]) -> Counter[float]:
    counts = Counter[float]()
    for _, values in in_time_order(blocks):
        distinct, times = np.unique(_rounded(values), return_counts=True)
        counts.update(dict(zip(distinct.tolist(), times.tolist(), strict=True)))
    return counts


def _rounded(values: Floats) -> Floats:
    sizes = np.floor(np.log10(np.maximum(np.abs(values), 1e-18)))
    scale = 10.0 ** (MEDIAN_DIGITS - 1 - sizes)
    rounded: Floats = np.round(values * scale) / scale
    return rounded


def _median(counts: Mapping[float, int]) -> float:
    values = sorted(counts)
    totals = list(accumulate(counts[value] for value in values))
    below = next(v for v, total in zip(values, totals, strict=True) if 2 * total >= totals[-1])
    above = next(v for v, total in zip(values, totals, strict=True) if 2 * total > totals[-1])
    return (below + above) / 2
