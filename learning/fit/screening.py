"""Which sensors and readings can be learnt from, and each period's one value of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from learning.lives import Life, Lives
from plant.arrays import Floats
from plant.formats.documents import LARGEST_NUMBER
from plant.monitors import Sensor

FAR = 30
"""A reading this many times the usual range away from that range is no measurement."""
_SENTINELS = (999, 999.9, 9999, 99999, 999999, 32767, 32768, 65535)
_ODD_MACHINE = 8
"""A machine's sensor is miswired if it is this many deviations from the others', all its life."""


def screen(lives: Lives, aggregate: str, notes: list[str]) -> tuple[dict[int, Sensor], list[Life]]:
    """The usable sensors by column, and the lives without the readings of miswired ones."""
    sensors: dict[int, Sensor] = {}
    kept = list(lives.lives)
    dropped: dict[str, list[str]] = {}
    for column, name in enumerate(lives.sensors):
        series = [_heard(life.readings[:, column]) for life in kept]
        values = np.concatenate(series)
        valid = _valid_range(values)
        if valid is not None:
            wrong = values[(values < valid[0]) | (values > valid[1])]
            notes.append(f"{name}: dropped {len(wrong)} implausible value(s), such as {wrong[0]:g}")
            series = [some[(some >= valid[0]) & (some <= valid[1])] for some in series]
        if reason := _useless(series):
            dropped.setdefault(reason, []).append(name)
            continue
        for machine, usual in _odd_machines(kept, series):
            notes.append(
                f"{name}: dropped for {machine}, where it reads an implausible {usual:.3g}"
            )
            kept = [_without(life, column) if life.machine == machine else life for life in kept]
        sensors[column] = Sensor(
            name, lives.units[column], aggregate, valid or _beyond_belief(values)
        )
    notes += [f"left out {', '.join(names)}: {reason}" for reason, names in dropped.items()]
    return sensors, kept


def period_values(life: Life, column: int, sensor: Sensor) -> Floats:
    """(T,) what the agent makes of a sensor's readings in each period; NaN where it has none."""
    readings = life.readings[:, column]
    low, high = sensor.valid or (-np.inf, np.inf)
    believed = (readings >= low) & (readings <= high)
    readings, when = readings[believed], life.when[believed]
    values = np.full(len(life), np.nan)
    values[when] = np.abs(readings) if sensor.aggregate == "rms" else readings
    periods, starts, counts = np.unique(when, return_index=True, return_counts=True)
    if len(periods) < len(when):
        listed = readings.tolist()
        spans = zip(starts.tolist(), (starts + counts).tolist(), strict=True)
        values[periods] = [sensor.reduce(listed[start:end]) for start, end in spans]
    return values


def _heard(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _valid_range(values: Floats) -> tuple[float, float] | None:
    """A range that leaves out wild values and codes for a fault, if there are any."""
    coded = np.isin(np.abs(values), _SENTINELS)
    plain = values[~coded]
    if len(plain) < 20:
        return None
    low, high = np.quantile(plain, [0.01, 0.99])
    reach = FAR * max(high - low, 0.01 * abs(high), 0.01 * abs(low))
    sound = plain[(plain >= low - reach) & (plain <= high + reach)]
    spread = np.ptp(sound)
    codes = values[coded]
    below, above = codes[codes < sound.min() - spread], codes[codes > sound.max() + spread]
    if not reach or (len(sound) == len(plain) and not len(below) and not len(above)):
        return None
    least = max(low - reach, (below.max(initial=-np.inf) + sound.min()) / 2)
    most = min(high + reach, (above.min(initial=np.inf) + sound.max()) / 2)
    return float(least), float(most)


def _beyond_belief(values: Floats) -> tuple[float, float]:
    """A history without fault codes does not mean that none will come in service."""
    reach = FAR * float(max(np.ptp(values), np.abs(values).max()))
    digits = 1 - math.floor(math.log10(reach))
    low, high = (
        max(values.min() - reach, -LARGEST_NUMBER),
        min(values.max() + reach, LARGEST_NUMBER),
    )
    return round(float(low), digits), round(float(high), digits)


def _useless(series: Sequence[Floats]) -> str:
    steps = np.concatenate([np.diff(values) for values in series])
    if len(steps) < 5:
        return "too few readings"
    if not steps.any():
        return "constant"
    usual = np.median(steps)
    # A countdown to failure would look like the best of sensors, and does not exist in service.
    if usual and np.mean(np.abs(steps - usual) <= 1e-6 * abs(usual)) > 0.9:
        return "a clock or a counter"
    moved = steps[steps != 0]
    if np.mean(np.abs(moved - moved[0]) <= 1e-6 * abs(moved[0])) == 1 and len(moved) > 0.3 * len(
        steps
    ):
        return "a clock or a counter"
    return ""


def _odd_machines(lives: Sequence[Life], series: Sequence[Floats]) -> list[tuple[str, float]]:
    parts: dict[str, list[Floats]] = {}
    for life, values in zip(lives, series, strict=True):
        if len(values):
            parts.setdefault(life.machine, []).append(values)
    heard = {machine: np.concatenate(some) for machine, some in parts.items()}
    if len(heard) < 5:
        return []
    usual = np.array([np.median(values) for values in heard.values()])
    centre = np.median(usual)
    deviation = 1.4826 * np.median(np.abs(usual - centre))
    far = np.abs(usual - centre) > _ODD_MACHINE * deviation
    others = np.concatenate([v for v, odd in zip(heard.values(), far, strict=True) if not odd])
    beyond = far & ((usual > others.max()) | (usual < others.min()))
    return [(m, float(u)) for m, u, odd in zip(heard, usual, beyond, strict=True) if odd]


def _without(life: Life, column: int) -> Life:
    readings = life.readings.copy()
    readings[:, column] = np.nan
    return replace(life, readings=readings)
