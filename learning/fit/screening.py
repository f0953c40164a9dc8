"""Which sensors and readings can be learnt from, and each period's one value of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from learning.fit.faults import beyond_belief, near_failure, odd_machines, valid_range
from learning.fit.leaks import gives_answer_away
from learning.lives import Life, Lives
from learning.notes import listed
from plant.arrays import Floats
from plant.monitors import Sensor

_GIVES_AWAY = "worked out from the date of failure, which gives the answer away"
_ALIKE = 3
"""A column that is steady within lives is a kind of duty if each value has so many lives."""


def screen(lives: Lives, aggregate: str, notes: list[str]) -> tuple[dict[int, Sensor], list[Life]]:
    """The usable sensors by column, and the lives without the readings of miswired ones."""
    sensors: dict[int, Sensor] = {}
    kept = list(lives.lives)
    near = np.concatenate([near_failure(life) for life in kept])
    dropped: dict[str, list[str]] = {}
    for column, name in enumerate(lives.sensors):
        series = [_heard(life.readings[:, column]) for life in kept]
        every = np.concatenate([life.readings[:, column] for life in kept])
        values = _heard(every)
        valid = valid_range(values, near[~np.isnan(every)])
        if valid is not None:
            wrong = values[(values < valid[0]) | (values > valid[1])]
            notes.append(f"{name}: dropped {len(wrong)} implausible value(s), such as {wrong[0]:g}")
            series = [some[(some >= valid[0]) & (some <= valid[1])] for some in series]
        sensor = Sensor(name, lives.units[column], aggregate, valid)
        failed = [period_values(life, column, sensor) for life in kept if life.failed]
        if reason := _GIVES_AWAY * gives_answer_away(failed) or _useless(series):
            dropped.setdefault(reason, []).append(name)
            continue
        if odd := odd_machines(kept, series):
            usual = next(iter(odd.values()))
            notes.append(
                f"{name}: dropped for {listed(odd)}, where it reads an implausible {usual:.3g}"
            )
            kept = [_without(life, column) if life.machine in odd else life for life in kept]
        sensors[column] = replace(sensor, valid=valid or beyond_belief(values))
    notes += [f"left out {listed(names)}: {reason}" for reason, names in dropped.items()]
    return sensors, kept


def period_values(life: Life, column: int, sensor: Sensor) -> Floats:
    """(T,) what the agent makes of a sensor's readings in each period; NaN where it has none."""
    readings = life.readings[:, column]
    low, high = sensor.valid or (-np.inf, np.inf)
    believed = (readings >= low) & (readings <= high)
    readings, when = readings[believed], life.when[believed]
    values = np.full(len(life), np.nan)
    values[when] = np.abs(readings) if sensor.aggregate == "rms" else readings
    starts = np.flatnonzero(np.diff(when, prepend=-1))
    if len(starts) < len(when):
        periods, counts, every = when[starts], np.diff(starts, append=len(when)), readings.tolist()
        spans = zip(starts.tolist(), (starts + counts).tolist(), strict=True)
        values[periods] = [sensor.reduce(every[start:end]) for start, end in spans]
    return values


def _heard(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _useless(series: Sequence[Floats]) -> str:
    steps = np.concatenate([np.diff(values) for values in series])
    if len(steps) < 5:
        return "too few readings"
    if not steps.any():
        settings = [values[0] for values in series if len(values)]
        return "" if 1 < len(set(settings)) <= len(settings) / _ALIKE else "constant"
    usual = np.median(steps)
    if usual and np.mean(np.abs(steps - usual) <= 1e-6 * abs(usual)) > 0.9:
        return "a clock or a counter"
    moved = steps[steps != 0]
    if np.mean(np.abs(moved - moved[0]) <= 1e-6 * abs(moved[0])) == 1 and len(moved) > 0.3 * len(
        steps
    ):
        return "a clock or a counter"
    return ""


def _without(life: Life, column: int) -> Life:
    readings = life.readings.copy()
    readings[:, column] = np.nan
    return replace(life, readings=readings)
