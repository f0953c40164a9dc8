"""Readings that are a sensor's fault and not a machine's.

The rarest readings are often the warning. So none is dropped for being far out alone: it must be a
known code, or a brief excursion that came while no failure was near.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from learning.lives import Life
from plant.arrays import Bools, Floats
from plant.faultcodes import CODES
from plant.formats.documents import LARGEST_NUMBER
from plant.monitors import Sensor

FAR = 30
"""A reading this many times the usual range away from that range is far out."""
LASTING = 5
"""Far readings that go on for so many rows, and vary, are true."""
NEAR_FAILURE = 0.1
"""In this last share of a life that failed, any reading but a code is true."""
ODD_MACHINE = 8
"""A machine's sensor is miswired if it is this many deviations from the others', all its life."""
BEYOND_BELIEF = 1e6
"""In service, a reading is believed up to so many times the largest in the history."""


def screened(sensor: Sensor, values: Floats, near_failure: Bools) -> Sensor:
    """The sensor with the codes and the range that leave out the faulty ones of its readings."""
    coded = np.isin(values, CODES)
    plain = values[~coded]
    if len(plain) < 20:
        return sensor
    low, high = np.quantile(plain, [0.01, 0.99])
    reach = FAR * max(high - low, 0.01 * abs(high), 0.01 * abs(low))
    # A count that is nearly always 0 has no usual range, and all that it says lies outside.
    far = ~coded & ((values < low - reach) | (values > high + reach)) & (high > low)
    true = ~coded & (~far | near_failure | _lasting(values, far))
    least, most = float(values[true].min()), float(values[true].max())
    size = max(abs(least), abs(most), 1e-30)
    gap, widest = (
        (most - least) / 4 or size,
        min(float(f"{BEYOND_BELIEF * size:.0e}"), LARGEST_NUMBER),
    )
    below, above = values[far & (values < least - gap)], values[far & (values > most + gap)]
    valid = (
        float(max(-widest, (below.max(initial=-np.inf) + least) / 2)),
        float(min(widest, (above.min(initial=np.inf) + most) / 2)),
    )
    digits = 1 - math.floor(math.log10(gap))
    return replace(
        sensor, valid=valid, seen=(round(least - gap, digits), round(most + gap, digits))
    )


def near_failure(life: Life) -> Bools:
    """(R,) for each of a life's rows."""
    return life.failed & (life.when >= min((1 - NEAR_FAILURE) * len(life), len(life) - 3))


def odd_machines(lives: Sequence[Life], series: Sequence[Floats]) -> dict[str, float]:
    """The machines whose sensor is miswired, with what it reads. `series` is each life's."""
    parts: dict[str, list[Floats]] = {}
    for life, values in zip(lives, series, strict=True):
        if len(values):
            parts.setdefault(life.machine, []).append(values)
    heard = {machine: np.concatenate(some) for machine, some in parts.items()}
    if len(heard) < 5:
        return {}
    usual = np.array([np.median(values) for values in heard.values()])
    centre = np.median(usual)
    deviation = 1.4826 * np.median(np.abs(usual - centre))
    far = np.abs(usual - centre) > ODD_MACHINE * deviation
    others = np.concatenate([v for v, odd in zip(heard.values(), far, strict=True) if not odd])
    beyond = far & ((usual > others.max()) | (usual < others.min()))
    failed = {life.machine for life in lives if life.failed}
    fails = np.array([machine in failed for machine in heard])
    # Where such machines fail more often than the rest, the reading is their warning.
    if not (deviation and beyond.any()) or fails[beyond].mean() > 2 * fails[~beyond].mean():
        return {}
    return {m: float(u) for m, u, odd in zip(heard, usual, beyond, strict=True) if odd}


def _lasting(values: Floats, far: Bools) -> Bools:
    ends = np.flatnonzero(np.diff(far, prepend=False, append=False)).reshape(-1, 2)
    lasting = np.zeros(len(values), dtype=np.bool_)
    for start, end in ends[ends[:, 1] - ends[:, 0] >= LASTING].tolist():
        lasting[start:end] = np.ptp(values[start:end]) > 0
    return lasting
