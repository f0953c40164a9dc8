"""Columns that were worked out after the failure, and so give the answer away.

A remaining life, a share of life or a label of the last stage would look like the best of sensors,
and no running machine has one. What shows them up is that they follow the date of failure exactly,
where every true sensor scatters.
"""

from collections.abc import Sequence

import numpy as np

from plant.arrays import Floats

_LEAST_LIVES = 3
_EXACT = 1e-4
"""The share of a column's variance that may be left, beyond rounding."""


def gives_answer_away(lives: Sequence[Floats]) -> bool:
    """`lives` has a column's value, or NaN, in each period of the lives that failed."""
    lives = [life for life in lives if np.count_nonzero(~np.isnan(life)) > 3]
    lengths = np.array([len(life) for life in lives])
    if len(lives) < _LEAST_LIVES or np.ptp(lengths) < 0.05 * lengths.max():
        return False  # among lives of one length, it cannot be told from age
    values = np.concatenate(lives)
    known = ~np.isnan(values)
    left = np.concatenate([np.arange(len(life))[::-1] for life in lives])[known]
    whole, values = np.repeat(lengths, lengths)[known], values[known]
    if not np.ptp(values):
        return False
    # A sensor that jumps in the period of failure itself is still one, if it says anything before.
    before = left > 0
    if not np.ptp(values[before]):
        return bool(np.ptp(values[~before]) == 0 and np.count_nonzero(~before) == len(lives))
    left, whole, values = left[before], whole[before], values[before]
    steady = all(np.nanmax(life) == np.nanmin(life) for life in lives)
    if steady:  # the length of life itself
        return _follows(values, whole.astype(np.float64), 0) and len(set(values)) > _LEAST_LIVES
    return (
        _follows(values, left.astype(np.float64), 0)
        or _follows(values, left / whole, 1 / whole)
        or _run_straight_to_one_end(lives, _rounding(values))
    )


def _run_straight_to_one_end(lives: Sequence[Floats], rounding: float) -> bool:
    """As a share of life does, also where the record began in mid-life."""
    ends, spans, straight = [], [], []
    for life in lives:
        when = np.flatnonzero(~np.isnan(life))
        line = np.polyval(np.polyfit(when, life[when], 1), np.arange(len(life)))
        ends.append(line[-1])
        spans.append(np.ptp(line))
        straight.append(np.quantile(np.abs(life - line)[when], 0.9) <= rounding + 1e-3 * spans[-1])
    return bool(
        np.mean(straight) >= 0.8 and np.ptp(np.quantile(ends, [0.1, 0.9])) < 0.05 * np.median(spans)
    )


def _rounding(values: Floats) -> float:
    return float(min(np.diff(np.unique(values)).min() / 2, 0.01 * np.ptp(values)))


def _follows(values: Floats, position: Floats, slack: Floats | float) -> bool:
    """Whether the values rise or fall with the position alone, give or take its `slack`."""
    from scipy.optimize import isotonic_regression

    places, place = np.unique(position, return_inverse=True)
    counts = np.bincount(place)
    rises = bool(np.cov(position, values)[0, 1] > 0)
    means = np.bincount(place, values) / counts
    curve = isotonic_regression(means, weights=counts, increasing=rises).x
    ends = np.array([np.interp(position + way * slack, places, curve) for way in (-1, 1)])
    off = np.maximum(values - ends.max(axis=0), ends.min(axis=0) - values) - _rounding(values)
    # It must hold on nearly every row, and the few others must not be far off.
    return bool(np.mean(off > 0) < 0.1 and np.mean(off.clip(0) ** 2) < _EXACT * values.var())
