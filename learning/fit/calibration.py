"""Whether forecasts of failure come true as often as they say."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from plant.arrays import Bools, Floats, Ints

_BANDS = (0.0, 0.01, 0.1, 0.3, 0.7, 1.0 + 1e-9)
_ENOUGH = 30
_FAR_OFF = 0.3


@dataclass(frozen=True)
class Band:
    """The periods whose forecast lay from `low` to `high`: its mean, and how often it came true."""

    low: float
    high: float
    periods: int
    forecast: float
    observed: float


@dataclass(frozen=True)
class Calibration:
    """Forecasts of failure within `horizon` periods, on lives that the model had not seen."""

    horizon: int
    bands: tuple[Band, ...]

    def caution(self) -> str | None:
        """A sentence on the band that is furthest off, if one is far off."""
        ample = (band for band in self.bands if band.periods >= _ENOUGH)
        worst = max(ample, key=lambda band: abs(band.forecast - band.observed), default=None)
        if worst is None or abs(worst.forecast - worst.observed) <= _FAR_OFF:
            return None
        return (
            f"forecasts are poorly calibrated: where they gave failure {worst.forecast:.0%}, it "
            f"came in {worst.observed:.0%}; look for gaps in the log, and run `cbsm backtest` first"
        )


def horizon_for(mean_life: float) -> int:
    return max(round(float(f"{0.05 * mean_life:.1g}")), 1)


def outcomes(
    keep: Floats, belief: Floats, left: Ints, failing: Bools, horizon: int
) -> tuple[Floats, Bools]:
    """The forecasts whose outcome is known, and whether failure came.

    For each of R periods: `belief` (R, S), the periods `left` until the next maintenance or
    failure, and whether that was a failure.
    """
    chance = belief @ np.linalg.matrix_power(keep, horizon)[:, -1]
    known = np.where(failing, left > 0, left >= horizon)
    return chance[known], (failing & (left <= horizon))[known]


def calibrate(parts: Iterable[tuple[Floats, Bools]], horizon: int) -> Calibration:
    chance, came = map(np.concatenate, zip(*parts, strict=True))
    bands = []
    for low, high in pairwise(_BANDS):
        if (inside := (chance >= low) & (chance < high)).any():
            means = float(chance[inside].mean()), float(came[inside].mean())
            bands.append(Band(low, min(high, 1.0), int(inside.sum()), *means))
    return Calibration(horizon, tuple(bands))
