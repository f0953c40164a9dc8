"""Which sensors and readings can be learnt from, and each period's one value of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from learning.fit.faults import near_failure, odd_machines, screened
from learning.fit.leaks import gives_answer_away
from learning.lives import Life, Lives
from learning.notes import listed
from plant.arrays import Floats
from plant.monitors import Sensor

_GIVES_AWAY = "worked out from the date of failure, which gives the answer away"
_CONSTANT = "constant"
_ALIKE = 3
"""A column that is steady within lives is a kind of duty if each value has so many lives."""


def screen(lives: Lives, aggregate: str, notes: list[str]) -> tuple[dict[int, Sensor], list[Life]]:
    """The usable sensors by column, and the lives without the readings of miswired ones."""
    sensors: dict[int, Sensor] = {}
    kept = list(lives.lives)
    dropped: dict[str, list[str]] = {}
    steady: dict[int, Sensor] = {}
    leaks = answer_columns(lives)
    for column, name in enumerate(lives.sensors):
        sensor = _sensor(lives, column, aggregate)
        heard = [_heard(life.readings[:, column]) for life in kept]
        wrong = (every := np.concatenate(heard))[~sensor.believes(every)]
        if len(wrong):
            notes.append(f"{name}: dropped {len(wrong)} implausible value(s), such as {wrong[0]:g}")
            heard = [some[sensor.believes(some)] for some in heard]
        if reason := _GIVES_AWAY if column in leaks else _useless(heard):
            if reason == _CONSTANT and not steady:
                steady[column] = sensor
            dropped.setdefault(reason, []).append(name)
            continue
        if odd := odd_machines(kept, heard):
            usual = next(iter(odd.values()))
            notes.append(
                f"{name}: dropped for {listed(odd)}, where it reads an implausible {usual:.3g}"
            )
            kept = [_without(life, column) if life.machine in odd else life for life in kept]
        sensors[column] = sensor
    notes += [f"left out {listed(names)}: {reason}" for reason, names in dropped.items()]
    return sensors or steady, kept  # even a constant tells that a machine is there, and ages


def answer_columns(lives: Lives) -> list[int]:
    """The columns that give the answer away, by the calendar or by running time."""
    failed, found = [life for life in lives.lives if life.failed], []
    for column in range(len(lives.sensors)):
        plain = Sensor("", "", "mean")
        values = [period_values(life, column, plain) for life in failed]
        running = [some[~life.stopped] for some, life in zip(values, failed, strict=True)]
        stoppages = any(life.stopped.any() for life in failed)
        if gives_answer_away(values) or (stoppages and gives_answer_away(running)):
            found.append(column)
    return found


def _sensor(lives: Lives, column: int, aggregate: str) -> Sensor:
    every = np.concatenate([life.readings[:, column] for life in lives.lives])
    near = np.concatenate([near_failure(life) for life in lives.lives])[~np.isnan(every)]
    return screened(
        Sensor(lives.sensors[column], lives.units[column], aggregate), _heard(every), near
    )


def period_values(life: Life, column: int, sensor: Sensor) -> Floats:
    """(T,) what the agent makes of a sensor's readings in each period; NaN where it has none."""
    readings = life.readings[:, column]
    believed = sensor.believes(readings)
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
        return "" if 1 < len(set(settings)) <= len(settings) / _ALIKE else _CONSTANT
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
