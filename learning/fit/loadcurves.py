"""Finding the columns that are a load or an operating regime, and their effect on the others.

A column is a load if it does not itself follow wear, and if wear stands out far more clearly in the
other sensors once its effect is taken out. Effects are learnt within each life, so a machine that
always runs at one load teaches nothing, and differences between machines are not mistaken for them.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from learning.fit.steps import Steps
from learning.fit.thresholds import rounded
from plant.arrays import Bools, Floats, Ints

MOST_LOADS = 3
CLEARER = 1.3
"""A load must make the change before failure this many times as large, against the noise."""
_POINTS = 9
_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Load:
    """`effects` (sensors, P) average 0, and are all 0 for a sensor that the load does not move."""

    column: int
    at: Floats
    effects: Floats

    def removed_from(self, values: Floats) -> Floats:
        load = values[:, self.column]
        effect = np.column_stack([np.interp(load, self.at, curve) for curve in self.effects])
        return np.asarray(values - np.where(self.effects.any(axis=1), effect, 0))


def find_loads(steps: Steps, logs: Bools, sound: Bools, late: Bools) -> list[Load]:
    """`logs` are the sensors to take in logarithms; `sound` and `late` (R,) choose steps."""
    rows = np.flatnonzero(sound)
    rows = np.concatenate([rows[:: len(rows) // _MOST_ROWS + 1], np.flatnonzero(late)])
    raw, life, is_sound = steps.values[rows], steps.life[rows], ~late[rows]
    values = np.log(raw, where=logs, out=raw.copy())
    loads: list[Load] = []
    while len(loads) < min(MOST_LOADS, values.shape[1] - 1):
        before = _clarity(values, life, is_sound)
        before[[load.column for load in loads]] = 0
        best = None
        for column in np.flatnonzero(before < 1).tolist():
            if any(column == load.column for load in loads):
                continue
            load = _curves(raw[is_sound, column], values[is_sound], life[is_sound], column)
            if load is None:
                continue
            load.effects[[each.column for each in loads]] = 0
            with_load = np.where(np.arange(len(logs)) == column, raw, values)
            corrected = load.removed_from(with_load)
            after = _clarity(corrected, life, is_sound)
            after[[column, *(each.column for each in loads)]] = 0
            if after.sum() > max(CLEARER**2 * before.sum(), 1, best[0] if best else 0):
                best = float(after.sum()), load, corrected
        if best is None:
            break
        loads.append(best[1])
        values = best[2]
    for load in loads:
        load.effects[[each.column for each in loads]] = 0
    return loads


def _within(values: Floats, life: Ints, sound: Bools) -> Floats:
    """Each value less the mean of its own life's sound steps."""
    known = ~np.isnan(values) & sound[:, None]
    sums, counts = np.zeros((2, life.max() + 1, values.shape[1]))
    np.add.at(sums, life, np.where(known, values, 0))
    np.add.at(counts, life, known)
    with np.errstate(all="ignore"):
        return np.asarray(values - (sums / counts)[life])


def _clarity(values: Floats, life: Ints, sound: Bools) -> Floats:
    """For each sensor, the square of its usual change before failure, in units of its noise."""
    change = _within(values, life, sound)
    with warnings.catch_warnings(action="ignore"):  # a sensor may be silent or steady throughout
        noise = np.sqrt(np.nanmean(change[sound] ** 2, axis=0))
        shift = np.nanmean((change[~sound] / noise).clip(-100, 100), axis=0)
    return np.asarray(np.nan_to_num(shift) ** 2)


def _curves(load: Floats, values: Floats, life: Ints, column: int) -> Load | None:
    heard = ~np.isnan(load)
    if heard.sum() < max(0.9 * len(load), 10 * _POINTS):
        return None
    load, values, life = load[heard], values[heard], life[heard]
    # Points stand at loads that occur, so that each of a few distinct regimes gets its own.
    ranked = np.sort(load)
    even = np.linspace(np.quantile(load, 0.002), np.quantile(load, 0.998), _POINTS)
    shares = np.linspace(0.01, 0.99, _POINTS)
    places = np.append(np.searchsorted(ranked, even), shares * len(load)).astype(int)
    points = np.unique(rounded(ranked[places.clip(max=len(load) - 1)], 7))
    at = points[np.append(True, np.diff(points) > 0.02 * np.ptp(points))]
    if len(at) < 2:
        return None
    basis = np.column_stack([np.interp(load, at, row) for row in np.eye(len(at))])
    every = np.ones(len(load), dtype=np.bool_)
    moves, changes = _within(basis, life, every), _within(values, life, every)
    # A light penalty on bends carries a curve straight across loads that say little.
    bends = np.diff(np.diff(np.eye(len(at)), axis=0) / np.diff(at / np.ptp(at))[:, None], axis=0)
    penalty = 1e-5 * bends.T @ bends + 1e-9 * np.eye(len(at))
    effects = np.zeros((values.shape[1], len(at)))
    for sensor, change in enumerate(changes.T):
        known = ~np.isnan(change)
        some, wanted = moves[known], change[known]
        curve = np.linalg.solve(some.T @ some + penalty, some.T @ wanted)
        left = np.sum((wanted - some @ curve) ** 2)
        if sensor != column and left < (0.95 - 3 * len(at) / max(len(wanted), 1)) * wanted @ wanted:
            effects[sensor] = rounded(curve - basis.mean(axis=0) @ curve, 7)
    return Load(column, at, effects) if effects.any() else None
