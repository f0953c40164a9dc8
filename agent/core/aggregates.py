"""One sensor's readings of one period, reduced to a value and to the limits that they passed."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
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
"""What a sensor carries into its next period: its last reading's time and value, and by kind of
limit the run of readings beyond it."""


class Span(NamedTuple):
    start: int
    end: int


class Aggregate(NamedTuple):
    """`heard` is None if no reading counts. `passed` has, by kind of limit, a time and a value."""

    heard: dict[str, Any] | None
    passed: dict[str, list[float]]
    tail: Tail | None


def long_enough(period: int) -> int:
    """A value that holds for this long beyond a limit is no spike."""
    return min(MINUTE, period // 2)


def aggregate(
    sensor: Sensor, raw: Raw, span: Span, stops: Stops | None, tail: Tail | None, hold: int | None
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
        return Aggregate(None, {}, tail)
    low, high = min(values), max(values)
    value = sensor.reduce(values[:1] if low == high else values)
    passed: dict[str, list[float]] = {}
    runs: dict[str, int] = {}
    for limit in sensor.limits:
        if limit.beyond(high if limit.sign > 0 else low):
            # A sensor that reports once a period cannot be asked for three readings.
            alone = tail is None or 2 * (times[0] - tail[0]) >= span.end - span.start
            enough = limit.beyond(low if limit.sign > 0 else high) and (alone or len(times) > 1)
            run = limit.in_a_row if enough and len(times) < IN_A_ROW else _run(tail, limit)
            runs[limit.kind] = _follow(limit, times, values, run, passed)
    heard = {"value": value, "count": len(values), "constant": low == high}
    return Aggregate(heard, passed, [times[-1], values[-1], runs])


def _run(tail: Tail | None, limit: Limit) -> int:
    run: int = 0 if tail is None else tail[2].get(limit.kind, 0)
    return run


def _follow(
    limit: Limit,
    times: Sequence[int],
    values: Sequence[float],
    run: int,
    passed: dict[str, list[float]],
) -> int:
    last, run = limit.follow(values, run)
    if last is not None:
        passed[limit.kind] = [times[last], values[last]]
    return run


def _of_held(
    sensor: Sensor, raw: Raw, span: Span, stops: Stops | None, tail: Tail | None, hold: int
) -> Aggregate:
    """Each value weighs as long as it held, since a sensor that reports on change says more of a
    minute's unrest than of a steady week."""
    readings = list(zip(raw.times, raw.values, strict=True))
    carried = [] if tail is None else [(tail[0], tail[1])]
    pieces, count = [], 0
    ends = [*raw.times, span.end][not carried :]
    for index, ((time, value), end) in enumerate(zip(carried + readings, ends, strict=True)):
        first, last, new = max(time, span.start), min(end, time + hold), index >= len(carried)
        if (new or last > first) and (stops is None or 1 in stops.between(first, last - 1)):
            pieces.append((max(last - first, 1), max(last - 1, time), value, last - time, new))
            count += new
    passed: dict[str, list[float]] = {}
    runs = {limit.kind: _run(tail, limit) for limit in sensor.limits}
    for limit in sensor.limits:
        for _, last, value, stood, new in pieces:
            enough = stood >= long_enough(span.end - span.start)
            if enough or new:
                run = limit.in_a_row if enough else runs[limit.kind]
                runs[limit.kind] = _follow(limit, [last], [value], run, passed)
    if readings:
        tail = [*readings[-1], {kind: run for kind, run in runs.items() if run}]
    if not pieces:
        return Aggregate(None, {}, tail)
    weights, values = [piece[0] for piece in pieces], [piece[2] for piece in pieces]
    heard = {"value": _weighted(sensor, values, weights), "count": count, "constant": False}
    return Aggregate(heard, passed, tail)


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
        return Aggregate(None, {}, tail)
    counted.sort(key=lambda block: block.tally.first)
    tally = combined([block.tally for block in counted])
    value = _median(_counts(counted)) if sensor.aggregate == "median" else _of_tally(sensor, tally)
    passed: dict[str, list[float]] = {}
    reached = [k for k in sensor.limits if k.beyond(tally.high) or k.beyond(tally.low)]
    runs = {limit.kind: _run(tail, limit) for limit in reached}
    for times, values in _listed(counted if reached else []):
        for limit in reached:
            runs[limit.kind] = _follow(limit, times, values, runs[limit.kind], passed)
    heard = {"value": value, "count": tally.size, "constant": tally.low == tally.high}
    return Aggregate(heard, dict(sorted(passed.items())), [tally.last, tally.latest, runs])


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
