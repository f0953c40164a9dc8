"""The simple rules for replacing that a plant could use instead, each tuned on past lives.

A rule gives the number of periods after which it orders a replacement, or NEVER. It may look only
at the periods up to then.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from learning.fit.screening import period_values
from learning.lives import Life
from plant.arrays import Bools, Floats, Ints
from plant.derived import Derivation
from plant.monitors import Sensor

NEVER = 1 << 60
SMOOTHINGS = (0.0, 0.5, 0.8)
MARGINS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
"""Shares of the way from the level that caught the failures back to the sensor's usual value."""
MISSES = (0.0, 0.05, 0.15)
"""Shares of the failures that a threshold may give up on, as coming without warning."""


class Tariff:
    """What lives cost, given when they are ordered replaced, which is done `lead` periods later.

    A life that is not replaced in time ends as it did: in a `failure`, which includes its
    replacement, in the plant's own replacement, or still running at no cost.
    """

    def __init__(
        self, lives: Sequence[Life], replace: float, failure: float, lead: int = 0
    ) -> None:
        self.lead = lead
        self.lengths = np.array([len(life) for life in lives])
        self.doomed = np.array([life.failed for life in lives])
        ends = {"failure": failure, "replace": replace, "open": 0.0}
        self._ending = np.array([ends[life.ending] for life in lives])
        self._replace = replace

    def settle(self, stops: Ints) -> tuple[Floats, Ints]:
        """Each life's cost and the periods that it ran, for (..., lives) stops."""
        periods = np.minimum(stops + self.lead, self.lengths)
        return np.where(self.in_time(stops), self._replace, self._ending), periods

    def in_time(self, stops: Ints) -> Bools:
        return stops + self.lead < self.lengths

    def last_chance(self, signal: Floats | Ints) -> float:
        """A life's signal in the last period in which an order would come in time."""
        return float(signal[-2 - self.lead]) if len(signal) > 1 + self.lead else -np.inf

    def rate(self, stops: Ints) -> Floats:
        cost, periods = self.settle(stops)
        rate: Floats = cost.sum(axis=-1) / periods.sum(axis=-1)
        return rate

    def foresight(self) -> Ints:
        """Replacing in the last period before each failure."""
        return np.where(self.doomed, self.lengths - 1 - self.lead, NEVER)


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
    lasts = np.array([tariff.last_chance(age) for age in ages])[tariff.doomed].clip(1).astype(int)
    some = np.quantile(lasts, np.linspace(0, 1, 400), method="lower")
    tried = np.append(np.unique(some), NEVER)
    stops = np.column_stack([_stops(age, tried) for age in ages])
    return AgeRule(int(tried[tariff.rate(stops).argmin()]))


def best_threshold(
    lives: Sequence[Life], tariff: Tariff, sensors: dict[int, Sensor]
) -> ThresholdRule | None:
    """The sensor, smoothing and margin of the least cost rate, leaving out one life at a time."""
    best, rule = np.inf, None
    for column, sensor in sensors.items():
        values = [_values(life, column, sensor) for life in lives]
        if np.isnan(np.concatenate(values)).all():
            continue
        for smoothing in SMOOTHINGS:
            signals = [_smoothed(some, smoothing) for some in values]
            usual = float(np.nanmedian(np.concatenate(signals)))
            for sign in (1, -1):
                records = [_record(sign * signal) for signal in signals]
                rate, limit = _best_limit(records, sign * usual, tariff)
                if rate < best:
                    best, rule = rate, ThresholdRule(column, sensor, smoothing, sign, sign * limit)
    return rule


def _best_limit(records: Sequence[Floats], usual: float, tariff: Tariff) -> tuple[float, float]:
    peaks = np.array([tariff.last_chance(record) for record in records])
    caught = tariff.doomed & np.isfinite(peaks)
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
    plain = Derivation(("",), np.zeros(1), np.ones(1), np.ones(1), smoothing=smoothing)
    return plain.follow(values[:, None, None], plain.recall([{}]))[0][:, 0]


def _record(signal: Floats) -> Floats:
    """The highest value so far."""
    return np.maximum.accumulate(np.where(np.isnan(signal), -np.inf, signal))


def _stops(rising: Floats | Ints, limits: Floats | Ints) -> Ints:
    first = np.searchsorted(rising, limits)
    return np.where(first < len(rising), first + 1, NEVER)
