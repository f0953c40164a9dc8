"""The simple rules for replacing that a plant could use instead, each tuned on past lives.

A rule gives the number of periods after which it orders a replacement, or NEVER. It may look only
at the periods up to then.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cbsm.features.backtest.tariff import NEVER, Tariff
from learning.fit.failurelevel import FailureLevel
from learning.fit.screening import period_values
from learning.lives import Life
from plant.arrays import Floats, Ints
from plant.monitors import Sensor

SMOOTHINGS = (0.0, 0.5, 0.8)
MARGINS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
"""Shares of the way from the level that caught the failures back to the sensor's usual value."""
MISSES = (0.0, 0.05, 0.15)
"""Shares of the failures that a threshold may give up on, as coming without warning."""
_TRIED = 60


@dataclass(frozen=True)
class AgeRule:
    """Order after `age` periods of running."""

    age: int

    def stop(self, life: Life) -> int:
        return int(_stops(_ages(life), np.array(self.age)))


@dataclass(frozen=True)
class ThresholdRule:
    """Order once a smoothed sensor reaches `limit`, from below if `sign` is 1."""

    column: int
    sensor: Sensor
    smoothing: float
    sign: int
    limit: float

    def stop(self, life: Life) -> int:
        signal = self.sign * _smoothed(_values(life, self.column, self.sensor), self.smoothing)
        return int(_stops(_record(signal), np.array(self.sign * self.limit)))


def best_age(lives: Sequence[Life], tariff: Tariff) -> AgeRule:
    """The age of the least cost rate. Only the last age before some failure can be that."""
    ages = [_ages(life) for life in lives]
    lasts = np.array([tariff.last_chance(age) for age in ages])[tariff.failing].clip(1).astype(int)
    some = np.quantile(lasts, np.linspace(0, 1, 400), method="lower") if len(lasts) else lasts
    tried = np.append(np.unique(some), NEVER)
    stops = np.column_stack([_stops(age, tried) for age in ages])
    return AgeRule(int(tried[tariff.rate(stops).argmin()]))


def best_limits(
    lives: Sequence[Life], tariff: Tariff, sensors: dict[int, Sensor]
) -> tuple[ThresholdRule | None, ThresholdRule | None]:
    """The tuned alarm and the cautious limit, each on its best sensor and smoothing."""
    alarms, cautious = [], []
    for column, sensor in sensors.items():
        values = [_values(life, column, sensor) for life in lives]
        if np.isnan(np.concatenate(values)).all():
            continue
        for smoothing in SMOOTHINGS:
            signals = [_smoothed(some, smoothing) for some in values]
            every = np.concatenate(signals)
            usual, positive = float(np.nanmedian(every)), bool(np.nanmin(every) > 0)
            for sign in (1, -1):
                records = [_record(sign * signal) for signal in signals]
                rule = ThresholdRule(column, sensor, smoothing, sign, 0.0)
                rate, limit = _best_limit(records, sign * usual, tariff)
                alarms.append((rate, replace(rule, limit=sign * limit)))
                rate, limit = _cautious_limit(records, sign * usual, sign * positive, tariff)
                cautious.append((rate, replace(rule, limit=sign * limit)))
    never = float(tariff.rate(np.full(len(lives), NEVER)))
    return _cheapest(alarms, never), _cheapest(cautious, never)


def _cheapest(rules: Sequence[tuple[float, ThresholdRule]], never: float) -> ThresholdRule | None:
    """None if it is cheaper to have no alarm at all."""
    rate, rule = min(rules, key=lambda pair: pair[0], default=(np.inf, None))
    return rule if rate < never else None


def _cautious_limit(
    records: Sequence[Floats], usual: float, logs: int, tariff: Tariff
) -> tuple[float, float]:
    """The limit of least expected cost if the level of failure is uncertain, and that cost.

    A positive sensor is taken in logarithms, and `logs` is then the sign of its records.
    """
    peaks = np.array([tariff.last_chance(record) for record in records])[tariff.failing]
    heard = np.isfinite(peaks)
    if heard.sum() < 2 or peaks.max() <= usual:
        return np.inf, 0.0
    scaled = np.append(peaks[heard], usual)
    scaled = logs * np.log(logs * scaled) if logs else scaled
    level = FailureLevel.of(scaled[:-1])
    near = level.centre - level.spread * np.linspace(0, 10, _TRIED)
    grid = np.union1d(np.linspace(scaled[-1], scaled.max(), _TRIED), near[near > scaled[-1]])
    limits = np.append(logs * np.exp(logs * grid) if logs else grid, np.inf)
    late = 1 - heard.mean() * (1 - np.append(level.below(grid), 1))
    cost, periods = tariff.settle(np.column_stack([_stops(each, limits) for each in records]))
    cost[:, tariff.failing] = (tariff.replace + late * (tariff.failure - tariff.replace))[:, None]
    rates = cost.sum(axis=1) / periods.sum(axis=1)
    return float(rates.min()), float(limits[rates.argmin()])


def _best_limit(records: Sequence[Floats], usual: float, tariff: Tariff) -> tuple[float, float]:
    """The least cost rate of any margin, leaving out one life at a time, and its limit."""
    peaks = np.array([tariff.last_chance(record) for record in records])
    caught = tariff.failing & np.isfinite(peaks)
    ranked = np.sort(peaks[caught])
    if len(ranked) < 2:
        return np.inf, 0.0
    limits, chosen = [], []
    for miss, margin in product(MISSES, MARGINS):
        rank = min(int(np.ceil(miss * len(ranked))), len(ranked) - 2)
        level = np.where(caught & (peaks <= ranked[rank]), ranked[rank + 1], ranked[rank])
        limits.append(level - margin * (level - usual))
        chosen.append(ranked[rank] - margin * (ranked[rank] - usual))
    by_life = np.array(limits).T
    stops = [_stops(record, own) for record, own in zip(records, by_life, strict=True)]
    rates = tariff.rate(np.column_stack(stops))
    return float(rates.min()), float(chosen[rates.argmin()])


def _ages(life: Life) -> Ints:
    return np.cumsum(~life.stopped, dtype=np.int64)


def _values(life: Life, column: int, sensor: Sensor) -> Floats:
    return np.where(life.stopped, np.nan, period_values(life, column, sensor))


def _smoothed(values: Floats, smoothing: float) -> Floats:
    from scipy.signal import lfilter

    heard, smoothed = ~np.isnan(values), values.copy()
    if smoothing and heard.any():
        start = smoothing * values[heard][:1]
        smoothed[heard] = lfilter([1 - smoothing], [1, -smoothing], values[heard], zi=start)[0]
    return smoothed


def _record(signal: Floats) -> Floats:
    """The highest value so far."""
    return np.maximum.accumulate(np.where(np.isnan(signal), -np.inf, signal))


def _stops(rising: Floats | Ints, limits: Floats | Ints) -> Ints:
    first = np.searchsorted(rising, limits)
    return np.where(first < len(rising), first + 1, NEVER)
