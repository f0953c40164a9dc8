"""Readings that are a sensor's fault and not a machine's.

The rarest readings are often the warning. So none is dropped for being far out alone: it must be a
known code, or a brief excursion that came while no failure was near.
"""

import math
from collections.abc import Sequence

import numpy as np

from learning.lives import Life
from plant.arrays import Bools, Floats
from plant.formats.documents import LARGEST_NUMBER

FAR = 30
"""A reading this many times the usual range away from that range is far out."""
LASTING = 5
"""Far readings that go on for so many rows, and vary, are true."""
NEAR_FAILURE = 0.1
"""In this last share of a life that failed, any reading but a code is true."""
ODD_MACHINE = 8
"""A machine's sensor is miswired if it is this many deviations from the others', all its life."""
_EITHER_SIGN = (
    999,
    999.9,
    9999,
    9999.9,
    99999,
    999999,
    327.67,
    327.68,
    3276.7,
    3276.8,
    32767,
    32768,
)
_CODES = (
    *_EITHER_SIGN,
    *(-code for code in _EITHER_SIGN),
    *(-127, -128, -273.15, -273),  # a one-wire probe that is unplugged, and 0 K
    *(655.35, 6553.5, 65535, 2**31 - 1, -(2**31), 2**32 - 1),
)


def valid_range(values: Floats, near_failure: Bools) -> tuple[float, float] | None:
    """A range that leaves out the faulty ones of a sensor's readings, if there are any."""
    coded = np.isin(values, _CODES)
    plain = values[~coded]
    if len(plain) < 20:
        return None
    low, high = np.quantile(plain, [0.01, 0.99])
    reach = FAR * max(high - low, 0.01 * abs(high), 0.01 * abs(low))
    # A count that is nearly always 0 has no usual range, and all that it says lies outside.
    far = ~coded & ((values < low - reach) | (values > high + reach)) & (high > low)
    true = ~coded & (~far | near_failure | _lasting(values, far))
    least, most = values[true].min(), values[true].max()
    gap = (most - least) / 4
    wrong = values[~true]
    below, above = wrong[wrong < least - gap], wrong[wrong > most + gap]
    if not len(below) and not len(above):
        return None
    widest = beyond_belief(values[true])
    return (
        float(max(widest[0], (below.max(initial=-np.inf) + least) / 2)),
        float(min(widest[1], (above.min(initial=np.inf) + most) / 2)),
    )


def beyond_belief(values: Floats) -> tuple[float, float]:
    """A history without fault codes does not mean that none will come in service."""
    reach = FAR * float(max(np.ptp(values), np.abs(values).max())) or 1.0
    digits = 1 - math.floor(math.log10(reach))
    low, high = values.min() - reach, values.max() + reach
    if 0 <= values.min() <= np.abs(_CODES).min():  # codes below 0 are then no reading of it
        low = max(low, -100)
    return (
        max(round(float(low), digits), -LARGEST_NUMBER),
        min(round(float(high), digits), LARGEST_NUMBER),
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
