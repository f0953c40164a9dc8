"""A machine's own healthy level of one sensor, at its load, and how far a reading lies beyond it.

    y = level + effect * ln(load / first load) + noise

y is the reading, or its logarithm for a sensor that grows in proportion. The level and the effect
start as the fleet's and follow Bayes' rule (a Kalman filter with no drift) until they are known as
well as `learn` readings would make them. After that only an unfamiliar load teaches anything.

A reading is then passed on as it would be on the fleet's normal machine, less whatever doubt and
harmless wander can explain.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

_FIRST_FEW = 3
"""So many readings are learnt whatever they are, since any one of them may be the odd one."""
_OUTLIER, _DOUBT = 2.5, 2.0
"""In standard deviations: a reading that is not learnt from, and what is put down to doubt."""
_UNKNOWN_LOAD = 0.2
"""The standard deviation of ln(load) where no load is heard."""
_FLEET_NOISE = 5
"""The fleet's noise counts as so many of the machine's own readings."""
_UNCHANGED = 0.7
"""Work that leaves this share of a rise has not removed its cause."""
_STANDING = 0.05
"""Below this share of its first load a machine is not running."""

_VIBRATION = ("mm/s", "in/s", "ips", "g", "m/s2", "m/s^2", "um", "mil")


class Level(NamedTuple):
    """What one machine has shown of one sensor. It is stored as a list.

    variances  of the level, of both together, and of the effect
    scatter    the sum of the squared noise in the readings `learnt` from
    rise       how far the last reading lay above the expected one
    work       0, 1 after work that has not yet shown its effect, or 2 after such a replacement
    """

    level: float
    effect: float
    variances: tuple[float, float, float]
    first_load: float | None = None
    learnt: int = 0
    scatter: float = 0.0
    rise: float = 0.0
    work: int = 0
    accepted: bool = False


class Compared(NamedTuple):
    """`corrected` is None if the reading says nothing. `expected` is in the sensor's unit."""

    corrected: float | None
    expected: float
    known: Level
    abnormal: bool = False


@dataclass(frozen=True)
class Healthy:
    """The fleet's figures. All but `normal` and the ceilings are in y.

    sign      1 if the sensor rises with wear, and -1 if it falls
    ceilings  the readings beyond which no machine is healthy, before and after the crew accepts it
    """

    normal: float
    spread: float
    noise: float
    wander: float
    load: str | None
    load_effect: float
    load_spread: float
    learn: int
    proportional: bool
    sign: int
    ceilings: tuple[float | None, float | None]

    def new(self, accepted: bool = False) -> Level:
        variances = (self.spread**2, 0.0, self.load_spread**2)
        return Level(self._y(self.normal), self.load_effect, variances, accepted=accepted)

    def compare(self, value: float, load: float | None, known: Level) -> Compared:
        standing = load is not None and load <= _STANDING * (known.first_load or 0)
        if standing or (self.proportional and value <= 0):
            return Compared(None, self._reading(known.level), known)
        if load is not None and known.first_load is None:
            known = self._with_first_load(known, load)
        y = self._y(value)
        u = None if load is None or known.first_load is None else math.log(load / known.first_load)
        if known.work:
            known = self._after_work(known, y, u)
        expected, doubt, noise = self._predict(known, u)
        rise = self.sign * (y - expected)
        excess = rise - self._tolerance(doubt, noise)
        ceiling = self.ceilings[known.accepted]
        over = -math.inf if ceiling is None else self.sign * (y - self._y(ceiling))
        excess = max(excess, over - self._allowance, 0.0)
        young = known.learnt < _FIRST_FEW
        # A reading that could be the start of a fault is never learnt from.
        if over < 0 and not known.work and doubt > self.noise**2 / self.learn:
            limit = math.inf if young else _OUTLIER * math.sqrt(doubt + noise)
            if rise <= limit:
                known = self._learn(known, u, max(rise, -limit), doubt, noise)
                excess = 0.0 if young else excess
        if not known.work:
            known = known._replace(rise=rise)
        corrected = self._reading(self._y(self.normal) + self.sign * excess)
        return Compared(corrected, self._reading(expected), known, young and over >= 0)

    def reading_for(self, corrected: float | None, known: Level) -> float:
        """At the first load, the reading that `compare` turns into that. None is a healthy one."""
        expected, doubt, noise = self._predict(known, 0.0)
        excess = 0 if corrected is None else self.sign * (self._y(corrected) - self._y(self.normal))
        if excess <= 0:
            return self._reading(expected)
        return self._reading(expected + self.sign * (excess + self._tolerance(doubt, noise)))

    @property
    def _allowance(self) -> float:
        """How far past the ceiling a machine may read, if it has always done so."""
        return _DOUBT * self.noise + min(self.wander, _OUTLIER * self.noise)

    def _y(self, value: float) -> float:
        return math.log(value) if self.proportional else value

    def _reading(self, y: float) -> float:
        return math.exp(min(y, 200.0)) if self.proportional else y

    def _predict(self, known: Level, u: float | None) -> tuple[float, float, float]:
        """The expected y, its variance, and the variance of a reading around the true level."""
        level, both, effect = known.variances
        own = (_FLEET_NOISE * self.noise**2 + known.scatter) / (_FLEET_NOISE + known.learnt)
        noise = max(own, self.noise**2)
        if u is not None:
            return known.level + known.effect * u, level + 2 * both * u + effect * u * u, noise
        return known.level, level, max(noise, self.noise**2 + self._unknown_load(known))

    def _unknown_load(self, known: Level) -> float:
        effect = known.effect**2 + known.variances[2]
        return 0.0 if self.load is None else effect * _UNKNOWN_LOAD**2

    def _tolerance(self, doubt: float, noise: float) -> float:
        return math.sqrt(self.wander**2 + _DOUBT**2 * (doubt + noise - self.noise**2))

    def _learn(
        self, known: Level, u: float | None, rise: float, doubt: float, noise: float
    ) -> Level:
        level, both, effect = known.variances
        error, total = self.sign * rise, doubt + noise
        # A steady climb is not noise, or a growing fault would widen its own tolerance.
        scatter = min(rise**2 * noise / total, (rise - known.rise) ** 2)
        of_level, of_effect = level + both * (u or 0), both + effect * (u or 0)
        return known._replace(
            level=known.level + of_level / total * error,
            effect=known.effect + of_effect / total * error,
            variances=(
                level - of_level**2 / total,
                both - of_level * of_effect / total,
                effect - of_effect**2 / total,
            ),
            learnt=known.learnt + 1,
            scatter=known.scatter + scatter,
        )

    def _with_first_load(self, known: Level, load: float) -> Level:
        if not known.learnt:
            return known._replace(first_load=load)
        # What was learnt without a load holds for some other one, and its scatter was the load's.
        fresh = self.new(known.accepted)
        variances = (known.variances[0] + self._unknown_load(known), *fresh.variances[1:])
        return fresh._replace(
            level=known.level, variances=variances, first_load=load, learnt=_FIRST_FEW
        )

    def _after_work(self, known: Level, y: float, u: float | None) -> Level:
        """Learn afresh only if the work changed the reading, so that greasing hides no fault."""
        expected, doubt, noise = self._predict(known, u)
        rise, tolerance = self.sign * (y - expected), self._tolerance(doubt, noise)
        if known.rise > tolerance and rise > max(_UNCHANGED * known.rise, tolerance):
            return known
        if known.work == 2:
            return self.new()._replace(first_load=known.first_load)
        if abs(rise - known.rise) <= _OUTLIER * math.sqrt(2 * noise):
            return known._replace(work=0)
        variances = (self.spread**2 + known.variances[0], *known.variances[1:])
        return Level(known.level, known.effect, variances, known.first_load)


def usual_figures(
    name: str, unit: str, alarm: float, trip: float, proportional: bool | None = None
) -> Mapping[str, Any]:
    """The fleet's figures for a sensor of which only the limits are known."""
    plain = unit.casefold().replace("°", "").replace("deg", "").strip()
    is_heat = plain in ("c", "f", "k", "celsius", "℃") or (not plain and "temp" in name.casefold())
    if is_heat and trip > alarm and not proportional:
        kelvin = 1.8 if plain == "f" else 1.0  # most of its wander is the seasons'
        sizes = {"spread": 10, "noise": 2, "wander": 18, "load_effect": 15, "load_spread": 15}
        scaled = {key: size * kelvin for key, size in sizes.items()}
        return scaled | {"normal": alarm - 25 * kelvin, "proportional": False}
    if proportional is None:
        proportional = alarm > 0 and (trip >= 1.3 * alarm or (plain in _VIBRATION and trip > alarm))
    if proportional:
        sizes_in_logs = {"spread": 0.45, "noise": 0.06, "wander": 0.15}
        load = {"load_effect": 1.2, "load_spread": 0.5}
        return (
            sizes_in_logs
            | load
            | {"normal": alarm / 2.2 if trip > alarm else alarm * 2.2, "proportional": True}
        )
    gap = abs(trip - alarm)
    shares = {"spread": 1.0, "noise": 0.15, "wander": 0.5, "load_effect": 0.0, "load_spread": 3.0}
    scaled = {key: share * gap for key, share in shares.items()}
    return scaled | {"normal": alarm - 1.5 * (trip - alarm), "proportional": False}


def both_limits(
    name: str, unit: str, alarm: float | None, trip: float | None, falls: bool
) -> tuple[float, float]:
    """An alarm and a trip level, with a usual one in place of either that is not given."""
    if alarm is not None and trip is not None:
        return alarm, trip
    known = trip if alarm is None else alarm
    assert known is not None
    if falls:
        gap = -0.3 * abs(known) or -1.0
    else:
        probe = usual_figures(name, unit, 1, 2)
        gap = (0.37 if alarm is None else 0.6) * abs(known) or 1.0
        gap = gap if probe["proportional"] else probe["load_effect"]
    return (known - gap, known) if alarm is None else (known, known + gap)
