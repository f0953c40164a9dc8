"""A monitor that is worked out from one or more sensors, for one period or for a whole life.

    term_k = (x_k - reference_k) / scale_k             comparing by difference
    term_k = ln(x_k / reference_k) / scale_k           comparing by ratio
    index  = the weighted mean of the terms, or the largest
    value  = smoothing * last value + (1 - smoothing) * index

A ratio is shown as exp(value). The reference is the input's `normal`, or with a `baseline` the
mean of the machine's own first readings, as far as they came before the present one. The fleet is
that mean's prior: `normal` counts as `prior` readings, and a reading too far out for any healthy
machine is not learnt from.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plant.arrays import Bools, Floats

QUORUM = 0.5
"""A mean needs inputs with this share of the weight to speak; otherwise the monitor is silent."""
LARGEST_EXPONENT = 200.0
LARGEST_VALUE = 1e150
HEALTHY_SPREADS = 4
"""A healthy machine reads within so many standard deviations of the fleet's normal."""
ABNORMAL, ACCEPTED = "abnormal", "accepted"
"""Keys of a note: the inputs that were too far out to learn from, and the crew's word."""


@dataclass(frozen=True, eq=False)
class Recall:
    """What N machines remember, over K inputs.

    count, total  (N, K)  the readings that make up the baseline so far
    smoothed      (N,)    the last value, or NaN
    refused       (N, K)  the last period's reading was too far out to join the baseline
    accepted      (N,)    the crew has called the machine normal, so no reading is too far out
    """

    count: Floats
    total: Floats
    smoothed: Floats
    refused: Bools
    accepted: Bools


@dataclass(frozen=True, eq=False)
class Derivation:
    """The arrays are (K,), in the order of `inputs`.

    `farthest` is the largest term against `normal` that a baseline takes in. The terms of
    `proportional` inputs are logarithms, also where the monitor is no ratio.
    """

    inputs: tuple[str, ...]
    normal: Floats
    scale: Floats
    weight: Floats
    ratio: bool = False
    largest: bool = False
    baseline: int = 0
    smoothing: float = 0.0
    prior: Floats | float = 0.0
    farthest: Floats | float = math.inf
    proportional: Bools | bool = False

    @property
    def _logs(self) -> Bools | bool:
        return self.ratio or self.proportional

    def follow(self, values: Floats, recall: Recall) -> tuple[Floats, Recall]:
        """(T, N, K) readings, NaN where silent, to the (T, N) values of T periods in a row.

        A life gives the same bits in one call as period by period.
        """
        with np.errstate(all="ignore"):
            terms, recall = self.terms(values, recall)
            index = np.clip(self._combine(terms), -LARGEST_VALUE, LARGEST_VALUE)
        smoothed = self._smooth(index, recall.smoothed) if self.smoothing else recall.smoothed
        if self.ratio:
            index = np.exp(np.clip(index, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        return index, replace(recall, smoothed=smoothed)

    def read(
        self, readings: Floats, notes: Sequence[Mapping[str, Any]]
    ) -> tuple[Floats, list[dict[str, Any]]]:
        """One period's (N, K) readings to (N,) values, with each machine's note for the next."""
        index, recall = self.follow(readings[None], self.recall(notes))
        return index[0], self.notes(recall)

    def terms(self, values: Floats, recall: Recall) -> tuple[Floats, Recall]:
        """The (T, N, K) terms, and the recall with the baseline as it is after them."""
        values = np.where((values > 0) | np.logical_not(self._logs), values, np.nan)
        reference = self.normal
        if self.baseline:
            far = (self.term(values, self.normal) > self.farthest) & ~recall.accepted[:, None]
            usable = ~np.isnan(values) & ~far
            learnt = usable & (recall.count + usable.cumsum(axis=0) <= self.baseline)
            counts = np.concatenate([recall.count[None], learnt]).cumsum(axis=0)
            added = np.where(learnt, values, 0)
            totals = np.concatenate([recall.total[None], added]).cumsum(axis=0)
            reference = self._reference(counts[:-1], totals[:-1])
            refused = far[-1:].any(axis=0) & (counts[-1] < self.baseline)
            recall = replace(recall, count=counts[-1], total=totals[-1], refused=refused)
        return self.term(values, reference), recall

    def reading_at(self, index: float) -> Floats:
        """(K,) each input's reading whose term against `normal` is that index."""
        return self.moved(self.normal, np.clip(index * self.scale, -LARGEST_VALUE, LARGEST_VALUE))

    def readings_for(self, wanted: Floats, recall: Recall) -> Floats:
        """The (N, K) readings that give N machines the `wanted` values in their next period."""
        index = np.log(wanted) if self.ratio else wanted
        last = np.where(np.isnan(recall.smoothed), index, recall.smoothed)
        change = ((index - self.smoothing * last) / (1 - self.smoothing))[:, None] * self.scale
        return self.moved(self.reference(recall), change)

    def recall(self, notes: Sequence[Mapping[str, Any]]) -> Recall:
        """Read back what `notes` gave for each machine. An empty note is a new machine."""
        learnt = np.zeros((len(notes), len(self.inputs), 2))
        if self.baseline and notes:
            known = [note.get("baseline", {}) for note in notes]
            learnt[:] = [[sums.get(name, (0, 0)) for name in self.inputs] for sums in known]
        smoothed = np.array([note.get("smoothed", np.nan) for note in notes], dtype=np.float64)
        accepted = np.array([ACCEPTED in note for note in notes], dtype=np.bool_)
        refused = np.zeros(learnt.shape[:2], dtype=np.bool_)
        return Recall(learnt[..., 0], learnt[..., 1], smoothed, refused, accepted)

    def notes(self, recall: Recall) -> list[dict[str, Any]]:
        """What each machine remembers, as plain JSON."""
        notes: list[dict[str, Any]] = [
            {"smoothed": last} if self.smoothing and not math.isnan(last) else {}
            for last in recall.smoothed.tolist()
        ]
        if self.baseline:
            counts, totals = recall.count.astype(int).tolist(), recall.total.tolist()
            for note, count, total in zip(notes, counts, totals, strict=True):
                sums = zip(self.inputs, count, total, strict=True)
                note["baseline"] = {name: [n, so_far] for name, n, so_far in sums if n}
            for machine, column in np.argwhere(recall.refused).tolist():
                notes[machine].setdefault(ABNORMAL, []).append(self.inputs[column])
            for machine in np.flatnonzero(recall.accepted).tolist():
                notes[machine][ACCEPTED] = True
        return notes

    def term(self, values: Floats, reference: Floats) -> Floats:
        return np.where(self._logs, np.log(values / reference), values - reference) / self.scale

    def moved(self, reference: Floats, change: Floats) -> Floats:
        factor = np.exp(np.clip(change, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        return np.where(self._logs, reference * factor, reference + change)

    def reference(self, recall: Recall) -> Floats:
        """(N, K) what each machine's next readings are compared with."""
        return self._reference(recall.count, recall.total)

    def _reference(self, count: Floats, total: Floats) -> Floats:
        mean = (total + self.prior * self.normal) / np.maximum(count + self.prior, 1)
        return np.where(count > 0, mean, self.normal)

    def _combine(self, terms: Floats) -> Floats:
        if self.largest:
            highest: Floats = np.fmax.reduce(terms, axis=-1)
            return highest
        spoke = ~np.isnan(terms)
        heard = (spoke * self.weight).sum(axis=-1)
        mean = (np.where(spoke, terms, 0) * self.weight).sum(axis=-1) / heard
        return np.where(heard >= QUORUM * self.weight.sum(), mean, np.nan)

    def _smooth(self, index: Floats, before: Floats) -> Floats:
        """Smooth (T, N) in place, passing over silent periods, and return the last values."""
        kept, lasts, columns = self.smoothing, before.tolist(), index.T.tolist()
        for machine, column in enumerate(columns):
            last = lasts[machine]
            for period, value in enumerate(column):
                if not math.isnan(value):
                    last = value if math.isnan(last) else kept * last + (1 - kept) * value
                    column[period] = last
            lasts[machine] = last
        index.T[:] = np.reshape(columns, index.T.shape)
        return np.array(lasts, dtype=np.float64)


def fleet_prior(spread: Floats, noise: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """`prior` and `farthest`, from the deviations between healthy machines and within one."""
    return (noise / spread) ** 2, HEALTHY_SPREADS * np.hypot(spread, noise) / np.abs(scale)
