"""A period's raw readings, reduced to what its decision needs.

The result depends on which readings there are, and never on the order in which they came.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from agent.core.aggregates import RENEWED, Aggregate, Hold, Span, Tail, aggregate
from agent.core.raw import Raw
from agent.core.stops import Signal, Stops, stops_of
from agent.events import RUNNING
from plant.limits import TRIP
from plant.model import Model
from plant.monitors import Sensor

_NOTHING: Mapping[str, Any] = MappingProxyType({})
_SILENCE = Raw((), ())


class Evidence(NamedTuple):
    """sensors      by name: the aggregate `value`, the `count`, and whether they were `constant`
    digest       a fingerprint of the raw readings
    stopped      the machine did not run at any time in the period
    signal       the running signal as it stood at the period's end
    tails        by sensor, what it carries into the next period
    holds        by sensor, how long its values hold
    passed       by sensor and kind of limit, the last time and value with which it stood passed
    idle         the number of readings left out because the machine stood still
    contradicts  the sensors that read like a machine in trouble while it was said to stand still
    """

    sensors: Mapping[str, Mapping[str, Any]]
    digest: str
    stopped: bool
    signal: Signal | None
    tails: Mapping[str, Tail] = _NOTHING
    holds: Mapping[str, int] = _NOTHING
    passed: Mapping[str, Mapping[str, Sequence[Any]]] = _NOTHING
    idle: int = 0
    contradicts: Sequence[str] = ()


def summarise(
    model: Model,
    raw: Mapping[str, Raw],
    span: Span,
    signal: Signal | None,
    tails: Mapping[str, Tail],
    holds: Mapping[str, int] = _NOTHING,
    digest: str = "",
) -> Evidence:
    """`signal` and `tails` are from the period before."""
    sensors = model.instruments.sensors
    held = {name: Hold(hold, raw.get(name + RENEWED, _SILENCE)) for name, hold in holds.items()}

    def reduced(stops: Stops | None) -> list[Aggregate]:
        return [
            aggregate(
                s, raw.get(s.name, _SILENCE), span, stops, tails.get(s.name), held.get(s.name)
            )
            for s in sensors
        ]

    stops = stops_of(raw.get(RUNNING), signal)
    if stops is None or 0 not in stops.states:
        return _evidence(sensors, reduced(None), digest, stops, holds)
    running, standing, always = reduced(stops), reduced(stops.inverted()), reduced(None)
    pairs = zip(sensors, standing, strict=True)
    contradicts = [sensor.name for sensor, idle in pairs if _is_troubling(sensor, idle)]
    tripped = any(
        TRIP in whole.passed and TRIP not in part.passed and sensor.limits[0].sign > 0
        for sensor, part, whole in zip(sensors, running, always, strict=True)
    )
    # Readings outweigh a stop if they pass a trip limit, or if nobody knows how old that stop is.
    if tripped or (contradicts and stops.is_doubtful):
        contradicts = contradicts or [
            s.name for s, whole in zip(sensors, always, strict=True) if TRIP in whole.passed
        ]
        return _evidence(sensors, always, digest, stops, holds)._replace(contradicts=contradicts)
    stopped = 1 not in stops.between(span.start, max(span.end, stops.times[-1]))
    return _evidence(sensors, running, digest, stops, holds)._replace(
        stopped=stopped, idle=_count(always) - _count(running), contradicts=contradicts
    )


def _evidence(
    sensors: Sequence[Sensor],
    aggregates: Sequence[Aggregate],
    digest: str,
    stops: Stops | None,
    holds: Mapping[str, int],
) -> Evidence:
    values, limits, tails = {}, {}, {}
    for sensor, (heard, passed, tail) in zip(sensors, aggregates, strict=True):
        if heard is not None:
            values[sensor.name] = heard
        if passed:
            limits[sensor.name] = passed
        if tail is not None:
            tails[sensor.name] = tail
    return Evidence(values, digest, False, stops and stops.signal, tails, holds, limits)


def _is_troubling(sensor: Sensor, idle: Aggregate) -> bool:
    heard = idle.heard
    return heard is not None and heard["count"] > 0 and heard["value"] >= sensor.troubling


def _count(aggregates: Sequence[Aggregate]) -> int:
    return sum(each.heard["count"] for each in aggregates if each.heard is not None)
