"""What a health index is told of a machine: each sensor's level and trend, the load and the age.

A reading has its load's effect taken out, and is then measured from the fleet's `normal`:

    z = ln(x / normal) / |scale|         for a proportional sensor
    z = asinh((x - normal) / knee)       for any other, so that a count can grow a thousandfold

For K sensors the features are, K at a time: the latest z, a fast and a slow average of it, those
three less the machine's own baseline, and the fast less the slow. The loads follow, and last the
logarithm of the age in periods. A sensor that is silent keeps its last values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plant.arrays import Bools, Floats
from plant.derived import LARGEST_EXPONENT, Derivation, Recall
from plant.loads import LoadCurve

VIEWS = 7
"""The features of each sensor."""
TREND, NO_LOAD = "trend", "no_load"
"""Keys of a note: what any work makes stale, and the loads that had to be guessed."""


@dataclass(frozen=True, eq=False)
class Recent:
    """What N machines remember, over K sensors and M loads.

    averages  (3, N, K)  the latest z, and its fast and slow average
    count     (N, K)     the periods heard since the last work
    quiet     (N, K)     the periods since the last of them
    load      (N, M)     with `guessed` where it was not heard
    """

    baseline: Recall
    averages: Floats
    count: Floats
    quiet: Floats
    age: Floats
    load: Floats
    guessed: Bools

    def first(self, machines: int) -> "Recent":
        own = Recall(**{key: array[:machines] for key, array in vars(self.baseline).items()})
        rest: tuple[Any, ...] = (self.count, self.quiet, self.age, self.load, self.guessed)
        return Recent(own, self.averages[:, :machines], *(array[:machines] for array in rest))


@dataclass(frozen=True, eq=False)
class Trends:
    """`own` names the sensors and learns their baselines. `fast` and `slow` are in periods."""

    own: Derivation
    knee: Floats
    noise: Floats
    loads: tuple[LoadCurve, ...]
    fast: float
    slow: float

    @property
    def sensors(self) -> tuple[str, ...]:
        """The columns of the readings that `step` takes."""
        return (*self.own.inputs, *(curve.name for curve in self.loads))

    def step(self, readings: Floats, recent: Recent) -> Recent:
        """One period's (N, K + M) readings, NaN where silent."""
        own, size = self.own, len(self.own.inputs)
        values, load = readings[:, :size], readings[:, size:].copy()
        guessed = np.isnan(load) & ~np.isnan(values).all(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            values = np.where((values > 0) | np.logical_not(own.proportional), values, np.nan)
            for column, curve in enumerate(self.loads):
                if (unheard := np.isnan(load[:, column])).any():
                    changes = own.term(values, own.reference(recent.baseline)) * own.scale
                    load[unheard, column] = curve.likeliest(changes[unheard], self.noise)
                values = own.moved(values, -curve.effect(load[:, column]))
            baseline = own.terms(values[None], recent.baseline)[1]
            z = self._z(values)
        heard = ~np.isnan(z)
        count = recent.count + heard
        # An average starts as the plain mean, and then forgets at its own pace.
        share = 1 / np.minimum(
            np.maximum(count, 1), np.array([1, self.fast, self.slow])[:, None, None]
        )
        averages = np.where(heard, share * z + (1 - share) * recent.averages, recent.averages)
        quiet = np.where(heard, 0, recent.quiet + 1)
        return Recent(baseline, averages, count, quiet, recent.age + 1, load, guessed)

    def features(self, recent: Recent) -> Floats:
        """(N, 7 K + M + 1). A sensor that has not been heard reads as its baseline."""
        own = self._z(self.own.reference(recent.baseline))
        latest, fast, slow = np.where(recent.count > 0, recent.averages, own)
        age = np.log(np.maximum(recent.age, 1))[:, None]
        views = [latest, fast, slow, latest - own, fast - own, slow - own, fast - slow]
        return np.hstack([*views, recent.load, age])

    def heard(self, recent: Recent) -> tuple[Bools, Bools, Bools]:
        """(N, K) the sensors that were heard ever, lately enough to count, and in this period."""
        since_work = recent.count > 0
        ever = since_work | (recent.baseline.count > 0)
        return ever, since_work & (recent.quiet < self.slow), since_work & (recent.quiet == 0)

    def usual(self, recent: Recent) -> Floats:
        """(N, K) what each machine read when it was sound, at its present load."""
        values = self.own.reference(recent.baseline)
        for curve, load in zip(self.loads, recent.load.T, strict=True):
            values = self.own.moved(values, curve.effect(load))
        return values

    def recall(self, notes: Sequence[Mapping[str, Any]]) -> Recent:
        """Read back what `notes` gave for each machine. An empty note is a new machine."""
        names, unheard = self.own.inputs, [0.0, 0.0, *[np.nan] * 3]
        known = [note.get(TREND, {}).get("sensors", {}) for note in notes]
        table = np.array([[each.get(name, unheard) for name in names] for each in known])
        count, quiet, *averages = np.moveaxis(table.reshape(len(notes), len(names), 5), 2, 0)
        with np.errstate(all="ignore"):
            z = self._z(np.array(averages))
        usable = np.isfinite(z).all(axis=0)  # under another model a sensor may have read below 0
        middles = {curve.name: curve.at[len(curve.at) // 2] for curve in self.loads}
        loads = [
            [n.get("loads", {}).get(k, middle) for k, middle in middles.items()] for n in notes
        ]
        load = np.array(loads, dtype=np.float64).reshape(len(notes), len(middles))
        age = np.array([note.get("age", 0) for note in notes], dtype=np.float64)
        averaged, none = np.where(usable, z, 0), np.zeros(load.shape, dtype=np.bool_)
        return Recent(self.own.recall(notes), averaged, count * usable, quiet, age, load, none)

    def notes(self, recent: Recent) -> list[dict[str, Any]]:
        """What each machine remembers, as plain JSON in the sensors' own units.

        So it means the same to the next model that is fitted.
        """
        counts = np.stack([recent.count, recent.quiet], axis=2).astype(int).tolist()
        averages = np.moveaxis(self._reading(recent.averages), 0, 2).tolist()
        notes = self.own.notes(recent.baseline)
        for note, age, count, average in zip(
            notes, recent.age.tolist(), counts, averages, strict=True
        ):
            rows = zip(self.own.inputs, count, average, strict=True)
            note["age"] = int(age)
            note[TREND] = {"sensors": {name: heard + row for name, heard, row in rows if heard[0]}}
        if names := [curve.name for curve in self.loads]:
            for note, load in zip(notes, recent.load.tolist(), strict=True):
                note["loads"] = dict(zip(names, load, strict=True))
            for machine, column in np.argwhere(recent.guessed).tolist():
                notes[machine].setdefault(NO_LOAD, []).append(names[column])
        return notes

    def without(self, recent: Recent, sensor: int) -> Recent:
        """The same machines, had one sensor never left its baseline."""
        count = recent.count.copy()
        count[:, sensor] = 0
        return replace(recent, count=count)

    def _z(self, values: Floats) -> Floats:
        own = self.own
        ratio = np.where(own.proportional, values / np.where(own.proportional, own.normal, 1), 1)
        plain = np.arcsinh((values - own.normal) / self.knee)
        return np.where(own.proportional, np.log(ratio) / np.abs(own.scale), plain)

    def _reading(self, z: Floats) -> Floats:
        own, bounded = self.own, z.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)
        change = np.where(own.proportional, z * np.abs(own.scale), np.sinh(bounded) * self.knee)
        return own.moved(own.normal, change)
