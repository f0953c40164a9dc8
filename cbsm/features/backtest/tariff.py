"""What recorded lives cost, given when a rule would have replaced them."""

from collections.abc import Sequence

import numpy as np

from learning.lives import Life
from plant.arrays import Bools, Floats, Ints

NEVER = 1 << 60
"""The number of periods after which a rule orders, if it never does."""


class Tariff:
    """A replacement is done `lead` periods after it is ordered.

    A life that is not replaced in time ends as it did: in a `failure`, which includes its
    replacement, in the plant's own replacement, or still running at no cost.

    An unfinished life's replacement was due some day, and no other rule is charged for it. So a
    rule that brings it forward pays only for the share of a mean life that it throws away. The new
    machine runs to the record's end, and is replaced in its turn as often as the rule replaces any.
    """

    def __init__(
        self, lives: Sequence[Life], replace: float, failure: float, lead: int = 0
    ) -> None:
        self.lead, self.replace, self.failure = lead, replace, failure
        self.lengths = np.array([len(life) for life in lives])
        self.failing = np.array([life.failed for life in lives])
        ends = {"failure": failure, "replace": replace, "open": 0.0}
        self._ending = np.array([ends[life.ending] for life in lives])
        self._open = np.array([life.ending == "open" for life in lives])
        self._mean, self._remaining = expected_lives(self.lengths, self.failing)

    def settle(self, stops: Ints) -> tuple[Floats, Ints]:
        """Each life's cost and the periods that this bought, for (..., lives) stops."""
        early, ran = self.in_time(stops), self.ran(stops)
        rest = self.lengths - ran
        between = ran.sum(axis=-1, keepdims=True) / early.sum(axis=-1, keepdims=True).clip(1)
        wasted = np.minimum((rest + self._remaining) / self._mean, 1) + rest // between
        cost = np.where(early, self.replace * np.where(self._open, wasted, 1), self._ending)
        return cost, np.where(self._open, self.lengths, ran)

    def ran(self, stops: Ints) -> Ints:
        """The periods for which the recorded machines themselves ran."""
        return np.asarray(np.minimum(stops + self.lead, self.lengths))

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
        return np.where(self.failing, self.lengths - 1 - self.lead, NEVER)


def expected_lives(lengths: Ints, failed: Bools) -> tuple[float, Floats]:
    """The mean life, and what each life had still to run at its end, by Kaplan and Meier.

    Past the longest record, machines fail at the rate seen in its second half.
    """
    ended = np.bincount(lengths)
    at_risk, failures = ended[::-1].cumsum()[::-1], np.bincount(lengths, failed)
    survival = np.cumprod(1 - failures / at_risk)
    old = len(ended) // 2 if failures[len(ended) // 2 :].any() else 1
    tail = survival[-1] * at_risk[old:].sum() / max(failures[old:].sum(), 0.5)
    ahead = np.append(survival[:-1], tail)[::-1].cumsum()[::-1]
    return float(ahead[0]), ahead[lengths] / survival[lengths].clip(1e-12)
