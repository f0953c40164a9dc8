"""How release 0.1 decided where later rules differ, so that its records still verify.

Late readings did not count, there were no limits, and a baseline learnt from any reading.
"""

import hashlib
import math
import struct
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import replace

from agent.core.evidence import Evidence
from agent.core.raw import Raw
from agent.core.stops import Signal
from agent.events import RUNNING
from plant.model import Model
from plant.monitors import Instruments
from policies.alpha import Policy

_PACK = struct.Struct("<qd").pack


def summarise(model: Model, raw: Mapping[str, Raw], start: int, signal: Signal | None) -> Evidence:
    rows = {name: list(zip(raw[name].times, raw[name].values, strict=True)) for name in raw}
    digest = hashlib.sha256()
    for name, readings in rows.items():
        digest.update(name.encode() + b"\0" + b"".join(_PACK(*each) for each in readings))
    changes: list[Signal] = [signal or [0, 1]]
    changes += [[t, int(v)] for t, v in rows.get(RUNNING, ()) if t >= changes[0][0]]
    times = [time for time, _ in changes]

    def index_at(time: int) -> int:
        return max(bisect_right(times, time) - 1, 0)

    sensors = {}
    for sensor in model.instruments.sensors:
        if values := [v for t, v in rows.get(sensor.name, ()) if changes[index_at(t)][1]]:
            constant = values.count(values[0]) == len(values)
            value = sensor.reduce(values[:1] if constant else values)
            sensors[sensor.name] = {"value": value, "count": len(values), "constant": constant}
    stopped = not any(running for _, running in changes[index_at(start) :])
    latest = changes[-1] if signal is not None or RUNNING in rows else None
    return Evidence(sensors, digest.hexdigest()[:32], stopped, latest)


def as_it_decided(policy: Policy) -> Policy:
    model, old = policy.model, policy.model.instruments
    monitors = [
        replace(each, derivation=each.derivation and replace(each.derivation, farthest=math.inf))
        for each in old.monitors
    ]
    instruments = Instruments(len(model.states), old.sensors, monitors, old.factors)
    return Policy(replace(model, instruments=instruments), policy.solution)
