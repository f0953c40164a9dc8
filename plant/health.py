"""A health index that was learnt from history: 0 as new, and 1 at the last chance to order work.

It is the mean of a forest's trees over the features of `trends`. Damage does not heal, so the index
holds its peak, as a vibration meter does. It lets go after work, or once the forest's slow average
has fallen below half of that peak, which shows that the rise was a passing upset.

Work with a long lead time is ordered on a slight rise, which an upset can give too. There a rise
must last some periods to count in full, and only a large one counts at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from plant.arrays import Bools, Floats
from plant.derived import QUORUM
from plant.forest import Forest
from plant.trends import TREND, Recent, Trends

RELEASE = 0.5
UNCONFIRMED = 0.4
"""So much is taken off a value that has not yet lasted."""
MOST_LOST, ALARMING = 0.25, 0.4
AGE, PEAK = "/age", "/peak"
"""These stand for a sensor's name among the things that hold up an index. No name has a slash."""
_TRIED = np.linspace(0, 1, 12)
"""Shares of the way from a machine's baseline to the readings at which machines fail."""

Note = Mapping[str, Any]


class Driver(NamedTuple):
    """By how much the index would fall if a sensor read as `usual`, if the machine were new, or if
    it let go of its peak. A sensor's part is `earlier` if its latest reading is mostly back."""

    name: str
    rise: float
    usual: float
    earlier: bool


@dataclass(frozen=True, eq=False)
class HealthIndex:
    """A rise counts in full once it has lasted `confirm` periods. It was learnt from `failures`."""

    trends: Trends
    forest: Forest
    confirm: int
    failures: int

    def read(self, readings: Floats, notes: Sequence[Note]) -> tuple[Floats, list[dict[str, Any]]]:
        """One period's (N, sensors) readings to (N,) values, NaN where it is silent, and notes."""
        recent = self.trends.step(readings, self.trends.recall(notes))
        size = self.confirm + 1
        held = np.array([[*n.get(TREND, {}).get("held", ()), *[0.0] * size][:size] for n in notes])
        present = self.spoken(self._predict([recent])[0], *self.trends.heard(recent))
        held = self.hold(present, held.reshape(-1, size).T)
        after = self.trends.notes(recent)
        for note, values in zip(after, held.T.tolist(), strict=True):
            note[TREND]["held"] = values
        return np.where(np.isnan(present), np.nan, held[0]), after

    def spoken(self, present: Floats, ever: Bools, lately: Bools, now: Bools) -> Floats:
        """The forest's (N,) values, with NaN where too few sensors stand behind them.

        Any reading in this period can show trouble. To reassure, it takes recent ones from sensors
        with half of the weight, and no weighty one may have fallen silent, since that could hide
        its own way of failing.
        """
        weight = self.trends.own.weight / self.trends.own.weight.sum()
        lost = ((ever & ~lately) * weight).sum(axis=1) > MOST_LOST
        enough = (lately * weight).sum(axis=1) >= QUORUM
        return np.where(
            now.any(axis=1) & np.where(present < ALARMING, enough & ~lost, True), present, np.nan
        )

    def hold(self, present: Floats, held: Floats) -> Floats:
        """What is `held` after the forest's (N,) present values.

        Its rows are the peak, the slow average since that, and the last `confirm` - 1 values.
        """
        (peak, calm), last = held[:2], np.vstack([present, held[2:]])
        sure = np.maximum(last.min(axis=0), present - UNCONFIRMED)
        calm = np.where(sure >= peak, sure, calm + (sure - calm) / self.trends.slow)
        peak = np.maximum(np.where(calm < RELEASE * peak, calm, peak), sure)
        return np.where(np.isnan(present), held, np.vstack([peak, calm, last[:-1]]).round(6))

    def drivers(self, notes: Sequence[Note]) -> list[list[Driver]]:
        """For each machine, what holds its index up, the strongest first."""
        trends, recent = self.trends, self.trends.recall(notes)
        size = len(trends.own.inputs)
        others = [trends.without(recent, sensor) for sensor in range(size)]
        present, *without = self._predict(
            [recent, *others, replace(recent, age=np.ones(len(notes)))]
        )
        peak = np.array([note[TREND]["held"][0] for note in notes])
        rises = np.vstack([present - np.array(without), peak - present]).round(4).T.tolist()
        moved = np.abs(trends.features(recent)[:, 3 * size : 6 * size]).reshape(-1, 3, size)
        usual, earlier = (
            np.pad(table, ((0, 0), (0, 2))).tolist()
            for table in (trends.usual(recent), moved[:, 0] < moved.max(axis=1) / 2)
        )
        names = [*trends.own.inputs, AGE, PEAK]
        every = (map(Driver, names, *row) for row in zip(rises, usual, earlier, strict=True))
        return [sorted((d for d in some if d.rise > 0), key=lambda d: -d.rise) for some in every]

    def readings_for(self, wanted: float, note: Note) -> dict[str, float]:
        """Readings on the usual way to failure whose index comes nearest to the value wanted."""
        trends, recent = self.trends, self.trends.recall([note] * len(_TRIED))
        values = trends.own.moved(trends.usual(recent), _TRIED[:, None] * trends.own.scale)
        readings = np.hstack([values, recent.load])
        nearest = np.abs(self._predict([trends.step(readings, recent)])[0] - wanted).argmin()
        return dict(zip(trends.sensors, readings[nearest].tolist(), strict=True))

    def _predict(self, cases: Sequence[Recent]) -> Floats:
        features = np.concatenate([self.trends.features(case) for case in cases])
        return self.forest.predict(features).reshape(len(cases), -1)
