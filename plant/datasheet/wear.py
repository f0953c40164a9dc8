"""Wear in continuous time, and what the wear index shows in each state.

A sound machine gets a defect at a steady rate. That passes through K stages of equal mean length,
so that the time to failure has the mean `pf_interval` and the spread 1 / sqrt(K). Sudden
damage skips to the last quarter. An upset raises the readings for a while and harms nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from plant.arrays import Floats
from plant.datasheet.schema import Datasheet
from plant.formats.times import parse_duration

HEALTHY, UPSET, FIRST_STAGE = 0, 1, 2
THRESHOLDS = (0.04, 0.1, 0.17, 0.26, 0.38, 0.55, 0.8, 1.1)
"""Of the wear index, which is 0 on a healthy machine and 1 at a normal machine's trip limit."""
_UPSET_EVERY = 60
"""By default, in lengths of an upset."""
_FAILS_AT, _FAILS_SPREAD = 1.25, 0.3
"""The median rise at failure, in distances from normal to trip, and the spread of its logarithm."""
_GROWTH = (1.0, 2.0)
"""The rise goes with the share of the P-F interval to a power in this range."""
_UPSET_RISE = (0.05, 0.65)
_LINGERING = 1.5
"""Noise is taken to be so much larger, since one window's is not quite independent of the next."""
_STRAY = 0.002
"""The share of windows in which the index may show anything at all."""
_TRIPPING_UPSETS = 0.1


class Gauge(NamedTuple):
    """A sensor's noise and wander, as shares of the distance from its normal level to its trip."""

    noise: float
    wander: float


@dataclass(frozen=True)
class Wear:
    sheet: Datasheet

    @cached_property
    def stages(self) -> int:
        return round(self.sheet.reliability.pf_spread**-2)

    @property
    def late(self) -> int:
        """The number of stages in the last quarter."""
        return max(round(self.stages / 4), 1)

    @property
    def states(self) -> list[str]:
        return ["healthy", "upset", *(f"defect_{k + 1}" for k in range(self.stages)), "failed"]

    @property
    def conditions(self) -> dict[str, list[str]]:
        *stages, failed = self.states[FIRST_STAGE:]
        early = max(round(0.4 * self.stages), 1)
        return {
            "healthy": ["healthy"],
            "upset": ["upset"],
            "early defect": stages[:early],
            "growing defect": stages[early : -self.late],
            "failing": stages[-self.late :],
            failed: [failed],
        }

    @property
    def progress(self) -> Floats:
        """(S,) how far each state is on the way from sound, 0, to failing, 1."""
        return np.array([0, 0, *np.arange(1, self.stages + 1) / self.stages, 1])

    @cached_property
    def rates(self) -> Floats:
        """(S, S) the generator, for each microsecond."""
        figures, size = self.sheet.reliability, len(self.states)
        pf, sudden = parse_duration(figures.pf_interval), figures.sudden
        lasts = parse_duration(figures.upset_lasts) if figures.upset_lasts else self.sheet.lingering
        every = parse_duration(figures.upset_every) if figures.upset_every else _UPSET_EVERY * lasts
        onset = 1 / (
            parse_duration(figures.mtbf) - pf * (1 - sudden + sudden * self.late / self.stages)
        )
        rates = np.zeros((size, size))
        rates[HEALTHY, UPSET], rates[UPSET, HEALTHY] = 1 / every, 1 / lasts
        rates[:FIRST_STAGE, FIRST_STAGE] = onset * (1 - sudden)
        rates[:FIRST_STAGE, -1 - self.late] += onset * sudden
        for stage in range(FIRST_STAGE, size - 1):
            rates[stage, stage + 1] = self.stages / pf
        np.fill_diagonal(rates, -rates.sum(axis=1))
        return rates

    def transition(self, period: int) -> Floats:
        from scipy.linalg import expm

        moved = expm(self.rates * period)
        moved[-1] = np.eye(len(moved))[-1]
        return _rows(moved)

    def unknown(self) -> Floats:
        """(S,) the share of its life that a machine spends in each state."""
        time = np.linalg.inv(-self.rates[:-1, :-1] / -self.rates[HEALTHY, HEALTHY])[HEALTHY]
        return _rows(np.append(time, 0))

    def after_trip(self) -> Floats:
        """(S,) a sound machine that trips is in an upset, unless it has taken sudden damage."""
        chances = np.zeros(len(self.states))
        chances[UPSET] = _TRIPPING_UPSETS * self.rates[HEALTHY, UPSET]
        chances[-1 - self.late] = self.rates[HEALTHY, -1 - self.late]
        return _rows(chances)

    def repair(self, cures: Sequence[float], mends: bool) -> Floats:
        """(S, S) for work that removes a new defect and an old one with these chances."""
        chance = np.zeros(len(self.states))
        chance[FIRST_STAGE:-1], chance[-1] = np.linspace(cures[0], cures[1], self.stages), mends
        transition = np.diag(1 - chance)
        transition[:, HEALTHY] += chance
        return transition

    def likelihood(self, gauges: Sequence[Gauge]) -> Floats:
        """(S, levels). A defect shows first in the clearest sensor; the others add their noise."""
        clearest = min(gauges, key=lambda gauge: gauge.wander + 2 * gauge.noise)
        others = list(gauges)
        others.remove(clearest)
        quiet = np.prod([_below(np.zeros(1), gauge) for gauge in others], axis=0)
        share = (np.arange(6) + 0.5) / 6
        powers = np.interp(share, (0, 1), _GROWTH)[:, None]
        ends = np.array(
            [_FAILS_AT * math.exp(NormalDist(0, _FAILS_SPREAD).inv_cdf(p)) for p in share]
        )
        rises = [np.zeros(1), np.linspace(*_UPSET_RISE, 24)]
        rises += [
            (((stage + share) / self.stages) ** powers).reshape(-1, 1) * ends
            for stage in range(self.stages)
        ]
        below = np.array([_below(rise.ravel(), clearest) * quiet for rise in [*rises, rises[-1]]])
        table = np.diff(below, axis=1, prepend=0, append=1)
        return _rows((1 - _STRAY) * table + _STRAY / table.shape[1])


def usual_rise(share: float) -> float:
    """How far a usual defect has raised a reading after that share of its P-F interval."""
    return float(_FAILS_AT * share ** np.mean(_GROWTH))


def _below(rises: Floats, gauge: Gauge) -> Floats:
    """For each threshold, the chance that the index is below it, given one of these true rises."""
    from scipy.special import ndtr

    edges = gauge.wander + np.array(THRESHOLDS) * (1 - gauge.wander)
    chances: Floats = ndtr((edges - rises[:, None]) / (_LINGERING * gauge.noise)).mean(axis=0)
    return chances


def _rows(table: Floats) -> Floats:
    """Rows that sum to 1, without the chances that are only rounding."""
    table = np.where(table > 1e-15 * table.max(), table, 0)
    rows: Floats = table / table.sum(axis=-1, keepdims=True)
    return rows
