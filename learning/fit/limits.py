"""Alarm and trip limits for a fitted model's sensors, from what sound and failing machines read.

The alarm lies just past the most that any life read in its first half. The trip lies past the most
that any read before its last fiftieth, and no nearer than the level at which half of them failed.
A sensor that under a quarter of the failures take past that alarm is a poor witness on its own.
It gets no trip, and an alarm well beyond anything that it has read.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from learning.lives import Life
from plant.arrays import Floats
from plant.limits import IN_A_ROW
from plant.model import Model
from plant.monitors import Sensor

_EARLY, _IN_TIME, _AT_THE_END = 0.5, 0.9, 0.98
_MARGIN = 0.1
"""Of the way from the usual reading to the trip."""
_KEYS = {"alarm", "trip", "falls", "dead_band", "in_a_row"}


def add_limits(
    document: dict[str, Any],
    model: Model,
    base: Model | None,
    lives: Sequence[Life],
    columns: Sequence[str],
    averaged: bool,
) -> None:
    """Give each sensor of the `model`'s document the base model's limits, or else learnt ones.

    `averaged` lives do not show how far single readings stray, so they give only a distant alarm.
    """
    stated = _sensor_tables(base.document()) if base else {}
    tables, names = _sensor_tables(document), [name.casefold() for name in columns]
    for sensor in (sensor for sensor in model.instruments.sensors if not sensor.is_load):
        name = sensor.name.casefold()
        limits = {key: value for key, value in stated.get(name, {}).items() if key in _KEYS}
        if not limits.keys() & {"alarm", "trip"} and name in names and sensor.limits:
            limits |= learnt_limits(
                lives, names.index(name), sensor, sensor.limits[0].sign, averaged
            )
        if tables[name].get("proportional"):  # such a sensor never falls to 0
            limits = {k: v for k, v in limits.items() if k not in ("alarm", "trip") or v > 0}
        tables[name] |= limits


def learnt_limits(
    lives: Sequence[Life], column: int, sensor: Sensor, sign: int, averaged: bool = False
) -> dict[str, float]:
    """No limits for a sensor that says too little."""
    usual, early, in_time, late, final = [], [], [], [], []
    for life in lives:
        when, values = _sustained(life, column, sensor, sign)
        sound = values[when < _EARLY * min([len(life), *life.done])]
        if len(sound):
            usual.append(np.median(sound))
            early.append(sound.max())
            in_time.append(values[when < (_IN_TIME if life.failed else 1) * len(life)].max())
            until = min(_AT_THE_END * len(life), len(life) - 1) if life.failed else len(life)
            late.append(values[when < until].max())
            final += [values.max()] * life.failed
    if not usual:
        return {}
    worst = max(*in_time, *([np.median(final)] if final else []))
    if (margin := _MARGIN * float(worst - np.median(usual))) <= 0:
        return {}
    alarm = float(max(early)) + margin / 2
    digits = 1 - math.floor(math.log10(margin))
    if averaged or (final and np.quantile(final, 0.75) <= alarm):
        return {"alarm": round(sign * float(max(*late, *final) + 5 * margin), digits)}
    # A trip overrules the policy, so noise on the way to failure must not reach it first.
    trip = max(worst, max(late) + margin, alarm + margin)
    return {"alarm": round(sign * alarm, digits), "trip": round(sign * float(trip), digits)}


def _sustained(life: Life, column: int, sensor: Sensor, sign: int) -> tuple[Floats, Floats]:
    """Each reading's period, and the furthest limit that stands passed with it, times `sign`."""
    readings = life.readings[:, column]
    believed = sensor.believes(readings)
    when, values = life.when[believed].astype(np.float64), sign * readings[believed]
    if len(values) < IN_A_ROW * len(np.unique(when)) or not len(values):
        return when, values
    return when[IN_A_ROW - 1 :], sliding_window_view(values, IN_A_ROW).min(axis=1)


def _sensor_tables(document: dict[str, Any]) -> dict[str, dict[str, Any]]:
    tables: dict[str, dict[str, Any]] = {}
    for name, monitor in document.get("monitors", {}).items():
        tables |= {n.casefold(): t for n, t in monitor.get("inputs", {name: monitor}).items()}
    return tables
