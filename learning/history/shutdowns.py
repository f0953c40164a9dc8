"""Telling from the readings alone that a machine stood still."""

import re
from collections.abc import Sequence

import numpy as np

from plant.arrays import Bools, Floats

_A_WARNING = re.compile(r"(?i)(?<![a-z])(count|cnt|error|err|fault|alarm|warning|trip)s?(?![a-z])")
_SAMPLE = 200_000


def shutdown_rows(values: Floats, sensors: Sequence[str], young: Bools) -> Bools:
    """Rows in which half the sensors have fallen to nothing from a level that they else keep.

    `young` (R,) marks the first row of each life.
    """
    down, heard = np.zeros(len(values)), np.zeros(len(values))
    for name, column in zip(sensors, values.T, strict=True):
        known = ~np.isnan(column)
        readings = column[known]
        if (
            _A_WARNING.search(name)
            or len(np.unique(readings[:: len(readings) // _SAMPLE + 1])) < 10
        ):
            continue  # a warning, a switch or a setting
        if np.mean(np.diff(readings) > 0) > 0.9:
            continue  # a clock
        heard += known
        usual = np.quantile(readings, 0.75)
        low = np.abs(readings) <= 0.05 * usual
        if usual > 0 and low.any() and _keeps_a_level(readings, low, usual):
            begun = np.diff(np.cumsum(young)[known], prepend=0) > 0
            down[known] += low & (not _only_when_young(low, begun))
    return (down > 0) & (2 * down >= heard)


def _keeps_a_level(readings: Floats, low: Bools, usual: float) -> bool:
    """Whether it moves both ways about one level, as a count of events or of damage does not."""
    up = readings[readings > 0.05 * usual]
    between = np.count_nonzero(~low & (readings < 0.3 * usual))
    steps = np.diff(up)
    if between > 0.2 * low.sum() or np.median(up) <= usual / 2 or not steps.any():
        return False
    if np.mean(steps[steps != 0] > 0) > 0.8:
        return False
    whole = bool((readings == np.round(readings)).all())
    first, third = np.quantile(up, [0.25, 0.75])
    # Counting noise is the root of the count, and a count that is held steps seldom.
    return not whole or bool(third - first < 0.25 * usual and np.mean(steps != 0) > 0.5)


def _only_when_young(low: Bools, begun: Bools) -> bool:
    """A warning reads nothing from the start of a life until it rises, and never falls back."""
    stretch = np.cumsum(low & ~np.concatenate([[False], low[:-1]]))
    from_new = np.isin(stretch, stretch[low & begun])[low]
    return bool(from_new.all())
