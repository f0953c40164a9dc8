"""Where to cut a monitor's values into levels."""

import math

import numpy as np

from plant.arrays import Floats, Ints
from plant.monitors import SILENT

_FINE = 128


def even_thresholds(values: Floats, levels: int) -> Floats:
    return _between(values[~np.isnan(values)], np.arange(1, levels) / levels)


def informative_thresholds(values: Floats, hindsight: Floats, levels: int) -> Floats:
    """The thresholds whose levels tell most about the state, given its (R, S) probabilities.

    They maximise the mutual information, exactly over a fine grid, by dynamic programming.
    """
    fine, heard = even_thresholds(values, _FINE), ~np.isnan(values)
    counts = np.zeros((len(fine) + 2, hindsight.shape[1]))
    np.add.at(counts, to_levels(values[heard], fine) + 1, hindsight[heard])
    total = counts.cumsum(axis=0)
    inside = np.maximum(total[None, :] - total[:, None], 1e-12)  # from one edge up to another
    worth = (inside * np.log(inside / inside.sum(axis=2, keepdims=True))).sum(axis=2)
    worth[np.tril_indices(len(total))] = -np.inf
    best, choices = worth[0], []
    for _ in range(min(levels - 1, len(fine))):
        choices.append((best[:, None] + worth).argmax(axis=0))
        best = (best[:, None] + worth).max(axis=0)
    edges = [len(total) - 1]
    for choice in reversed(choices):
        edges.append(int(choice[edges[-1]]))
    return fine[[edge - 1 for edge in edges[:0:-1]]]


def to_levels(values: Floats, thresholds: Floats) -> Ints:
    """`Monitor.level` of many values."""
    return np.where(np.isnan(values), SILENT, np.searchsorted(thresholds, values, side="right"))


def rounded(values: Floats, digits: int) -> Floats:
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _between(heard: Floats, shares: Floats) -> Floats:
    """Distinct thresholds near some quantiles, each between two readings, with few digits."""
    distinct = np.unique(heard)
    if len(distinct) < 2:
        return np.array([1.0])
    above = np.searchsorted(distinct, np.quantile(heard, shares), side="right")
    above = np.unique(above.clip(1, len(distinct) - 1))
    middles = (distinct[above - 1] + distinct[above]) / 2
    least = min(np.diff(middles).min(initial=np.inf), np.ptp(distinct) / 4)
    if middles[0] > 0:
        least = min(least, middles[0])
    decimals = 1 - math.floor(math.log10(least))
    return np.unique([round(float(middle), decimals) for middle in middles])
