"""A period's raw readings and reports, reduced to what its decision needs."""

import hashlib
import struct
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from agent.events import RUNNING
from plant.formats.times import parse_time
from plant.model import FAILURE, KEEP, Model

Row = tuple[str, int, float]
"""A stored reading: sensor, time and value. A period's rows are sorted in that order."""
Signal = Sequence[int]
"""The latest running signal: its time, then 1 for running or 0 for stopped."""

_PACK = struct.Struct("<qd").pack


class Evidence(NamedTuple):
    """sensors  by name: the aggregate `value`, the `count`, and whether they were `constant`
    digest   a fingerprint of the raw readings
    stopped  the machine did not run at any time in the period
    signal   the running signal as it stood at the period's end
    """

    sensors: Mapping[str, Mapping[str, Any]]
    digest: str
    stopped: bool
    signal: Signal | None


def summarise(model: Model, rows: Sequence[Row], start: int, signal: Signal | None) -> Evidence:
    """`signal` is from the period before. Readings taken while stopped are left out."""
    series: dict[str, list[float]] = {}
    parts = []
    for sensor, time, value in rows:
        if sensor not in series:
            series[sensor] = []
            parts.append(sensor.encode() + b"\0")
        series[sensor].append(value)
        parts.append(_PACK(time, value))
    stopped = False
    if signal is not None or RUNNING in series:
        series, stopped, signal = _while_running(rows, start, signal)
    sensors = {}
    for known in model.instruments.sensors:
        if values := series.get(known.name):
            constant = values.count(values[0]) == len(values)
            value = known.reduce(values[:1] if constant else values)
            sensors[known.name] = {"value": value, "count": len(values), "constant": constant}
    return Evidence(sensors, hashlib.sha256(b"".join(parts)).hexdigest()[:32], stopped, signal)


def _while_running(
    rows: Sequence[Row], start: int, signal: Signal | None
) -> tuple[dict[str, list[float]], bool, Signal]:
    changes: list[Signal] = [signal or [0, 1]]
    changes += [[t, int(v)] for sensor, t, v in rows if sensor == RUNNING and t >= changes[0][0]]
    times = [time for time, _ in changes]

    def index_at(time: int) -> int:
        return max(bisect_right(times, time) - 1, 0)

    series: dict[str, list[float]] = {}
    for sensor, time, value in rows:
        if sensor != RUNNING and changes[index_at(time)][1]:
            series.setdefault(sensor, []).append(value)
    ran = any(running for _, running in changes[index_at(start) :])
    return series, not ran, changes[-1]


class Work(NamedTuple):
    """What was done in a period. `reports` are record numbers; `assumed` means none came."""

    done: str = KEEP
    state: str | None = None
    failed: bool = False
    reports: Sequence[int] = ()
    assumed: bool = False


NO_WORK = Work()


def work_of(model: Model, reports: Sequence[tuple[int, Mapping[str, Any]]]) -> Work:
    """Reports are (record number, body), in time order. The most thorough action counts."""
    ranks = dict(zip(model.action_names, model.thoroughness.tolist(), strict=True))
    bodies = [body for _, body in reports]
    done = max(
        (b["action"] for b in bodies if b["action"] in ranks), key=ranks.__getitem__, default=KEEP
    )
    # A state counts if it was seen with that action, or in a lesser one after it.
    last = max((i for i, body in enumerate(bodies) if body["action"] == done), default=0)
    seen = [
        body["state"]
        for index, body in enumerate(bodies)
        if body["state"] in model.states and (index > last or body["action"] == done)
    ]
    numbers = [number for number, _ in reports]
    failures = [parse_time(body["time"]) for body in bodies if body["action"] == FAILURE]
    others = [parse_time(body["time"]) for body in bodies if body["action"] != FAILURE]
    if failures and max(failures) > max(others, default=0):
        return Work(KEEP, None, True, numbers)  # whatever was done, it has failed since
    return Work(done, seen[-1] if seen else None, bool(failures), numbers)
